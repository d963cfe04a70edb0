"""The choice between a smooth field and edges, on fields whose better prior is known."""

from dataclasses import replace

import numpy as np
import pytest

from anisobench.methods import Context, get_method
from anisobench.problems import get_problem
from anisobench.problems.scoring import Scorer
from support import reconstruct


def scores(problem, noise, **options):
    result = reconstruct(problem, "adjoint", noise, **options)
    scorer = Scorer.of(problem, coarse=True)
    return result.details | scorer.scores(result.tensor(scorer.points), result.std(scorer.points))


def test_a_gaussian_field_is_spared_the_fit_with_edges():
    found = scores(get_problem("texture:instance=104,drive=wells,kind=smooth"), 0.0, vertices=500)
    assert abs(found["tail_score"]) < 1 and "edge_advantage" not in found
    assert (found["prior"], found["smooth_share"]) == ("smooth", 1)


def test_the_order_of_the_readings_does_not_change_the_choice():
    data = get_problem("texture:instance=105,drive=wells,kind=lens").sample(0.01)
    order = np.random.default_rng(0).permutation(len(data.measurements))
    shuffled = replace(data, measurements=data.measurements.take(order))
    one, other = (get_method("adjoint", vertices=300).solve(d, Context()) for d in (data, shuffled))
    for name in ("tail_score", "edge_advantage"):
        assert other.details[name] == pytest.approx(one.details[name], rel=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("reference", "noise", "better"),
    [
        ("texture:instance=104,drive=wells,kind=blocks", 0.0, "sharp"),
        ("texture:instance=100,drive=source,kind=lens", 0.0, "sharp"),
        ("texture:instance=105,drive=wells,kind=two-values", 0.01, "sharp"),
        ("texture:instance=105,drive=wells,kind=bumps", 0.01, "smooth"),
        ("texture:instance=104,drive=wells,kind=bumps", 0.0, "smooth"),
        ("trust:kind=tank,case=44", 0.003, "sharp"),
        ("trust:kind=tank,case=30", 0.003, "sharp"),
    ],
)
def test_the_default_is_as_good_as_the_better_prior(reference, noise, better):
    problem = get_problem(reference)
    errors = {
        prior: scores(problem, noise, prior=prior)["error_log"]
        for prior in ("auto", "smooth", "sharp")
    }
    assert max(errors.values()) > 1.2 * errors[better]
    assert errors["auto"] < 1.05 * errors[better]


@pytest.mark.slow
def test_the_error_bars_reach_edges_that_were_not_chosen():
    problem = get_problem("trust:kind=tank,case=1000")
    found = scores(problem, 0.003)
    assert found["smooth_share"] == 1
    assert found["coverage"] > scores(problem, 0.003, prior="smooth")["coverage"] + 0.05
