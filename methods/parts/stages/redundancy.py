"""Readings that say the same thing: they are merged, and what they disagree on tells the noise.

Repeats and reciprocals tell its size. Injections that are sums of others tell how it is correlated
between the channels.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import qr

from ....problems.geometry.simplices import kd_tree
from ....problems.survey.observations import Observations
from ....problems.survey.readings import Readings
from ....problems.survey.stated import StatedSurvey
from ....problems.tensors import Array
from ..inversion.outcome import Prediction

WILD_REPEAT = 6.0
"""One of three or more repeats is left out if it lies so many jitters from their median."""
MOST_WHITENED = 2000
"""The whitening is a dense matrix of so many rows. Larger surveys keep independent noise."""
LEAST_SPARE = 8
"""It takes so many redundant injections to estimate a covariance."""


@dataclass(frozen=True)
class Condensed:
    data: Observations
    expansion: Any
    """Sparse ``(readings, condensed readings)``."""
    jitter: Array
    """``(readings,)``: the deviation between repeats, or zero."""
    whitening: Any = None

    def expanded(self, prediction: Prediction, measured: Array) -> Prediction:
        """That of the readings as they were measured."""
        predicted = prediction.predicted
        if self.whitening is not None:  # the fit's residuals are whitened ones
            values = self.data.measurements.value
            predicted = values - np.linalg.solve(self.whitening.toarray(), values - predicted)
        predicted = self.expansion @ predicted
        squares = self.expansion**2
        shares = squares @ sparse.diags_array(1 / squares.sum(axis=0))
        deviations = np.sqrt(squares @ prediction.deviations**2 + self.jitter**2)
        scores = (measured - predicted) / deviations
        scores = np.where(self.jitter > 0, scores, self.expansion.sign() @ prediction.scores)
        return Prediction(predicted, deviations, scores, shares @ prediction.leverages)


def with_readings(data: Observations, readings: Readings) -> Observations:
    """Without the excitations that then have none."""
    used, numbers = np.unique(readings.excitation, return_inverse=True)
    if not isinstance(survey := data.survey, StatedSurvey) or len(used) == data.excitations:
        return replace(data, measurements=readings)
    return replace(
        data, survey=survey.take(used), measurements=replace(readings, excitation=numbers)
    )


def currents_of(data: Observations) -> Array | None:
    """``(excitations, sensors)``, if nothing drives the body but currents at the sensors."""
    if not isinstance(survey := data.survey, StatedSurvey):
        return None
    setup = survey.setup
    sensors = data.measurements.sensors
    formulas = {c.value for c in setup.conditions} | {e.source for e in setup.excitations}
    is_alike = len({e.conditions for e in setup.excitations}) == 1
    if formulas - {"0", "0.0"} or setup.leakage or not is_alike or len(sensors) > MOST_WHITENED:
        return None
    if not setup.wells:
        return None
    distances, places = kd_tree(sensors).query([well.at for well in setup.wells])
    if distances.max() > 1e-6 * data.domain.sides.max():
        return None
    currents = np.zeros((data.excitations, len(sensors)))
    owner = np.repeat(np.arange(len(currents)), [len(e.wells) for e in setup.excitations])
    np.add.at(currents, (owner, places), [well.rate for well in setup.wells])
    return currents


def _identities(data: Observations, currents: Array | None) -> tuple[Array, Array]:
    """A number for what each reading measures, and its factor on that."""
    readings = data.measurements.with_distinct_sensors() if currents is None else data.measurements
    keys = np.stack([readings.excitation, readings.component, readings.sensor, readings.reference])
    factors = np.ones(len(readings))
    is_pairs = (
        currents is not None
        and readings.is_difference.all()
        and (((currents != 0).sum(axis=1) == 2).all() and not currents.sum(axis=1).any())
    )
    if currents is not None and is_pairs:
        ends = [pick(currents, axis=1)[readings.excitation] for pick in (np.argmax, np.argmin)]
        pairs = np.array([ends, keys[2:]])
        factors = (
            currents.max(axis=1)[readings.excitation] * np.sign(np.diff(pairs, axis=1)).prod(0)[0]
        )
        keys = np.sort(pairs.min(axis=1) * len(readings.sensors) + pairs.max(axis=1), axis=0)
    return np.unique(keys, axis=1, return_inverse=True)[1].ravel(), factors


def _jitter(gaps: Array, sizes: Array, is_repeat: Array) -> Array:
    """One deviation for all, or one share of each reading, whichever makes the gaps likelier."""
    found = []
    for scale in (np.ones(len(sizes)), np.hypot(sizes, 0.1 * np.median(sizes)) + 1e-300):
        relative = np.abs(gaps / scale)[is_repeat]
        level = np.sqrt(np.mean(relative.clip(max=4 * np.quantile(relative, 0.68) or np.inf) ** 2))
        found.append(level * scale)
    return min(found, key=lambda jitter: np.log(jitter[is_repeat] + 1e-300).sum())


def _merged(data: Observations, currents: Array | None) -> Condensed:
    """A sensor's fixed error does not shrink as its readings are averaged. Only its jitter does."""
    readings = data.measurements
    group, factors = _identities(data, currents)
    counts = np.bincount(group)
    first = np.unique(group, return_index=True)[1]
    if counts.max() == 1:
        return Condensed(data, sparse.eye_array(len(group), format="csr"), np.zeros(len(group)))
    kept = np.sort(first)
    factors = factors / factors[first][group]
    group = np.searchsorted(kept, first)[group]
    counts = np.bincount(group)
    values = readings.value / factors
    medians = values[np.lexsort((values, group))][np.cumsum(counts) - counts + counts // 2][group]
    is_repeat = counts[group] > 1
    weights = np.ones(len(group))
    jitter = np.zeros(len(group))

    def mean(by_reading: Array) -> Array:
        return np.bincount(group, weights * by_reading) / np.bincount(group, weights)

    for _ in range(2):
        gaps = (values - mean(values)[group]) * np.sqrt(counts / np.maximum(counts - 1, 1))[group]
        for rows in (readings.quantity == q for q in np.unique(readings.quantity[is_repeat])):
            jitter[rows] = _jitter(gaps[rows], np.abs(medians[rows]), is_repeat[rows])
        weights = 1.0 * ((np.abs(values - medians) <= WILD_REPEAT * jitter) | (counts[group] < 3))
    stated = mean(np.nan_to_num(readings.deviation / factors) ** 2)
    variances = (stated - jitter[kept] ** 2).clip(0) + jitter[kept] ** 2 / counts
    merged = replace(
        readings.take(kept),
        value=mean(values),
        deviation=np.where(variances > 0, np.sqrt(variances), np.nan),
        baseline=None if readings.baseline is None else mean(readings.baseline / factors),
    )
    expansion = sparse.csr_array((factors, (np.arange(len(group)), group)))
    return Condensed(with_readings(data, merged), expansion, jitter * np.abs(factors) * is_repeat)


def _shrunk_covariance(gaps: Array, freedom: int) -> Array:
    """Correlations are drawn to zero by as much as they are uncertain (Schafer and Strimmer)."""
    sizes = np.sqrt((gaps**2).sum(axis=0) / freedom)
    sizes = sizes.clip(0.05 * np.median(sizes))
    correlations = (gaps / sizes).T @ (gaps / sizes) / freedom
    off = correlations[~np.eye(len(sizes), dtype=bool)]
    share = np.clip(np.sum((1 - off**2) ** 2) / freedom / np.sum(off**2), 0.02, 1)
    return np.outer(sizes, sizes) * ((1 - share) * correlations + share * np.eye(len(sizes)))


def _inverse_root(covariance: Array) -> Array:
    """The symmetric one, which leaves each datum as near as may be to its own reading."""
    values, vectors = np.linalg.eigh(covariance)
    return vectors / np.sqrt(values) @ vectors.T


def _sweeps(readings: Readings) -> Array | None:
    """``(sweeps, channels)``: the rows of each pass of an injection over all the channels.

    An injection that was repeated has several, whether or not its file numbers them apart. None
    unless every sweep is whole.
    """
    ends = np.stack([readings.sensor, readings.reference, readings.component])
    channel = np.unique(ends, axis=1, return_inverse=True)[1].ravel()
    channels = channel.max() + 1
    counts = np.zeros((readings.excitation.max() + 1, channels), int)
    np.add.at(counts, (readings.excitation, channel), 1)
    if channels < 2 or np.ptp(counts, axis=1).any():
        return None
    rows = np.split(np.lexsort((channel, readings.excitation)), np.cumsum(counts.sum(axis=1))[:-1])
    return np.concatenate([of_one.reshape(channels, -1).T for of_one in rows])


def _independent(currents: Array, rank: int) -> Array:
    """The numbers of so many independent injections, whatever their order, sizes and signs."""
    leading = currents[np.arange(len(currents)), (currents != 0).argmax(axis=1)]
    patterns = (currents / np.where(leading, leading, 1)[:, None]).round(6)
    distinct, first = np.unique(patterns, axis=0, return_index=True)
    return np.sort(first[qr(distinct.T, mode="r", pivoting=True)[1][:rank]])


def _superposed(data: Observations, currents: Array) -> Condensed | None:
    """If every injection is read on the same channels, the independent ones stand for all."""
    readings = data.measurements
    rows = _sweeps(readings)
    if rows is None:
        return None
    shape = rows.shape
    currents = currents[readings.excitation[rows[:, 0]]]
    rank = int(np.linalg.matrix_rank(currents, 1e-6 * np.abs(currents).max()))
    if shape[0] - rank < LEAST_SPARE or rank * shape[1] > MOST_WHITENED:
        return None
    place = np.argsort(rows.ravel())
    channel = place % shape[1]
    chosen = _independent(currents, rank)
    recipe = currents @ np.linalg.pinv(currents[chosen])
    average = np.linalg.pinv(recipe)
    before = readings.baseline
    change = (readings.value - (0 if before is None else before))[rows]
    if not (gaps := change - recipe @ average @ change).any():
        return None
    covariance = _shrunk_covariance(gaps, shape[0] - rank)
    factors = (average @ average.T, covariance)
    deviation = np.sqrt(np.prod([np.median(part.diagonal()) for part in factors]))
    whitening = deviation * np.kron(*(_inverse_root(part) for part in factors))
    stated = np.nan_to_num(readings.deviation[rows[chosen]]) ** 2
    fixed_variance = np.median((stated - covariance.diagonal()).clip(0))
    merged = replace(
        readings.take(rows[chosen].ravel()),
        value=(average @ readings.value[rows]).ravel(),
        deviation=np.full(rank * shape[1], np.hypot(deviation, np.sqrt(fixed_variance))),
        baseline=None if before is None else (average @ before[rows]).ravel(),
    )
    expansion = sparse.csr_array(sparse.kron(recipe, sparse.eye_array(shape[1])))[place]
    jitter = np.sqrt(covariance.diagonal())[channel]
    return Condensed(with_readings(data, merged), expansion, jitter, sparse.csr_array(whitening))


def condensed(data: Observations) -> Condensed:
    currents = currents_of(data)
    is_plain = data.known is None and not data.measurements.is_absolute_potential.any()
    found = _superposed(data, currents) if currents is not None and is_plain else None
    return found or _merged(data, currents)
