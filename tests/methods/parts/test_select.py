"""The rule that chooses between priors on a grid, on candidates whose errors are known."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest

from anisobench.methods.parts.inversion.sampled.select import held_out, select
from anisobench.problems import get_problem

COUNT = 400


def state(residuals):
    used = SimpleNamespace(variances=np.ones(COUNT))
    return SimpleNamespace(residuals=residuals, used=used, annealed=False)


@pytest.mark.parametrize(
    ("plain_bias", "other_bias", "outcome"),
    [(0.6, 0, "other"), (0.1, 0.3, "both"), (0, 1, "plain")],
)
def test_the_plainer_is_kept_unless_the_other_is_clearly_better(plain_bias, other_bias, outcome):
    found = []
    for seed in range(100):
        noise, *errors = np.random.default_rng(seed).normal(size=(3, COUNT))
        plain, other = (state(noise + b * e) for b, e in zip((plain_bias, other_bias), errors))
        selection = select(plain, [other] * 3, np.ones(COUNT, bool))
        kept = "both" if selection.alternative is other else "plain"
        found.append("other" if selection.chosen is other else kept)
    assert found.count(outcome) >= 95


def test_a_clear_verdict_spares_the_rest_of_the_budget():
    noise = np.random.default_rng(0).normal(size=COUNT)
    steps = iter([state(3 * noise)] * 5)
    select(state(noise), steps, np.ones(COUNT, bool))
    assert len(list(steps)) == 3


def test_a_candidate_that_lags_a_little_gets_all_its_steps():
    """The error bars must reach it, and its first steps are still close to the plainer field."""
    steps = [state(np.full(COUNT, 0.52)) for _ in range(5)]
    selection = select(state(np.full(COUNT, 0.5)), steps, np.ones(COUNT, bool))
    assert selection.alternative is steps[-1]


def test_the_same_readings_are_held_out_in_any_order():
    readings = get_problem("aquifer-2d").draft().sample(0.01).readings()
    order = np.random.default_rng(0).permutation(len(readings))
    shuffled = replace(readings, excitation=8 - readings.excitation).take(order)
    one, other = (held_out(SimpleNamespace(readings=r, data=r), 0) for r in (readings, shuffled))
    assert one.sum() == len(readings) // 5 and np.array_equal(one[order], other)


@pytest.mark.parametrize(("gain", "wins"), [(0.005, False), (0.02, True), (0.2, True)])
def test_a_lead_of_one_standard_error_wins(gain, wins):
    plain, other = (state(np.full(COUNT, size)) for size in (0.5, 0.5 - gain))
    selection = select(plain, [other], np.ones(COUNT, bool))
    assert (selection.chosen is other) == wins
    assert selection.alternative is (plain if wins else other)
