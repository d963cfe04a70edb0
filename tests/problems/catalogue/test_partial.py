"""The track ``partial``, the suites that hold it, and the errors of direction and of ratio."""

import hashlib
from collections import Counter

import numpy as np
import pytest

from anisobench.bench.plan.request import Request
from anisobench.bench.plan.suite import read_suite
from anisobench.problems import get_problem
from anisobench.problems.catalogue import held_out, partial
from anisobench.problems.registry import split_parameters
from anisobench.problems.scoring import Scorer
from support import anisobench


@pytest.mark.parametrize("name", [*partial.FAMILIES, *held_out.PARTIAL])
@pytest.mark.parametrize("missing", [0.2, 0.7])
def test_the_stated_share_is_missing(name, missing):
    problem = get_problem(name, instance=3, missing=missing)
    points = problem.domain.sample_interior(20_000, np.random.default_rng(0))
    assert 1 - problem.observed(points).mean() == pytest.approx(missing, abs=0.012)
    assert problem.track == "partial"


def test_the_papers_examples_have_too_few_excitations_for_the_track():
    problems = map(get_problem, ("neumann-2d-partial", "dirichlet-3d-partial"))
    assert {problem.track for problem in problems} == {"underdetermined partial"}
    assert get_problem("smooth-box-2d", excitations=2).track == "underdetermined partial"
    assert [get_problem("random-2d", hole=side).track for side in (0, 0.5)] == ["dense", "partial"]


def test_readings_are_missing_in_the_hole_and_nowhere_else():
    problem = get_problem("stripes-patches-2d:interior=500,boundary=200").draft()
    data = problem.sample(0.01)
    for points, values in (
        (data.points, data.gradient),
        (data.boundary_points, data.boundary_gradient),
    ):
        assert np.array_equal(np.isfinite(values).all(axis=(1, 2)), problem.observed(points))
    assert np.isfinite(data.boundary_potential).all()


@pytest.mark.parametrize(
    ("problem", "cause"),
    [
        ("smooth-band-2d:missing=1", "missing"),
        ("smooth-band-2d:missing=0.99999,interior=50", "there are no readings"),
        ("random-2d:hole=0.99999,interior=50", "there are no readings"),
    ],
)
def test_a_pattern_that_leaves_no_readings_is_refused(here, problem, cause):
    status, said = anisobench("run", "--problem", problem, "--method", "fem")
    assert status == 2 and cause in said and "Traceback" not in said


@pytest.mark.slow
def test_the_development_suites():
    def families(suite):
        return {name for matrix in read_suite(suite).matrices() for name in matrix.problems}

    runs = [job.identity for job in Request("v2-dev").jobs()]
    assert families("v2-dev") == families("v1") | set(partial.FAMILIES)
    assert {split_parameters(run.problem)[1]["instance"] for run in runs} == {"1000", "1001"}
    assert {job.identity.key for job in Request("v2-quick").jobs()} < {run.key for run in runs}
    for name in partial.FAMILIES:
        cases = {(run.problem, run.noise) for run in runs if run.problem.startswith(name)}
        assert len(cases) == 4 and max(noise for _, noise in cases) == 0.1


@pytest.mark.slow
def test_the_cases_of_v2_never_change():
    cases = sorted({(job.identity.problem, job.identity.noise) for job in Request("v2").jobs()})
    assert hashlib.sha256(repr(cases).encode()).hexdigest()[:16] == "1ac0e4191907f1e9"
    with_holes = Counter(name for name, _ in cases if get_problem(name).track == "partial")
    assert list(with_holes.values()) == [2] * 24


def turned(tensors, degrees):
    cos, sin = np.cos(np.radians(degrees)), np.sin(np.radians(degrees))
    rotation = np.array([[cos, -sin], [sin, cos]])
    return rotation @ tensors @ rotation.T


@pytest.mark.parametrize(("degrees", "error"), [(10, 10), (-25, 25), (100, 80), (180, 0)])
def test_a_turn_is_an_error_of_direction_alone(degrees, error):
    scorer = Scorer.of(get_problem("fibres-2d"), coarse=True)
    scores = scorer.scores(3 * turned(scorer.truth, degrees))
    assert (scores["error_angle"], scores["error_ratio"]) == pytest.approx((error, 0), abs=1e-5)


def test_a_power_is_an_error_of_ratio_alone_and_a_scalar_has_no_direction():
    scorer = Scorer.of(get_problem("fibres-2d", ratio=4), coarse=True)
    squared = scorer.scores(scorer.truth @ scorer.truth)
    assert (squared["error_angle"], squared["error_ratio"]) == pytest.approx(
        (0, np.log(4)), abs=1e-5
    )
    assert scorer.angle_error(np.ones_like(scorer.truth) * np.eye(2)) == pytest.approx(45)
    isotropic = Scorer.of(get_problem("darcy"), coarse=True)
    assert np.isnan(isotropic.angle_error(isotropic.truth))
