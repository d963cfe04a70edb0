"""The one rule by which a fit chooses between priors.

A fifth of the readings is held out, and each candidate is fitted to the rest. The plainer one is
kept unless the other predicts that fifth better by two standard errors. A candidate that is not
worse by as much cannot be ruled out, and the error bars must reach it.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from itertools import islice

import numpy as np

from ....problems.tensors import Array
from .gauss_newton import GaussNewtonState
from .noise import HALF_WEIGHT

HELD_OUT = 0.2
"""The share of the readings. More would tell candidates apart better, but by worse fits."""
STANDARD_ERRORS = 2.0
"""A difference of so many counts. Fewer would follow the noise, and more would miss edges."""
TRIAL_STEPS = range(2, 7)
"""The budget of a candidate. It ends early, once the verdict is clear."""


@dataclass(frozen=True)
class Selection:
    chosen: GaussNewtonState
    """The candidate to report."""
    plausible: list[GaussNewtonState]
    """All that the data cannot rule out, with the chosen one."""
    advantage: float
    """That of the last candidate over the one before, in standard errors."""
    plainest: GaussNewtonState

    @property
    def alternative(self) -> GaussNewtonState | None:
        """The candidate that the error bars must reach, beside the chosen one.

        If a prior with edges is chosen, that is the plainest even if it is ruled out: such a prior
        has fitted the places of its edges, and would be sure of those.
        """
        others = [*self.plausible, self.plainest]
        return next((state for state in others if state is not self.chosen), None)


def held_out(readings: int, data: int, seed: int) -> Array:
    """Flags ``(data,)`` for a random share of the readings, which are the first of the data."""
    order = np.random.default_rng([seed, 1]).permutation(readings)
    return np.isin(np.arange(data), order[: int(HELD_OUT * readings)])


def select(
    plainest: GaussNewtonState, others: Iterable[Iterable[GaussNewtonState]], is_held_out: Array
) -> Selection:
    """``others``: the steps of each further candidate. None may have used the held-out data."""
    deviations = np.sqrt(plainest.used.variances[is_held_out])
    typical = np.quantile(np.abs(plainest.residuals[is_held_out]) / deviations, 0.68)
    scales = HALF_WEIGHT * max(typical, 1.0) * deviations

    def losses(state: GaussNewtonState) -> Array:
        """They are quadratic for ordinary errors, and grow slowly for outliers."""
        return np.log1p((state.residuals[is_held_out] / scales) ** 2)

    chosen = plainest
    candidates = [plainest]
    advantage = 0.0
    for steps in others:
        state = chosen
        for state in islice(steps, TRIAL_STEPS[-1]):
            before = advantage if state.count > 1 else -np.inf
            advantage = _advantage(losses(chosen), losses(state))
            hoped_for = advantage + (TRIAL_STEPS[-1] - state.count) * max(advantage - before, 0)
            is_clear = advantage > STANDARD_ERRORS or hoped_for < -STANDARD_ERRORS
            if state.count in TRIAL_STEPS and not state.annealed and (is_clear or state.converged):
                break
        candidates.append(state)
        if advantage > STANDARD_ERRORS:
            chosen = state
    lags = [_advantage(losses(state), losses(chosen)) for state in candidates]
    plausible = [state for state, lag in zip(candidates, lags) if lag <= STANDARD_ERRORS]
    return Selection(chosen, plausible, advantage, plainest)


def _advantage(losses: Array, other: Array) -> float:
    """By how many standard errors the ``other`` losses are the lower."""
    gains = losses - other
    error = np.std(gains, ddof=1) / np.sqrt(len(gains))
    return float(gains.mean() / error) if error > 0 else 0.0
