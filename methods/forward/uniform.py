"""The one tensor for the whole body that predicts the readings best."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ...problems.support.errors import InputError
from ...problems.tensors import Array, Structure
from .log_tensor import LogTensor
from .model import Model, State
from .noise import Noise, NoiseModel
from .sensitivity import LogModel, Sensitivity

SIZE_SPREAD, ANISOTROPY_SPREAD = 3.0, 1.5
"""The prior deviations of the mean's coordinates. In 2D, 1.5 is a ratio of 20 between the axes."""
LONGEST_STEP = 1.0
ROUGH_GAIN = 0.1
"""While steps lower the cost by more than this share, residuals show the model, not the noise."""
LEAST_GAIN = 0.02
"""A step that lowers the cost by less has moved by a seventh of a standard deviation."""
MOST_STEPS = 40
HALVINGS = 6


@dataclass(frozen=True)
class UniformFit:
    coordinates: Array
    nuisance: Array
    covariance: Array
    """That of the coordinates."""
    state: State
    noise: Noise
    leverages: Array
    converged: bool


def mean_variances(size: int) -> Array:
    return np.array([SIZE_SPREAD, *[ANISOTROPY_SPREAD] * (size - 1)]) ** 2


class LinearStep:
    """Weighted least squares for a few columns, beside each excitation's nuisance parameters."""

    def __init__(self, model: Model, precisions: Array) -> None:
        self._model, self._precisions, self._parts = model, precisions, []
        self.leverages = np.zeros(len(precisions))
        """Those of the nuisance parameters alone."""
        for k, part in model.nuisance.items():
            rows, columns = (
                np.flatnonzero(model.readings.excitation == k),
                model.nuisance_columns(k),
            )
            prior = np.where(model.free_levels[part.place], 1e-6, 1.0)
            inverse = np.linalg.inv(columns.T @ (precisions[rows, None] * columns) + np.diag(prior))
            self._parts.append((part.place, rows, columns, inverse))
            self.leverages[rows] = precisions[rows] * ((columns @ inverse) * columns).sum(axis=1)

    def eliminate(self, targets: Array, nuisance: Array | None = None) -> tuple[Array, Array]:
        """The change in ``nuisance`` that best explains ``targets``, and what it leaves of them."""
        change, left = np.zeros(self._model.nuisance_size), targets.copy()
        pull = change if nuisance is None else nuisance * ~self._model.free_levels
        for place, rows, columns, inverse in self._parts:
            change[place] = inverse @ ((self._precisions * targets)[rows] @ columns - pull[place])
            left[rows] -= columns @ change[place]
        return change, left


def _everywhere(forward: LogModel, coordinates: Array) -> Array:
    return np.tile(coordinates, (len(forward.model.mesh.vertices), 1))


def _columns(forward: LogModel, coordinates: Array, state: State, count: int) -> Array:
    """``(data, count)``: the derivatives in the first coordinates."""
    slope = Sensitivity(forward, _everywhere(forward, coordinates), state)
    none = np.zeros(forward.model.nuisance_size)
    units = np.eye(len(coordinates))[:count]
    return np.stack([slope.times(_everywhere(forward, unit), none) for unit in units], axis=1)


def typical_size(forward: LogModel, noise_model: NoiseModel) -> float:
    """The logarithm of the scalar that fits best, found from any start.

    The potentials of wells and fluxes go as ``1 / a``, so a step in that lands at once.
    """
    model = forward.model
    if not model.has_scale:
        raise InputError(
            "nothing fixes the scale of the tensor: give a source, a well, a flux, a current or "
            "known values"
        )
    if np.isfinite(model.known_sizes).any():
        return float(np.nanmedian(np.log(model.known_sizes)))
    coordinates, none = np.zeros(forward.log_tensor.size), np.zeros(model.nuisance_size)
    coordinates[0] = model.convective_size
    for _ in range(MOST_STEPS):
        state = forward.solve(_everywhere(forward, coordinates), none)
        column, residuals = (
            -_columns(forward, coordinates, state, 1)[:, 0],
            model.values - state.predicted,
        )
        precisions, factor = noise_model.prior_precisions(), 1.0
        for _ in range(3):
            step = LinearStep(model, precisions)
            slope, target = step.eliminate(column)[1], step.eliminate(residuals + column)[1]
            norm = max(precisions @ (slope * column), 1e-300)
            # Ratios of norms are immune to excitations whose signs are wrong.
            factor = np.sqrt(
                max(precisions @ target**2, 1e-300) / max(precisions @ slope**2, 1e-300)
            )
            if (fitted := precisions @ (slope * (residuals + column)) / norm) > 0.3 * factor:
                factor = fitted
            precisions = noise_model.rough(target - factor * slope).precisions
        coordinates[0] -= np.clip(np.log(factor), -25, 25)
        if abs(np.log(factor)) < 0.2 or not model.has_convection:
            break
    return float(coordinates[0])


