"""How a fit on a grid chooses between two priors, for neither of which it has the evidence.

A fifth of the readings is held out, and each candidate is fitted to the rest. The lead of the less
plain one on that fifth, in standard errors, decides:

- above 1, it is the result;
- from -4 to 1, the plainer one is the result, and its error bars reach the other;
- below -4, it is ruled out.
"""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from .....problems.tensors import Array
from ...forward.interface import ForwardSolver
from ..gauss_newton import GaussNewtonState
from ..goodness_of_fit import typical
from ..noise import HALF_WEIGHT

HELD_OUT = 0.2
"""The share of the readings. More would tell candidates apart better, but by worse fits."""
LEAD_TO_WIN = 1.0
"""The lead that the less plain candidate needs. With more, small inclusions would be missed."""
LEAD_TO_RULE_OUT = 4.0
"""A lead of so many rules the other candidate out. With fewer, error bars would be too
narrow: a few readings can favour a smooth field that is far off where they see little."""


@dataclass(frozen=True)
class Selection:
    chosen: GaussNewtonState
    alternative: GaussNewtonState | None
    """The candidate that the error bars must reach, beside the chosen one.

    If a prior with edges is chosen, that is the plainer one even if it is ruled out: such a prior
    has fitted the places of its edges, and would be sure of those.
    """


def held_out(forward: ForwardSolver, seed: int) -> Array:
    """Flags ``(data,)`` for a random share of the readings, which their order does not change."""
    readings = forward.readings
    order = np.lexsort((readings.value, readings.component, *readings.points.T))
    chosen = np.random.default_rng([seed, 1]).permutation(order)[: int(HELD_OUT * len(order))]
    flags = np.zeros(len(forward.data), bool)
    flags[chosen] = True
    return flags


def select(
    plain: GaussNewtonState, other: Iterable[GaussNewtonState], is_held_out: Array
) -> Selection:
    """Choose by the held-out data, which no candidate may have used.

    ``other`` yields that candidate's successive states. They are taken until it leads
    decisively, or is ruled out. One that merely lags goes on, since the error bars must reach it.
    """
    deviations = np.sqrt(plain.used.variances[is_held_out])
    spread = typical(plain.residuals[is_held_out] / deviations) if len(deviations) else 1.0
    scales = HALF_WEIGHT * max(spread, 1.0) * deviations

    def losses(state: GaussNewtonState) -> Array:
        """Negative log likelihoods: normal for ordinary errors, and lenient with outliers."""
        return HALF_WEIGHT**2 / 2 * np.log1p((state.residuals[is_held_out] / scales) ** 2)

    state = plain
    advantage = -np.inf
    for state in other:
        before = advantage
        advantage = _advantage(losses(plain), losses(state))
        # Later steps may add twice the gain of this one, and a first step is never hopeless.
        is_hopeless = advantage + 2 * max(advantage - before, 0) < -LEAD_TO_RULE_OUT
        if not state.annealed and (is_hopeless or advantage > LEAD_TO_RULE_OUT):
            break
    if advantage > LEAD_TO_WIN:
        return Selection(state, alternative=plain)
    return Selection(plain, alternative=state if advantage >= -LEAD_TO_RULE_OUT else None)


def _advantage(losses: Array, other: Array) -> float:
    """By how many standard errors the ``other`` losses are the lower.

    A few readings can agree by chance, so the variance is at least that which noise gives to a
    difference of log likelihoods, which is twice its size.
    """
    gains = losses - other
    variance = max(len(gains) * np.var(gains), 2 * abs(gains.sum())) if len(gains) else 0.0
    return float(gains.sum() / np.sqrt(variance)) if variance > 0 else 0.0
