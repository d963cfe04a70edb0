"""The homogeneous tensor that predicts the data best. Every fit of a field starts from it."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from ....problems.support.errors import InputError
from ....problems.tensors import Array
from ..forward.interface import ForwardSolver, Linearisation
from ..forward.linear_step import LinearStep
from ..forward.mesh.forward import Forward
from ..maps.map import Map
from .gauss_newton import HALVINGS
from .noise import Noise, NoiseModel
from .scale import NO_SCALE, beyond_fluxes, predicted_at_size, size_by_powers, start_fluxes

LONGEST_STEP = 1.0
"""In a logarithm. Far from the fit, a longer step can leap into another minimum."""
ROUGH_GAIN = 0.1
"""While steps lower the cost by more than this share, residuals show the model, not the noise."""
LEAST_GAIN = 0.02
"""A step that lowers the cost by less has moved by a seventh of a standard deviation."""
LOOSE = 0.02
"""The share of the prior's precision that counts at first. All of it would hold a few readings
back."""
STEADY = 0.1
"""The noise has settled once a step changes it by less than this share. Less would add steps that
hardly move the fit."""
MOST_STEPS = 40
"""Enough to cross the whole range of sizes, and few enough for a lost fit to end soon."""


@dataclass(frozen=True)
class HomogeneousFit:
    coordinates: Array
    nuisance: Array
    covariance: Array
    """That of the coordinates."""
    shared_deviations: Array
    """Those of the nuisance parameters that all excitations share."""
    predicted: Array
    noise: Noise
    leverages: Array
    converged: bool
    sensitivity: Array
    """``(coordinates, data)``: the derivative of the fitted coordinates in the data."""


@dataclass(frozen=True)
class _Step:
    """A Gauss-Newton step in the coordinates, and then in the shared nuisance parameters."""

    change: Array
    covariance: Array
    nuisance_change: Array
    """What the nuisance parameters do by themselves, whatever share of `change` is taken."""
    nuisance_response: Array
    """How they fall for the whole of `change`."""
    leverages: Array
    sensitivity: Array

    @property
    def decrement(self) -> float:
        """The fall in the cost that the linearisation promises."""
        return float(self.change @ np.linalg.solve(self.covariance, self.change))


def everywhere(forward: ForwardSolver, coordinates: Array) -> tuple[Array, Array]:
    """The arguments of a map for a tensor whose coordinates are the same at every point."""
    return np.tile(coordinates, (len(forward.points), 1)), forward.points


def typical_size(forward: ForwardSolver, tensor_map: Map, noise_model: NoiseModel) -> float:
    """The logarithm of the conductivity that fits best, found from any start.

    The potentials of wells and fluxes go as ``1 / a``, so a step in that lands at once.
    """
    size = _typical_size(forward, tensor_map, noise_model)
    if forward.robin.is_flux.any():
        is_free = not (np.isfinite(forward.known_sizes).any() or tensor_map.known_size)
        size = start_fluxes(forward, noise_model, size, is_free)
    forward.robin.unit = float(np.exp(size))
    return size


def _typical_size(forward: ForwardSolver, tensor_map: Map, noise_model: NoiseModel) -> float:
    if np.isfinite(forward.known_sizes).any():
        return float(np.nanmedian(np.log(forward.known_sizes)))
    if forward.readings.uses("tensor").any() or not isinstance(forward, Forward):
        if tensor_map.known_size:
            return float(np.log(tensor_map.known_size))
        return size_by_powers(partial(predicted_at_size, forward), forward.readings)
    robin = forward.robin
    scaling = np.zeros(forward.nuisance.size)
    # Unknown strengths go with the conductivity, which keeps the potentials in proportion to 1 / a.
    scaling[forward.nuisance.robin] = np.linalg.pinv(robin.spreads) @ (
        robin.is_unknown & ~robin.is_flux
    )
    transfer = robin.known_transfer + max(
        0 if loading.convection is None else loading.convection.sum()
        for loading in forward.loadings
    )
    if not transfer and not any(loading.load.any() for loading in forward.loadings):
        if tensor_map.known_size:
            return float(np.log(tensor_map.known_size))
        raise InputError(NO_SCALE)
    mesh = forward.mesh  # with convection, the start has a Biot number of one
    size = np.log(transfer * np.ptp(mesh.vertices, axis=0).max() / mesh.areas.sum() or 1.0)
    # With convection, an unknown flux follows any size, and `start_fluxes` searches for that.
    for _ in range(0 if transfer and robin.is_flux.any() else MOST_STEPS):
        tensors = np.tile(np.exp(size) * np.eye(mesh.dim), (len(forward.points), 1, 1))
        robin.unit = float(np.exp(size))
        at = forward.linearise(tensors)
        residuals = forward.data.value - at.value
        column = -at.jvp(tensors, scaling)  # the part of the prediction that goes as 1 / a
        precisions = noise_model.prior_precisions()
        factor = 1.0
        for _ in range(3):
            step = LinearStep(at, precisions)
            slope = step.eliminate(column)[1]
            target = step.eliminate(residuals + column)[1]
            slope = beyond_fluxes(at, slope, precisions)  # any fluxes can be fitted at any size
            target = beyond_fluxes(at, target, precisions)
            norm = max(precisions @ (slope * column), 1e-300)
            # ``factor * slope`` should be ``target``. The ratio of their norms is immune to
            # excitations whose signs are wrong, and stands unless regression roughly agrees.
            factor = np.sqrt(
                max(precisions @ target**2, 1e-300) / max(precisions @ slope**2, 1e-300)
            )
            if (fitted := precisions @ (slope * (residuals + column)) / norm) > 0.3 * factor:
                factor = fitted
            precisions = noise_model.rough(target - factor * slope).precisions
        size -= np.clip(np.log(factor), -25, 25)
        if abs(np.log(factor)) < 0.2 or not transfer:
            break
    return float(size)


def _step(
    at: Linearisation,
    derivatives: Array,
    offsets: Array,
    prior: Array,
    nuisance: Array,
    noise: Noise,
) -> _Step:
    """Minimise the linearised cost, with each excitation's own nuisance parameters eliminated.

    With ``P`` the projection that removes what those can explain, and ``J`` the Jacobian, it solves
    ``(J' W P J + prior) change = J' W P residuals - prior offsets``. ``derivatives``: those of the
    tensors in each coordinate. ``offsets``: those of the unknowns from the prior's mean.
    """
    forward = at.forward
    count = len(derivatives)
    fixed_errors = forward.whitened(forward.nuisance.offsets[:, forward.nuisance.fixed_errors])
    columns = np.vstack([*map(at.jvp, derivatives), *at.robin_columns(), fixed_errors.T.toarray()])
    own = LinearStep(at, noise.precisions)
    responses, projected = (np.stack(part, axis=1) for part in zip(*map(own.eliminate, columns)))
    responses[forward.nuisance.robin.start :, count:] -= np.eye(len(columns) - count)
    nuisance_change, residuals = own.eliminate(forward.data.value - at.value, nuisance)
    weighted = columns * noise.precisions
    covariance = np.linalg.inv(weighted @ projected + np.diag(prior))
    change = covariance @ (weighted @ residuals - prior * offsets)
    leverages = own.leverages + noise.precisions * ((projected @ covariance) * projected).sum(1)
    sensitivity = covariance[:count] @ projected.T * noise.precisions
    return _Step(
        change, covariance, nuisance_change, responses @ change, leverages.clip(0, 1), sensitivity
    )


def fit_homogeneous(
    forward: ForwardSolver,
    tensor_map: Map,
    noise_model: NoiseModel,
    mean: Array,
    tolerance: float,
    report: Callable[[Array, float], None] = lambda *_: None,
    start: tuple[Array, Array] | None = None,
) -> HomogeneousFit:
    """Gauss-Newton, until a step gains under ``tolerance`` of the cost.

    ``mean``: that of the prior. ``start``: other coordinates to start from, with nuisance values.
    """
    values = forward.data.value
    count = tensor_map.size
    shared = slice(forward.nuisance.robin.start, forward.nuisance.size)
    fixed = forward.nuisance.fixed_errors
    extra = shared.stop - shared.start
    # While the misfit counts as noise, a few readings would be no match for the whole prior.
    prior = np.append(LOOSE * tensor_map.spreads**-2.0, np.ones(extra))

    def linearise(coordinates: Array, nuisance: Array) -> Linearisation:
        return forward.linearise(tensor_map.tensors(*everywhere(forward, coordinates)), nuisance)

    def cost(predicted: Array, coordinates: Array, nuisance: Array) -> float:
        misfit = noise.precisions @ (values - predicted) ** 2
        misfit += prior[:count] @ (coordinates - mean) ** 2
        return misfit + np.sum(nuisance[~forward.nuisance.is_free] ** 2)

    coordinates, nuisance = (
        (mean.copy(), np.zeros(forward.nuisance.size)) if start is None else start
    )
    at = linearise(coordinates, nuisance)
    left = LinearStep(at, noise_model.prior_precisions()).eliminate(values - at.value)[1]
    noise = noise_model.rough(left)
    is_close = converged = False
    step = None
    for iteration in range(MOST_STEPS):
        derivatives = tensor_map.derivatives(*everywhere(forward, coordinates)).swapaxes(0, 1)
        offsets = np.append(coordinates - mean, nuisance[shared])
        step = _step(at, derivatives, offsets, prior, nuisance, noise)
        change = step.change[:count]
        strengths = forward.robin.spreads @ step.change[count : count + forward.robin.size]
        strengths = strengths[~forward.robin.is_flux]
        length = min(1.0, LONGEST_STEP / np.abs([*change, *strengths / 2, 1e-300]).max())
        if is_close and step.decrement < LEAST_GAIN and not step.nuisance_change.any():
            length = 0.0  # which spares a factorisation
        begun = cost(at.value, coordinates, nuisance)
        trial = (coordinates, nuisance)
        for _ in range(HALVINGS if length else 0):
            moved = nuisance + step.nuisance_change - length * step.nuisance_response
            trial = (coordinates + length * change, moved)
            at = linearise(*trial)
            if cost(at.value, *trial) <= begun * (1 + 1e-9):
                break
            length /= 2
        coordinates = trial[0]
        nuisance = trial[1].copy()
        reached = cost(at.value, *trial)
        report(coordinates, reached)
        gain = begun - reached

        # Only near the minimum do the residuals show the noise, and does the whole prior count.
        was_close = is_close
        is_close = is_close or (iteration > 0 and gain < ROUGH_GAIN * begun)
        prior[:count] = tensor_map.spreads**-2.0 * (1 if is_close else LOOSE)
        residuals = values - at.value
        before = noise
        growth = 1.0
        if is_close:
            noise = noise_model.fitted(residuals, step.leverages, noise)
        else:
            noise = noise_model.rough(residuals)
        if is_close and fixed.start < fixed.stop:
            effective_dof = np.sum(1 - step.covariance.diagonal()[count + forward.robin.size :])
            growth = forward.nuisance.rescale_fixed_errors(nuisance[fixed], effective_dof)
            nuisance[fixed] /= growth
        drift = abs(np.mean(np.log(noise.variances / before.variances)))
        is_steady = was_close and growth < 1 + STEADY and drift < STEADY
        if tolerance and gain < tolerance * begun:
            converged = True
            break
        if is_steady and gain < LEAST_GAIN:
            converged = step.decrement < 1  # else the search along the step has failed
            break
    assert step is not None
    return HomogeneousFit(
        coordinates,
        nuisance,
        step.covariance[:count, :count],
        np.sqrt(step.covariance.diagonal()[count:]),
        at.value,
        noise,
        step.leverages,
        converged,
        step.sensitivity,
    )
