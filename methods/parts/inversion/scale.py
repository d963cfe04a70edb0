"""The scale of the tensor, where the readings do not simply go as its inverse."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.optimize import minimize_scalar

from ....problems.support.errors import InputError
from ....problems.survey.readings import Readings
from ....problems.tensors import Array
from ..forward.interface import ForwardSolver, Linearisation
from ..forward.linear_step import LinearStep
from .noise import NoiseModel, spreads_of

NO_SCALE = (
    "nothing fixes the scale of the tensor: give a source, a well, a flux, a current or known "
    "values"
)
NO_VOLTAGE = "nothing fixes the scale of the tensor: give a [[known]] value, or read a voltage"
LEAST_POWER = 0.01
"""Readings that go with a lower power of the conductivity tell its scale no better than rounding
does."""
MOST_ROUNDS = 8
"""Each costs two solves. One is exact unless convection mixes the powers."""
FLUX_SPREAD = 10.0
"""More would weaken a prior that already says next to nothing, and less could bias the flux."""
LOG_BIOT_NUMBERS = np.arange(-12, 8, 1.0)
"""Those that a search starts from. Each costs a solve, and wider gaps could hide the minimum."""


def predicted_at_size(forward: ForwardSolver, size: float) -> Array:
    """The data of an isotropic conductivity whose logarithm is ``size``."""
    forward.robin.unit = float(np.exp(size))
    unit = np.exp(size) * np.eye(forward.observations.dim)
    return forward.predict(np.tile(unit, (len(forward.points), 1, 1)))


def size_by_powers(predict: Callable[[float], Array], readings: Readings) -> float:
    """The logarithm of the conductivity at which each series of readings has its measured size.

    A current under a held potential goes as the conductivity, and a voltage under a given current
    as its inverse. Two predictions show each series' power. ``predict`` takes such a logarithm.
    """
    first = np.unique(readings.series, return_index=True)[1]

    def sizes(values: Array) -> Array:
        return np.log(spreads_of(replace(readings, value=values[: len(readings)]))[first])

    size = 0.0
    measured = sizes(readings.value)
    for _ in range(MOST_ROUNDS):
        powers = sizes(predict(size + 1)) - (predicted := sizes(predict(size)))
        if np.abs(powers).max() < LEAST_POWER:
            raise InputError(NO_VOLTAGE if readings.uses("tensor").any() else NO_SCALE)
        step = np.quantile(
            (measured - predicted) / np.where(powers, powers, 1),
            0.5,
            weights=powers**2,
            method="inverted_cdf",
        )
        size += float(np.clip(step, -25, 25))
        if abs(step) < 0.2:
            break
    return size


def _flux_columns(at: Linearisation, precisions: Array) -> Array:
    """``(data, fluxes)``: the derivatives in the unknown fluxes, beyond what offsets absorb."""
    step = LinearStep(at, precisions)
    columns = at.robin_columns()[at.forward.robin.fluxes]
    return np.column_stack([step.eliminate(column)[1] for column in columns])


def _least_squares(columns: Array, targets: Array, precisions: Array) -> Array:
    roots = np.sqrt(precisions)
    return np.linalg.lstsq(roots[:, None] * columns, roots * targets)[0]


def beyond_fluxes(at: Linearisation, vector: Array, precisions: Array) -> Array:
    """The part of a change in the data that no change in unknown fluxes can make."""
    if not at.forward.robin.fluxes.any():
        return vector
    columns = _flux_columns(at, precisions)
    return vector - columns @ _least_squares(columns, vector, precisions)


def _best_log_biot_number(misfit: Callable[[float], float]) -> float:
    rough = min(LOG_BIOT_NUMBERS, key=misfit)
    found: Any = minimize_scalar(misfit, bounds=(rough - 1, rough + 1), options={"xatol": 1e-3})
    return float(found.x)


def start_fluxes(
    forward: ForwardSolver, noise_model: NoiseModel, size: float, is_free: bool
) -> float:
    """Centre the prior of unknown fluxes on those that fit best, and return the size to start from.

    Fluxes can match the level of the potentials at any Biot number, which leaves a long, curved
    valley to Gauss-Newton. So that number is searched for: through unknown transfers if there are
    any, and else through the size, provided it ``is_free``.
    """
    robin = forward.robin
    precisions = noise_model.prior_precisions()

    def residuals(size: float) -> Array:
        left = forward.data.value - predicted_at_size(forward, size)
        return LinearStep(forward.latest, precisions).eliminate(left)[1]

    def misfit(size: float) -> float:
        left = residuals(size)
        return float(precisions @ beyond_fluxes(forward.latest, left, precisions) ** 2)

    def misfit_at_transfers(shift: float) -> float:
        robin.scale_transfers(np.exp(shift))
        found = misfit(size)
        robin.scale_transfers(np.exp(-shift))
        return found

    if (robin.is_unknown & ~robin.is_flux).any():
        robin.scale_transfers(np.exp(_best_log_biot_number(misfit_at_transfers)))
    elif is_free:
        size -= _best_log_biot_number(lambda shift: misfit(size - shift))
    left = residuals(size)
    columns = _flux_columns(forward.latest, precisions)
    best = _least_squares(columns, left, precisions)
    effects = np.sqrt(np.mean((columns / noise_model.spreads[:, None]) ** 2, axis=0))
    noticeable = 1 / np.where(effects > 0, effects, 1)
    robin.centre_fluxes(best, FLUX_SPREAD * np.hypot(best, noticeable))
    return size
