"""Every part's derivatives against differences, and methods made from the public names alone."""

from dataclasses import dataclass, replace

import numpy as np
import pytest
from scipy import sparse
from scipy.spatial.distance import cdist

from anisobench.methods import Context, get_method
from anisobench.methods.parts import (
    Fields,
    Forward,
    Inversion,
    Receiver,
    SharpPrior,
    SmoothPrior,
    check_derivatives,
    map_for,
)
from anisobench.methods.parts.forward.solvers import solver_named
from anisobench.methods.parts.maps.log_tensor import LogTensor
from anisobench.methods.parts.priors.banded import half_solve
from anisobench.problems import from_experiment
from anisobench.problems.survey.receivers import USUAL, Entry
from support import OWN_TENSOR, ROOT, error_of, own_data, pumping

SQUARE = {"lower": [0, 0], "upper": [1, 1]}
SHAPE = {"a11": "2 + x", "a12": "y / 2", "a22": 1}
ZONES = [
    {"where": {"centre": [0.3, 0.3], "radius": 0.3}, "uniform": True, "structure": "full"},
    {"where": {"lower": [0.6, 0], "upper": [1, 0.5]}, "conductivity": 2},
]
STATED = [
    *({"structure": name} for name in ("full", "diagonal", "isotropic")),
    {"uniform": True},
    {"structure": "scaled", "shape": SHAPE},
    {"structure": "fibres", "shape": {"direction": ["cos(x)", "sin(x)"]}},
    {"materials": [5, 1, 20]},
    {"materials": [1, 2], "structure": "scaled", "shape": SHAPE, "zone": ZONES},
]


@dataclass(frozen=True)
class Power(Receiver):
    quantity, uses = "power", ("gradient", "tensor")

    def value(self, at):
        return np.einsum("pa,pab,pb->p", at.gradient, at.tensor, at.gradient)

    def slopes(self, at):
        outer = at.gradient[:, :, None] * at.gradient[:, None]
        return Fields(gradient=2 * np.einsum("pab,pb->pa", at.tensor, at.gradient), tensor=outer)


def with_power(data):
    """Every other reading is one of the power."""
    readings = data.readings()
    component = np.where(np.arange(len(readings)) % 2, len(USUAL) - 1, readings.component)
    own = replace(readings, receivers=(*USUAL, Power()), component=component)
    return replace(data, measurements=own)


@pytest.mark.parametrize("keys", STATED, ids=str)
def test_every_map(keys):
    data = from_experiment(
        domain=SQUARE,
        condition=[{"on": "all", "potential": "x"}],
        points=[[0.5, 0.5]],
        potential=[[0.5]],
        **keys,
    )
    for own in (map_for(data), map_for(data).bounded(-0.4, 0.4)):
        assert check_derivatives(own)["derivatives"] < 1e-6


@pytest.mark.parametrize("receiver", [*USUAL, Entry(0, 1), Power()], ids=str)
def test_every_receiver(receiver):
    errors = check_derivatives(receiver, np.random.default_rng(0).random((9, 3)))
    assert len(errors) == len(receiver.uses)


@pytest.mark.parametrize("make", [own_data, lambda: with_power(pumping()[1])])
def test_forward_solvers_priors_and_linear_solvers(make):
    forward = Forward(data := make(), 150)
    priors = [kind(forward, map_for(data)) for kind in (SmoothPrior, SharpPrior)]
    for part in (forward, *priors, solver_named()(2), solver_named("scipy")(2)):
        assert max(check_derivatives(part).values()) < 1e-5


def test_a_wrong_derivative_is_named():
    class Halved(Power):
        def slopes(self, at):
            right = super().slopes(at)
            return right._replace(gradient=right.gradient / 2)

    class Reversed(LogTensor):
        def derivatives(self, coordinates, points):
            return super().derivatives(coordinates, points)[:, ::-1]

    with pytest.raises(AssertionError, match=r"Halved.slopes.gradient is off by 0.5"):
        check_derivatives(Halved())
    with pytest.raises(AssertionError, match=r"Reversed.derivatives"):
        check_derivatives(Reversed(2, "full"))


def test_a_new_receiver_needs_no_other_change_to_be_inverted():
    problem, data = pumping()
    fine = Forward(data := with_power(data), 2500)
    values = fine.predict(OWN_TENSOR(fine.points))
    values *= 1 + 0.01 * np.random.default_rng(0).normal(size=len(values))
    data = replace(data, measurements=replace(data.readings(), value=values))
    assert "receivers" in data.task.features
    inversion = Inversion(Forward(data, 700), map_for(data))
    assert error_of(problem, inversion.solve(SmoothPrior(inversion.forward, inversion.map))) < 0.06


def test_the_example_of_a_method_from_parts():
    file, (problem, data) = ROOT / "examples/thin_plate.py", pumping()
    assert len(file.read_text().splitlines()) < 60
    result = get_method(f"{file}:ThinPlate", vertices=400).solve(data, Context())
    assert result.details["prior"] == "thin-plate" and error_of(problem, result) < 0.06


@pytest.mark.parametrize("dim", [2, 3])
def test_the_banded_factor_gives_the_gram_matrix_of_a_dense_inverse(dim):
    rng = np.random.default_rng(0)
    points = rng.random((300, dim))
    links = sparse.csr_array(1.0 * (cdist(points, points) < 0.07 * dim))
    matrix = sparse.diags_array(links.sum(axis=1) + 0.1) - links
    columns = rng.normal(size=(300, 7))
    roots = half_solve(matrix, columns)
    assert np.allclose(roots.T @ roots, columns.T @ np.linalg.solve(matrix.toarray(), columns))
