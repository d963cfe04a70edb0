"""What `adjoint` recovers, and what its options do."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from anisobench.methods import Context, get_method, solve
from anisobench.methods.parts.forward.solvers import solver_named
from anisobench.problems import InputError, from_experiment, get_problem, read_experiment
from anisobench.problems.catalogue.fields import random_waves
from anisobench.problems.scoring import Scorer
from anisobench.problems.tensors import unpack
from support import SHARED, error_of, needs_shared, pumping, reconstruct, simulated, with_values

SQUARE = {"lower": [0, 0], "upper": [1, 1]}


def inverted(data, **options):
    return get_method("adjoint", **{"vertices": 500} | options).solve(data, Context())


@pytest.mark.parametrize("structure", ["full", "diagonal", "isotropic"])
def test_pumping_tests_with_the_noise_found_and_honest_error_bars(structure):
    problem, data = pumping(structure)
    result, scorer = inverted(data), Scorer.of(problem, coarse=True)
    scores = scorer.scores(result.tensor(scorer.points), result.std(scorer.points))
    assert scores["error"] < 0.3 * scores["error_constant"] and scores["coverage"] > 0.8
    noise = np.abs(data.readings().value - problem.exact_readings)
    assert np.mean(result.prediction.deviations) == pytest.approx(
        np.sqrt(np.mean(noise**2)), rel=0.2
    )
    assert result.details["prior"] == "smooth"
    assert structure == "full" or not result.tensor(scorer.points)[:, 0, 1].any()


@pytest.mark.slow
def test_the_errors_of_a_uniform_tensor_are_calibrated():
    problem, _ = pumping(uniform=True, sensors=8)
    point, scores = np.zeros((1, 2)), []
    for seed in range(12):
        result = inverted(problem.sample(0.01, seed), vertices=200)
        scores.append((result.tensor(point) - problem.tensor(point)) / result.std(point))
    assert 0.65 < np.sqrt(np.mean(np.square(scores))) < 1.4


def test_as_many_readings_as_unknowns_will_do():
    keys = {
        "domain": SQUARE,
        "condition": [{"on": "xmin", "potential": 0}, {"on": "xmax", "flux": 3}],
    }
    one = {"points": [[0.5, 0.5]], "potential": [[0.3]], "uniform": True}
    solution = solve(from_experiment(structure="isotropic", deviation=1e-3, **one, **keys))
    assert solution.tensor(np.zeros((1, 2)))[0, 0, 0] == pytest.approx(5, rel=1e-4)
    with pytest.raises(InputError, match=r"1 reading.* cannot determine"):
        solve(from_experiment(**one, **keys))


def test_an_inclusion_gets_the_sharp_prior():
    def disc(at):
        return np.where(np.linalg.norm(at - [0.4, 0.55], axis=1) < 0.22, 1.0, 6.0)[
            :, None, None
        ] * np.eye(2)

    keys = {
        "structure": "isotropic",
        "domain": SQUARE,
        "condition": [{"on": "all", "potential": 0}],
    }
    sensors = np.random.default_rng(0).uniform(0.02, 0.98, (150, 2))
    problem, data = simulated(disc, keys | {"excitation": [{"f": 1}, {"f": "x - 0.5"}]}, sensors)
    chosen, smooth = inverted(data), inverted(data, prior="smooth")
    assert chosen.details["prior"] == "sharp"
    assert error_of(problem, chosen) < 0.7 * error_of(problem, smooth)


@pytest.mark.slow
def test_outliers_cost_little():
    problem, data = pumping()
    values = data.readings().value.copy()
    values[[3, 77, 150]] = [-9999, 0.0, 0.6 * values[150]]
    spoilt, clean = with_values(data, values), error_of(problem, inverted(data))
    assert error_of(problem, inverted(spoilt)) < 1.2 * clean
    assert list(np.flatnonzero(solve(spoilt, vertices=500).fit().outlier)) == [3, 77, 150]


@pytest.mark.slow
def test_units_and_map_coordinates_do_not_matter():
    problem, data = pumping()
    grid, origin = data.readings().on_grid(6)[0], np.array([500_000, 5_400_000])
    wells = [
        {"wells": [{"at": origin + 100 * np.array(w.at), "rate": -1e-7}]}
        for w in data.experiment.setup.wells
    ]
    moved = from_experiment(
        domain={"lower": origin - 100, "upper": origin + 100, "thickness": 10},
        condition=[{"on": side, "potential": 0} for side in ("xmin", "xmax")],
        excitation=wells,
        points=origin + 100 * data.readings().sensors,
        potential=0.01 * grid,
    )
    points = problem.domain.grid(9)
    one, other = inverted(data).tensor(points), inverted(moved).tensor(origin + 100 * points)
    assert np.abs(1e6 * other - one).max() < 1e-4 * np.abs(one).max()


def test_options_override_what_the_data_would_choose():
    problem, data = pumping("isotropic")
    points = problem.domain.grid(15)
    bounded = inverted(data, lower_bound=1.9, upper_bound=2.1, steps=4).tensor(points)[:, 0, 0]
    assert 1.899 < bounded.min() < 1.97 and 2.03 < bounded.max() < 2.101
    fixed = inverted(data, noise=0.01, weight=4.0, length=0.7, steps=4)
    assert np.allclose(fixed.prediction.deviations, 0.01)
    assert (fixed.details["weight"], fixed.details["length"]) == pytest.approx((4, 0.7), rel=1e-3)
    deaf = inverted(data, noise=100.0, mean=7.0, steps=3)
    assert np.allclose(deaf.tensor(points)[:, 0, 0], 7, rtol=0.02)
    assert inverted(data, prior="sharp", steps=3).details["prior"] == "sharp"


@pytest.mark.skipif(solver_named().name != "mumps", reason="MUMPS is not installed")
def test_scipy_gives_the_results_of_mumps():
    problem, data = pumping()
    one, other = (
        inverted(data, cholesky=name).tensor(problem.domain.grid(9)) for name in ("mumps", "scipy")
    )
    assert np.allclose(one, other, rtol=1e-5)


def test_known_values_fix_the_scale_where_the_boundary_is_unknown():
    points = np.random.default_rng(0).uniform(0, 1, (300, 2))
    x, y = points.T  # for a = 1 + x, both potentials are free of sources
    keys = {
        "structure": "isotropic",
        "domain": SQUARE,
        "condition": [{"on": "all", "potential": "unknown"}],
    }
    keys |= {"excitation": [{}, {}], "points": points, "potential": np.c_[np.log(1 + x), y]}
    with pytest.raises(InputError, match="nothing fixes the scale"):
        inverted(from_experiment(**keys))
    result = inverted(from_experiment(known=[{"at": [0.5, 0.5], "conductivity": 15}], **keys))
    assert np.allclose(result.tensor(points)[:, 0, 0], 10 * (1 + x), rtol=0.02)


@pytest.mark.parametrize(
    "name",
    [
        "neumann-2d-poly",
        "dirichlet-2d-partial",
        pytest.param("dirichlet-3d-partial", marks=pytest.mark.slow),
    ],
)
def test_the_papers_problems(name):
    problem = get_problem(
        name, interior=1000 if "2d" in name else 5000, boundary=400 if "2d" in name else 1500
    )
    result = reconstruct(problem, "adjoint", 0.01, vertices=300 if "2d" in name else 1000, steps=6)
    scorer = Scorer.of(problem, coarse=True)
    scores = scorer.scores(result.tensor(scorer.points))
    assert scores["error"] < 0.6 * scores["error_constant"]


@pytest.mark.slow
def test_several_hundred_excitations():
    problem = get_problem("slab-2d", sensors=25, excitations=200)
    data = replace(problem, vertices=2000).sample(0.01)
    assert error_of(problem, inverted(data, vertices=400, steps=8)) < 0.15


@pytest.mark.slow
def test_a_block_with_boreholes():
    problem = get_problem("aquifer-3d")
    scorer = Scorer.of(problem, coarse=True)
    scores = scorer.scores(reconstruct(problem, "adjoint", 0.004).tensor(scorer.points))
    assert scores["error"] < 0.5 * scores["error_constant"]


@needs_shared
@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "target"),
    [("aquifer", 0.08), ("uniform-disc", 0.01), ("dead-pixels", 0.04), ("two-layers", 0.1)],
)
def test_the_samples_with_no_warning(name, target):
    solution = solve(read_experiment(SHARED / f"samples/{name}.toml"))
    table = pd.read_csv(SHARED / f"samples/{name}-truth.csv").to_numpy()
    truth = unpack(table[:, 2:])
    assert np.linalg.norm(solution.tensor(table[:, :2]) - truth) < target * np.linalg.norm(truth)
    assert solution.warnings == ()


@pytest.mark.parametrize(
    ("length", "smoothness", "spread"), [(0.15, 2.5, 0.5), (3.0, 2.5, 2.0), (0.6, 0.8, 0.1)]
)
def test_the_hyperprior_suits_other_lengths_roughness_and_contrast(length, smoothness, spread):
    waves = random_waves(np.random.default_rng(4), np.full(2, length), smoothness)
    problem = pumping("isotropic")[0]
    problem = replace(
        problem, tensor=lambda at: np.exp(spread * waves(at))[:, None, None] * np.eye(2)
    )
    result, scorer = reconstruct(problem, "adjoint", 0.002, vertices=700), Scorer.of(problem, True)
    scores = scorer.scores(result.tensor(scorer.points), result.std(scorer.points))
    assert scores["error"] < 0.75 * scores["error_constant"] and scores["coverage"] > 0.85
