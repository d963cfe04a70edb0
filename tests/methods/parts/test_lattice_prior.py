"""The shared prior against its law and against finite differences, and in the networks."""

import numpy as np
import pytest
import torch

from anisobench.methods import get_method
from anisobench.methods.parts.maps.log_tensor import LogTensor
from anisobench.methods.parts.networks.hyperparameters import Architecture
from anisobench.methods.parts.networks.losses.outputs import TensorForm
from anisobench.methods.parts.networks.losses.prior import OnLattice, PriorTerm
from anisobench.methods.parts.networks.modules.mlp import Mlp
from anisobench.methods.parts.networks.modules.tanh_network import fastest_network
from anisobench.methods.parts.priors.lattice.choice import MARGIN, first_prior, fitted_prior
from anisobench.methods.parts.priors.lattice.lattice import Lattice
from anisobench.methods.parts.priors.lattice.logarithm import logarithm
from anisobench.methods.parts.priors.lattice.matern import MaternPrior
from anisobench.methods.parts.priors.lattice.members import Member
from anisobench.problems import Box, InputError, get_problem
from anisobench.problems.tensors import pack, unpack
from support import reconstruct

SQUARE = Lattice(Box.unit(2), 24)


@pytest.mark.parametrize("order", [2, 3, 4])
def test_the_variance_far_from_the_wall_is_the_squared_amplitude(order):
    prior = MaternPrior(SQUARE, np.zeros(3), order, 0.1, 1.0, 1.0)
    variances = np.linalg.inv(prior.precision.toarray()).diagonal()
    assert variances[len(variances) // 2] == pytest.approx(1, abs=0.08)


@pytest.mark.parametrize(("dim", "structure"), [(2, "full"), (3, "full"), (3, "diagonal")])
def test_the_logarithm_inverts_the_map_and_has_its_derivative(dim, structure):
    rng = np.random.default_rng(0)
    tensor_map = LogTensor(dim, structure)
    coordinates = rng.normal(0, 0.5, (6, tensor_map.size))
    coordinates[0] = 0  # repeated eigenvalues
    tensors = tensor_map.tensors(coordinates, np.zeros((6, dim)))
    found, slopes = logarithm(tensors, tensor_map, 1e-3)
    assert np.allclose(found, coordinates)
    change = 1e-6 * rng.standard_normal(pack(tensors).shape)
    ahead, behind = (logarithm(tensors + unpack(s * change), tensor_map, 1e-3)[0] for s in (1, -1))
    assert np.allclose((ahead - behind) / 2, np.einsum("nce,ne->nc", slopes, change), atol=1e-13)


def test_the_rule_finds_the_amplitudes_and_shortens_the_length_with_the_waves():
    x, y = SQUARE.nodes.T
    priors = []
    for waves in (1, 3):
        size = np.sin(2 * np.pi * waves * x) * np.sin(2 * np.pi * waves * y)
        field = np.column_stack([size, size / 4, size / 4])
        priors.append(fitted_prior(SQUARE, field, np.ones(len(x), bool)))
    for prior in priors:
        assert (prior.size, prior.anisotropy) == pytest.approx((MARGIN / 2, MARGIN / 8), rel=0.15)
    assert priors[0].length / priors[1].length == pytest.approx(3, rel=0.25)


@pytest.mark.parametrize("exponential", [False, True])
def test_the_term_of_a_network_has_its_gradient_and_curvature(exponential):
    module = Mlp(2, 3, Architecture((5,)), np.random.default_rng(0)).double()
    network = fastest_network(module, np.full(2, 0.5), np.full(2, 2.0), pack(np.eye(2)))
    values = OnLattice(network, TensorForm(2, "full", exponential), Lattice(Box.unit(2), 6), 1.0)
    weights = torch.cat([parameter.detach().ravel() for parameter in network.parameters])
    change = 1e-5 * torch.tensor(np.random.default_rng(1).standard_normal(network.size))

    def term(mean):
        return PriorTerm(values, Member(first_prior(values.lattice, mean), 0.3))

    def value(of, at):
        return of.add_gradient(at, torch.zeros_like(at))

    gradient = torch.zeros_like(weights)
    plain = term(np.zeros(3))
    plain.add_gradient(weights, gradient)
    rise = value(plain, weights + change) - value(plain, weights - change)
    assert rise / 2 == pytest.approx(float(gradient @ change), rel=1e-6)
    centred = term(values.at(weights).field)
    expected = float(change @ centred.curvature(weights) @ change)
    assert value(centred, weights + change) == pytest.approx(expected, rel=1e-3)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"members": 1}, "at least 2"),
        ({"members": 3, "prior": "none"}, "drawn from the prior"),
        ({"prior": "smooth", "optimizer": "adam"}, "takes neither"),
    ],
)
def test_options_that_cannot_work_are_refused(options, cause):
    with pytest.raises(InputError, match=cause):
        get_method("pinn", **options)


@pytest.mark.parametrize("method", ["mls-dnn", "pinn"])
def test_members_add_error_bars_and_leave_the_result(method):
    problem = get_problem("neumann-2d-partial:interior=300,boundary=80")
    options = {"prior": "smooth", "steps": 2, "collocation": 60}
    alone, result = (reconstruct(problem, method, 0.05, members=n, **options) for n in (None, 2))
    points = problem.domain.grid(5)
    assert alone.std is None and "prior" in alone.aids
    assert np.array_equal(result.tensor(points), alone.tensor(points))
    assert (result.std(points) > 0).all()