def fit_uniform(
    forward: LogModel,
    noise_model: NoiseModel,
    mean: Array,
    tolerance: float,
    report: Callable[[Array, float], None] = lambda *_: None,
) -> UniformFit:
    """Gauss-Newton from the prior ``mean``, until a step gains under ``tolerance`` of the cost."""
    model, prior = forward.model, 1 / mean_variances(len(mean))
    coordinates, nuisance = mean.copy(), np.zeros(model.nuisance_size)
    state = forward.solve(_everywhere(forward, coordinates), nuisance)
    left = LinearStep(model, noise_model.prior_precisions()).eliminate(
        model.values - state.predicted
    )[1]
    noise = noise_model.rough(left)

    def cost(state: State, coordinates: Array, nuisance: Array) -> float:
        misfit = noise.precisions @ (model.values - state.predicted) ** 2
        return (
            misfit + prior @ (coordinates - mean) ** 2 + np.sum(nuisance[~model.free_levels] ** 2)
        )

    covariance, leverages, converged = np.diag(1 / prior), np.zeros(len(left)), False
    close = False
    for iteration in range(MOST_STEPS):
        columns, step = (
            _columns(forward, coordinates, state, len(mean)),
            LinearStep(model, noise.precisions),
        )
        shifts, reduced = (np.stack(part, axis=1) for part in zip(*map(step.eliminate, columns.T)))
        shift, left = step.eliminate(model.values - state.predicted, nuisance)
        weighted = columns.T * noise.precisions
        covariance = np.linalg.inv(weighted @ reduced + np.diag(prior))
        change = covariance @ (weighted @ left - prior * (coordinates - mean))
        leverages = step.leverages + noise.precisions * ((reduced @ covariance) * reduced).sum(
            axis=1
        )
        length, start = (
            min(1.0, LONGEST_STEP / max(np.abs(change).max(), 1e-300)),
            cost(state, coordinates, nuisance),
        )
        trial = coordinates, nuisance
        for _ in range(HALVINGS):
            trial = coordinates + length * change, nuisance + shift - length * shifts @ change
            state = forward.solve(_everywhere(forward, trial[0]), trial[1])
            if cost(state, *trial) <= start * (1 + 1e-9):
                break
            length /= 2
        coordinates, nuisance = trial
        report(coordinates, reached := cost(state, *trial))
        residuals, before, gain = model.values - state.predicted, noise, start - reached
        close = close or (iteration > 0 and gain < ROUGH_GAIN * start)
        noise = (
            noise_model.fitted(residuals, leverages.clip(0, 1), noise)
            if close
            else noise_model.rough(residuals)
        )
        steady = close and abs(np.mean(np.log(noise.variances / before.variances))) < 0.1
        if converged := gain < tolerance * start or (steady and gain < LEAST_GAIN):
            break
    return UniformFit(
        coordinates, nuisance, covariance, state, noise, leverages.clip(0, 1), bool(converged)
    )


def best_uniform(
    model: Model, noise_model: NoiseModel, structure: Structure
) -> tuple[UniformFit, Array]:
    """A fit that is good enough to compare with or to start from, and its tensor."""
    forward = LogModel(model, LogTensor(model.mesh.dim, structure))
    start = np.zeros(forward.log_tensor.size)
    start[0] = typical_size(forward, noise_model)
    fit = fit_uniform(forward, noise_model, start, tolerance=0.03)
    return fit, forward.log_tensor.tensors(fit.coordinates[None])[0]
