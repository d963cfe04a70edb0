from dataclasses import replace

import numpy as np
import pytest
from scipy.integrate import dblquad

from anisobench.problems import InputError, get_problem
from anisobench.problems.catalogue.paper import EXAMPLES
from anisobench.problems.scoring import Scorer

CLOSED_FORM = [name for name in EXAMPLES if name != "neumann-2d-bumps"]


def slopes(function, points, step):
    """Central differences; the axis of the derivative comes last."""
    shifts = step * np.eye(points.shape[1])
    return np.stack([function(points + s) - function(points - s) for s in shifts], -1) / (2 * step)


def flux_by_differences(problem, step):
    return lambda at: slopes(problem.excitations.potential, at, step) @ problem.tensor(at)


@pytest.mark.parametrize(
    "name", [*CLOSED_FORM, "neumann-2d-poly-twin", "dirichlet-2d-waves:excitations=7"]
)
def test_data_satisfy_the_equation_and_the_boundary_condition(name):
    problem = get_problem(name, interior=300, boundary=100, hole=0)
    data, flux = problem.sample(), flux_by_differences(problem, 2e-5)
    divergence = np.einsum("pkaa->pk", slopes(flux, data.points, 2e-5))
    assert np.abs(divergence + data.source).max() < 1e-4 * np.abs(data.source).max()
    assert np.allclose(data.gradient, slopes(problem.excitations.potential, data.points, 1e-5))
    if problem.task.boundary == "neumann":
        assert np.allclose(
            np.einsum("pka,pa->pk", flux(data.boundary_points), data.normals), data.flux
        )
    else:
        assert np.allclose(
            problem.excitations.potential(data.boundary_points), data.boundary_potential
        )
    assert np.linalg.eigvalsh(problem.tensor(data.points)).min() > 0.09


def test_simulated_example_conserves_flux_and_meets_its_boundary_data():
    problem = get_problem("neumann-2d-bumps")
    data, flux = problem.sample(), flux_by_differences(problem, 1e-5)
    inner = problem.domain.shrunk(1 - 1e-4)
    edge = np.clip(data.boundary_points, inner.lower, inner.upper)
    assert np.abs(np.einsum("pka,pa->pk", flux(edge), data.normals) - data.flux).max() < 5e-3
    angles = np.linspace(0, 2 * np.pi, 2000, endpoint=False)
    normals = np.c_[np.cos(angles), np.sin(angles)]
    for centre in ([0.3, 0.35], [0.65, 0.7]):  # circles that cut through the bumps
        through = np.einsum("pka,pa->pk", flux(centre + 0.12 * normals), normals)
        assert np.abs(through.mean(axis=0)).max() < 1e-4 * np.abs(through).mean()


def test_sample_counts_and_regions_are_the_papers():
    counts = {"2d-poly": (10_000, 1000), "3d-waves": (20_000, 4800), "3d-partial": (24_000, 6000)}
    assert len(EXAMPLES) == 12
    for name in CLOSED_FORM:
        data = get_problem(name).sample()
        assert (len(data.points), len(data.normals)) == counts.get(
            name.split("-", 1)[1], (15_000, 4000)
        )
        assert data.excitations == 2 * data.dim
        hidden = (np.abs(data.points - 0.5) < 0.3).all(axis=1) & name.endswith("partial")
        assert np.array_equal(np.isnan(data.gradient[:, 0, 0]), hidden)
        assert np.isfinite(data.source).all()


def test_noise_is_independent_and_scaled_by_the_largest_gradient_component():
    problem = get_problem("dirichlet-2d-poly")
    exact, noisy = problem.sample(0, 3), problem.sample(0.1, 3)
    for name in ("gradient", "boundary_gradient"):
        noise = (getattr(noisy, name) - getattr(exact, name)).reshape(-1, 8)
        assert np.abs(np.cov(noise.T) / 0.2**2 - np.eye(8)).max() < 5 / len(noise) ** 0.5
    assert np.array_equal(noisy.boundary_potential, exact.boundary_potential)


def test_the_seed_decides_the_data_and_privileges_only_add_to_them():
    problem = get_problem("neumann-2d-partial:interior=200")
    plain, rich = problem.sample(0.1, 1), problem.sample(0.1, 1, ["boundary-tensor", "truth-start"])
    assert (
        plain.fingerprint()
        == problem.sample(0.1, 1).fingerprint()
        != problem.sample(0.1, 2).fingerprint()
    )
    assert plain.boundary_tensor is None and plain.start_tensor is None
    assert np.isnan(plain.boundary_potential).all()
    stripped = replace(rich, boundary_tensor=None, start_tensor=None, start_flux=None)
    assert stripped.fingerprint() == plain.fingerprint()


@pytest.mark.parametrize("name", ["neumann-2d-poly:interior=50", "aristoff-bangerth"])
def test_observations_hold_no_callable_and_no_problem_and_their_values_are_read_only(name):
    data = get_problem(name).sample()

    def held(value):
        yield value
        if isinstance(value, dict | tuple | list) or hasattr(value, "__dict__"):
            parts = getattr(value, "__dict__", value)
            for part in parts.values() if isinstance(parts, dict) else parts:
                yield from held(part)

    everything = list(held(data))
    assert len(everything) > 30
    assert [v for v in everything if callable(v) or (isinstance(v, str) and v in name and v)] == []
    assert not any(a.flags.writeable for a in (data.measurements.value, *data.arrays().values()))


@pytest.mark.parametrize("name", ["neumann-2d-partial", "neumann-2d-partial:hole=0.37"])
def test_errors_agree_with_adaptive_quadrature(name):
    problem = get_problem(name)
    scorer = Scorer.of(problem)
    guess = scorer.truth.copy()
    guess[:, 0, 1] = guess[:, 1, 0] = scorer.truth[:, 0, 1] + scorer.points[:, 0]
    scores = scorer.scores(guess, std=np.full_like(guess, 0.5 / 1.959964))

    def integrals(low, high):
        size = dblquad(
            lambda y, x: np.sum(problem.tensor(np.array([[x, y]])) ** 2), low, high, low, high
        )
        return np.array([2 * (high**3 - low**3) / 3 * (high - low), size[0]])

    whole, hole = integrals(0, 1), integrals(problem.hole.lower[0], problem.hole.upper[0])
    for key, (misfit, size) in {
        "error": whole,
        "error_unobserved": hole,
        "error_observed": whole - hole,
    }.items():
        assert scores[key] == pytest.approx((misfit / size) ** 0.5, rel=1e-7)
    assert scores["error_a11"] == 0 and scores["error_a12"] == pytest.approx(
        scores["error"] / 2**0.5
    )
    assert scores["coverage"] == pytest.approx(2.5 / 3)


def test_parameters_have_one_spelling_and_clear_errors():
    assert get_problem("random-2d:length=.20,instance=03").name == "random-2d:instance=3,length=0.2"
    assert get_problem("neumann-2d-poly", excitations=1, interior=30).sample().source.shape == (
        30,
        1,
    )
    for name, message in {
        "neuman-2d-partial": "Did you mean: neumann-2d-partial",
        "random-2d:lenght=1": "Did you mean: length",
        "random-2d:length=-1": "greater than 0",
        "fibres-2d:hole=1": "less than 1",
    }.items():
        with pytest.raises(InputError, match=message):
            get_problem(name)
