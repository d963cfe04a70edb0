"""The noise of each reading, and its weight against being an outlier, estimated from residuals.

A reading's variance is the square of the deviation that the user stated, plus a fitted part. That
part is one number for all readings of a kind, or one for each excitation, or one number plus a
share of the reading's size, whichever has the best Bayesian information criterion.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from ....problems.survey.readings import Readings
from ....problems.tensors import Array

HALF_WEIGHT = 4.5
"""A residual of this many standard deviations counts half. Normal noise loses 1% by it."""
NORMAL_SHORTFALL = 0.976
"""The weighted mean square of standard normal noise."""
FLOOR = 3e-5
"""The least deviation, as a share of the readings' spread: the elements are no more accurate."""
ROUNDS = 25
"""Of the fit of the noise's variances. It has settled well before, and each round is cheap."""
MOST_FITTED = 20_000
"""Residuals in that fit. They tell the noise to half a percent, and more would cost time."""
POOLING = 3.0
"""An excitation's own variance is drawn to the common one as if by this many readings."""


def robust_weights(scores: Array) -> Array:
    """``1 / (1 + (z / HALF_WEIGHT)^4)``: flat for ordinary residuals, and zero for gross ones."""
    return 1 / (1 + (np.abs(scores).clip(max=1e20) / HALF_WEIGHT) ** 4)


def _by_series(
    readings: Readings, statistic: Callable[[Array], float], values: Array | None = None
) -> Array:
    series = readings.series
    order = np.argsort(series, kind="stable")
    parts = np.split(
        (readings.value if values is None else values)[order], np.cumsum(np.bincount(series))[:-1]
    )
    return np.array([statistic(part) for part in parts])[series]


def spreads_of(readings: Readings) -> Array:
    """``(readings,)``: the typical size of the signal in each one's series."""
    swings = np.abs(
        readings.value - _by_series(readings, np.median) * readings.is_absolute_potential
    )
    spreads = _by_series(readings, lambda part: np.quantile(part, 0.68), swings)
    return np.where(spreads > 0, spreads, spreads.max() or np.abs(readings.value).max() or 1.0)


@dataclass(frozen=True)
class Noise:
    variances: Array
    weights: Array

    @property
    def precisions(self) -> Array:
        return self.weights / self.variances


class Predicted(Protocol):
    """What a noise model needs of a forward solver."""

    readings: Readings
    data: Readings
    known_sizes: Array
    model_error: Array


