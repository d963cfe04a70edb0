"""The one test of whether a model fits its readings.

It asks whether the residuals exceed the noise that is known without any fit, and whether those of
neighbouring sensors are correlated. Either counts if it is more than chance would give.
"""

from dataclasses import dataclass

import numpy as np

from ....problems.geometry.simplices import kd_tree
from ....problems.survey.readings import Readings
from ....problems.tensors import Array
from ..smoothing.noise import local_noise

STANDARD_ERRORS = 3.5
"""Chance exceeds so many once in 4,000 tests. Fewer would warn of sound set-ups."""
TOLERANCE = 0.1
"""A stated or estimated noise is itself uncertain by this share, and its correlation by half of
it. Without this, any real experiment with enough readings would fail."""
DISCRETISATION_ERROR = 2e-3
"""A misfit below this share of the signal may be the elements' own."""
LEAST_SCATTERED = 150
"""It takes so many sensors to tell the noise from their scatter."""
MOST_SERIES = 12
"""More would lengthen the test, and hardly raise its power."""
MOST_SENSORS = 20_000
"""Of one series. More would lengthen the test, and hardly raise its power."""
MOST_CORRELATION = 0.9
"""In the widening of error bars, which would else grow without bound."""


@dataclass(frozen=True)
class GoodnessOfFit:
    ratio: float
    """The typical residual over the known noise; NaN if no noise is known."""
    correlation: float
    """That between the residuals of nearest neighbours, less what the discretisation may cause."""
    is_excessive: bool
    is_correlated: bool
    dim: int
    """That of the space which the sensors span: two for a camera on a plate."""

    @property
    def fits(self) -> bool:
        return not (self.is_excessive or self.is_correlated)

    @property
    def widening(self) -> float:
        """The factor on the error bars, since errors of the model do not average out as noise does.

        Correlated residuals count as a first-order autoregression along each axis. Excessive ones
        need no factor here, since the fit has added their excess to the noise.
        """
        correlation = min(self.correlation, MOST_CORRELATION) if self.is_correlated else 0.0
        return ((1 + correlation) / (1 - correlation)) ** (self.dim / 2)

    @property
    def excess(self) -> float:
        """A further factor on the error bars, for a fit that was told its noise and kept to it."""
        return self.ratio if self.is_excessive else 1.0

    @property
    def details(self) -> dict[str, float | str]:
        """The entries that a result stores."""
        found = {"misfit_ratio": self.ratio, "residual_correlation": self.correlation}
        return {name: value for name, value in found.items() if np.isfinite(value)}

    @property
    def symptoms(self) -> str:
        """What is wrong with the residuals, as the end of a sentence."""
        found = []
        if self.is_excessive:
            found.append(f"are {self.ratio:.2g} times the noise")
        if self.is_correlated:
            found.append(f"have a correlation of {self.correlation:.2f} between neighbours")
        return ", and ".join(found)


def typical(values: Array) -> float:
    """The root mean square, were the values normal. Outliers do not disturb it."""
    return float(np.quantile(np.abs(values), 0.6827))


def _comparable_rows(readings: Readings) -> list[Array]:
    """Groups of rows whose values vary smoothly in space: one for each of the first series.

    Of a vector only one component is taken, and of a large series only the middle part. The order
    of the readings does not matter.
    """
    order = np.lexsort((readings.reference, readings.component, readings.sensor))
    series = readings.series[order]
    is_potential = readings.uses("potential")
    found = []
    for number in range(min(series.max() + 1, MOST_SERIES)):
        rows = order[series == number]
        is_last = readings.component[rows] == readings.component[rows].max()
        rows = rows[is_last | is_potential[rows]]
        start = max(len(rows) - MOST_SENSORS, 0) // 2
        found.append(rows[start : start + MOST_SENSORS])
    return found


def known_noise(readings: Readings) -> Array:
    """``(readings,)``: the stated deviations, or else the scatter between neighbours, or NaN."""
    if np.isfinite(readings.deviation).mean() > 0.5:
        return readings.deviation
    deviations = np.full(len(readings), np.nan)
    is_difference = readings.is_difference
    for rows in (rows[~is_difference[rows]] for rows in _comparable_rows(readings)):
        if len(rows) >= LEAST_SCATTERED:
            points = readings.sensors[readings.sensor[rows]]
            deviations[rows] = local_noise(points, readings.value[rows])
    return np.where(np.isfinite(deviations), deviations, np.nan)


def _neighbours(readings: Readings) -> Array:
    """``(pairs, 2)``: the rows of readings, each with its nearest one at another place."""
    pairs = [np.empty((0, 2), int)]
    for rows in _comparable_rows(readings):
        sensors, first = np.unique(readings.sensor[rows], return_index=True)
        if len(sensors) > 1:
            points = readings.sensors[sensors]
            nearest = kd_tree(points).query(points, k=[2])[1]
            pairs.append(np.column_stack([rows[first], rows[first][nearest]]))
    return np.unique(np.sort(np.concatenate(pairs), axis=1), axis=0)


def goodness_of_fit(
    readings: Readings,
    residuals: Array,
    leverages: Array,
    deviations: Array,
    model_error: Array,
    *,
    noise: Array | None = None,
) -> GoodnessOfFit:
    """Each array is ``(readings,)``. ``deviations``: those of the noise, as the fit has learnt it.

    ``model_error``: the variance that the discretisation may explain. ``noise``: the deviations
    that are known without this fit, if they are not those of `known_noise`.
    """
    noise = known_noise(readings) if noise is None else noise
    free = (1 - leverages).clip(1e-3)
    known = np.isfinite(noise)
    freedom = float(free[known].sum())
    ratio = np.nan
    if freedom >= 1:
        expected = np.sqrt(free * (noise**2 + model_error))
        ratio = typical(residuals[known] / expected[known])
    # A quantile of n residuals is about as exact as their mean square would be from half of them.
    is_excessive = np.log(ratio + 1e-300) > STANDARD_ERRORS * np.sqrt(
        1 / max(freedom, 1) + TOLERANCE**2
    )

    variances = deviations**2 + model_error
    pairs = _neighbours(readings)
    correlation = 0.0
    if len(pairs):
        scores = (residuals / np.sqrt(variances)).clip(-3, 3)[pairs]
        products = float(np.mean(scores.prod(axis=1)))
        # The discretisation's share of the variance may be fully correlated, and does not count.
        # Residuals below the noise are held against the noise, so that they show no correlation.
        excused = np.clip(products, 0, np.mean((model_error / variances)[pairs]))
        correlation = float((products - excused) / max(np.mean(scores**2), 1))
    chance = np.sqrt(1 / max(len(pairs), 1) + (TOLERANCE / 2) ** 2)
    is_correlated = correlation > STANDARD_ERRORS * chance
    extents = np.linalg.svd(readings.sensors - readings.sensors.mean(axis=0), compute_uv=False)
    dim = int(np.sum(extents > TOLERANCE**2 * extents.max()))
    return GoodnessOfFit(ratio, correlation, bool(is_excessive), bool(is_correlated), dim)
