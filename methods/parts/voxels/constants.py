"""The constant coordinates that predict the data best on a grid. Every fit starts from them."""

import numpy as np

from ....problems.tensors import Array
from ..inversion.levels import LEAST_GAIN, LONGEST_STEP, MOST_STEPS, ROUGH_GAIN, Levels
from ..inversion.noise import NoiseModel
from ..inversion.scale import size_by_powers
from .level import Level
from .ranks import RANKS


def uniform(level: Level, coordinates: Array) -> Array:
    shaped = coordinates.astype("f4").reshape(-1, *[1] * level.grid.dim)
    return np.broadcast_to(shaped, (len(coordinates), *level.grid.shape))


def typical_size(level: Level) -> float:
    """The logarithm of a conductivity that suits the sizes of the readings."""
    if np.isfinite(level.known_sizes).any():
        return float(np.nanmedian(np.log(level.known_sizes)))
    if level.map.known_size:
        return float(np.log(level.map.known_size))
    return size_by_powers(
        lambda size: level.predict(uniform(level, level.map.plain(size))), level.readings
    )


def fit_constants(level: Level, noise_model: NoiseModel, start: Array, tolerance: float) -> Levels:
    """Gauss-Newton, until a step gains under ``tolerance`` of the cost. With none, to the end."""
    values = level.data.value
    coordinates = start
    prior = level.map.spreads**-2.0
    predicted = level.predict(uniform(level, coordinates))
    noise = noise_model.rough(values - predicted)
    covariance = np.diag(1 / prior)
    converged = False
    leverages = np.full(len(values), min(len(start) / len(values), 0.9))
    is_close = False
    for _ in range(MOST_STEPS):
        if not tolerance:
            predicted = level.correct(uniform(level, coordinates), predicted, True)
            noise_model = noise_model.on(level)
        slope = level.linearised(uniform(level, coordinates))
        columns = RANKS.sum(
            np.array([slope.jvp(uniform(level, own)) for own in np.eye(len(start))])
        )
        weighted = columns * noise.precisions
        residuals = values - predicted
        covariance = np.linalg.inv(weighted @ columns.T + np.diag(prior))
        step = covariance @ (pull := weighted @ residuals - prior * (coordinates - start))
        coordinates = coordinates + step * min(1.0, LONGEST_STEP / (np.abs(step).max() + 1e-30))
        predicted = level.predict(uniform(level, coordinates))
        gain = step @ pull / (noise.precisions @ residuals**2)
        is_still = step @ pull < 10 * LEAST_GAIN or np.abs(step).max() < 1e-5
        if converged := bool(gain < tolerance or (is_close and is_still)):
            break
        is_close = gain < ROUGH_GAIN
        residuals = values - predicted
        noise = (
            noise_model.fitted(residuals, leverages, noise)
            if is_close
            else noise_model.rough(residuals)
        )
    return Levels(
        coordinates, np.zeros(0), covariance, np.zeros(0), predicted, noise, leverages, converged
    )