class NoiseModel:
    def __init__(
        self, forward: Predicted, deviation: float | Array | None = None, robust: bool = True
    ) -> None:
        """``deviation``: that of every reading or of each, which is then not estimated."""
        readings = forward.readings
        data = forward.data
        self.deviation = deviation
        self.robust = robust
        self._values = data.value
        self._excitation = data.excitation
        self._stated = np.nan_to_num(data.deviation) ** 2
        kind = np.where(np.arange(len(data)) < len(readings), data.quantity, -1)
        self._kinds = [np.flatnonzero(kind == value) for value in np.unique(kind)]
        self.spreads = np.append(spreads_of(readings), np.nan_to_num(forward.known_sizes, nan=1.0))
        self._centres = np.append(
            _by_series(readings, np.median) * readings.is_absolute_potential,
            self._values[len(readings) :],
        )
        if deviation is not None:
            self._stated[: len(readings)] = deviation**2
            self._kinds = [rows for rows in self._kinds if rows[0] >= len(readings)]
        self._stated += forward.model_error * (deviation is None)
        self.never_outliers = np.zeros(len(data), bool)
        """Those that are never taken for outliers."""

    def on(self, forward: Predicted) -> "NoiseModel":
        """The same for another solver of these readings."""
        return NoiseModel(forward, self.deviation, self.robust)

    def _weights(self, scores: Array) -> Array:
        return np.where(self.never_outliers | (not self.robust), 1.0, robust_weights(scores))

    def freedom(self, noise: Noise, leverages: Array) -> float:
        """The degrees of freedom of the noise's estimate, by Satterthwaite's rule."""
        fitted = float(np.mean(1 - self._stated / noise.variances))
        return float(noise.weights @ (1 - leverages)) / max(fitted, 1e-6) ** 2

    def prior_precisions(self) -> Array:
        """Before any fit: a reading far beyond the spread of its excitation hardly counts."""
        return self._weights((self._values - self._centres) / (3 * self.spreads)) / self.spreads**2

    def rough(self, residuals: Array) -> Noise:
        """For a model that does not fit yet: its misfit counts as noise, scaled as the signal."""
        variances = np.maximum(self._stated, (FLOOR * self.spreads) ** 2)
        for rows in self._kinds:
            share = np.quantile(np.abs(residuals[rows]) / self.spreads[rows], 0.8)
            variances[rows] += (share * self.spreads[rows]) ** 2
        return Noise(variances, self._weights(residuals / np.sqrt(variances)))

    def fitted(self, residuals: Array, leverages: Array, before: Noise) -> Noise:
        """From the residuals of a fit under ``before``."""
        variances = np.maximum(self._stated, (FLOOR * self.spreads) ** 2)
        free = 1 - leverages
        for rows in self._kinds:
            squares = residuals[rows].clip(-1e100, 1e100) ** 2 / (
                NORMAL_SHORTFALL if self.robust else 1
            )
            variances[rows] += self._extra(
                rows, squares, free[rows], before.weights[rows], variances[rows], residuals[rows]
            )
        return Noise(variances, self.weights(residuals, leverages, before, variances))

    def weights(self, residuals: Array, leverages: Array, before: Noise, variances: Array) -> Array:
        """Each follows the error with which the other readings predict this one."""
        return self._weights(self.scores(residuals, leverages, before, variances))

    @staticmethod
    def scores(residuals: Array, leverages: Array, before: Noise, variances: Array) -> Array:
        """Leave-one-out residuals, over their standard deviations."""
        free = np.maximum(1 - leverages, 1e-6)
        return residuals / free / np.sqrt(variances + leverages / free / before.precisions)

    def _extra(
        self,
        rows: Array,
        squares: Array,
        free: Array,
        weights: Array,
        stated: Array,
        residuals: Array,
    ) -> Array:
        """Minimises ``sum_i w_i (free_i log v_i + squares_i / v_i)``, by MacKay's fixed point."""
        some = np.random.default_rng(0).permutation(len(rows))[:MOST_FITTED]
        sizes = (self._values[rows] - residuals) ** 2
        excitation = self._excitation[rows]
        spent = (weights * squares)[some]
        counts = (weights * free)[some]
        common = max(spent.sum() / max(counts.sum(), 1e-3), 1e-300)

        def fit(groups: Array, relative: bool) -> tuple[float, Array]:
            levels = np.full(groups.max() + 1, common)
            group = groups[some]
            share = common / max(sizes[some].mean(), 1e-300) * relative
            pooled = POOLING * (len(levels) > 1)
            for _ in range(ROUNDS):
                inverse = 1 / (stated[some] + levels[group] + share * sizes[some])
                pull = spent * inverse**2
                push = counts * inverse
                up, down = (np.bincount(group, part, len(levels)) * levels for part in (pull, push))
                toward = np.exp(np.log(levels).mean()) / levels
                levels = np.maximum(
                    levels * (up + pooled * toward) / np.maximum(down + pooled, 1e-300),
                    1e-12 * common,
                )
                share *= pull @ sizes[some] / max(push @ sizes[some], 1e-300)
            extra = levels[groups] + share * sizes
            variances = (stated + extra)[some]
            parameters = (len(levels) + relative) * np.log(max(counts.sum(), 8.0))
            return float(counts @ np.log(variances) + np.sum(spent / variances) + parameters), extra

        together = np.zeros(len(rows), int)
        candidates = [fit(together, False), fit(together, True), fit(excitation, False)]
        return min(candidates, key=lambda candidate: candidate[0])[1]
