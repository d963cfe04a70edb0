"""The network as a basis, the prior on its values, and the method made of them."""

import numpy as np
import pytest

from anisobench.methods import Context, get_method
from anisobench.methods.hybrid.prior import ValuePrior
from anisobench.methods.parts import Forward, check_derivatives, map_for
from anisobench.problems import get_problem
from anisobench.problems.scoring import Scorer
from support import error_of, pumping, reconstruct


@pytest.fixture
def prior():
    """Linearised at random weights."""
    data = pumping()[1]
    forward = Forward(data, 200)
    places = forward.mesh.vertices, forward.readings.sensors, forward.spacing
    prior = ValuePrior(*places, map_for(data), 60, 0)
    prior.linearise(prior.centred(0.1 * np.random.default_rng(0).normal(size=prior.basis.size)))
    return prior


def test_the_derivatives_of_the_network(prior):
    network = prior.basis
    assert max(check_derivatives(network).values()) < 1e-5
    changes = np.random.default_rng(1).normal(size=(network.size, 2))
    one_by_one = np.stack([network.jvp(prior.at, change) for change in changes.T], axis=2)
    assert np.allclose(network.columns(prior.at, changes), one_by_one)


def test_the_precision_gives_the_gradient_of_the_cost_on_the_values(prior):
    along = np.random.default_rng(1).normal(size=prior.basis.size)
    ahead, behind = (prior.cost(prior.at + h * along) for h in (1e-5, -1e-5))
    assert along @ prior.precision_times(prior.at) == pytest.approx((ahead - behind) / 4e-5, 1e-5)
    assert np.allclose(prior.covariance_times(prior.precision_times(along)), along)


def test_the_curvature_is_that_of_the_whole_jacobian(prior):
    network = prior.basis
    metric = np.diag(np.random.default_rng(1).random(len(network.inputs)))
    weights = np.array([1.0, 2.0, 3.0])
    jacobian = network.jacobian(prior.at, slice(None))
    jacobian[:, :, : network.fields] = 0
    flat = jacobian.reshape(-1, network.size)
    plain = flat.T @ np.kron(metric, np.diag(weights)) @ flat
    assert np.allclose(np.tril(network.curvature(prior.at, metric, weights)), np.tril(plain))


def test_a_bent_step_lands_nearer_to_its_linear_prediction(prior):
    network = prior.basis
    change = 0.1 * np.random.default_rng(1).normal(size=network.size)
    aim = network.field(prior.at) + network.jvp(prior.at, change)
    bent, straight = (network.field(to) - aim for to in (prior.moved(change), prior.at + change))
    assert np.linalg.norm(bent) < np.linalg.norm(straight) / 3


@pytest.mark.parametrize(
    ("choice", "taken", "bound"), [("auto", "smooth", 0.06), ("sharp", "sharp", 0.08)]
)
def test_it_recovers_a_field_from_wells(choice, taken, bound):
    problem, data = pumping()
    method = get_method("hybrid", units=100, vertices=400, steps=6, prior=choice)
    result = method.solve(data, Context())
    assert result.details["prior"] == taken and result.details["prior_size"] > 0
    assert error_of(problem, result) < bound


@pytest.mark.slow
def test_it_does_not_run_away_in_a_hole():
    problem = get_problem("fine-corner-2d:instance=1000,interior=3000,boundary=600").draft()
    result = reconstruct(problem, "hybrid", 0.01, units=150, vertices=900)
    scorer = Scorer.of(problem, coarse=True)
    scores = scorer.scores(result.tensor(scorer.points))
    assert scores["error"] < 0.7 * scores["error_constant"]
