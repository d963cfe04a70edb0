"""Presmoothing: one smooth potential through all measurements of an excitation.

Noise in ``grad z`` sits in the regressor of ``sigma = A grad z``, where least squares answers it
by shrinking A. Replacing the measurements by the fitted gradient removes that bias.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from ....problems.survey.point_table import PointTable
from ....problems.tensors import Array
from ..spectral.regression import Degrees, Samples, Smoother, SmoothField
from .boundary_noise import smooth_boundary_potential, smooth_boundary_tensor, smooth_flux
from .detail import Detail
from .noise import local_noise

NOISE_FREE = 1e-4
"""Scaled gradients with less noise than this are better than any fit to them."""
NEIGHBOURS = 10
"""More give a steadier local mean, and blur it over a wider region."""
POTENTIAL_DEGREES: dict[int, Degrees] = {2: ((6, 12, 18, 28, 42), 2.0), 3: ((4, 7, 11, 15), 2.0)}
"""A potential must hold every product that the tensor's densest basis does."""


@dataclass(frozen=True)
class Smoothed:
    data: PointTable
    mode_variance: float
    """The squared error left in the gradients, for each coefficient that the fit determined."""
    gradient_variance: float
    """The whole of that squared error."""
    flux_variance: float
    """The squared error left in the boundary fluxes; zero if they were exact."""
    detail: Detail | None
    """That of the first excitation, unless it was exact and so needed no fit."""


def measurements(data: PointTable, k: int) -> list[Samples]:
    """The groups of measurements of excitation ``k``, the main one first."""
    everywhere = np.concatenate([data.points, data.boundary_points])
    groups = [
        Samples(everywhere, np.concatenate([data.gradient[:, k], data.boundary_gradient[:, k]])),
        Samples(data.points, data.potential[:, k]),
        Samples(data.boundary_points, data.boundary_potential[:, k]),
    ]
    return [group for group in groups if np.isfinite(group.values).any()]


def fit_potentials(data: PointTable) -> list[SmoothField]:
    smoother = Smoother(data.domain, POTENTIAL_DEGREES)
    return [smoother.fit(measurements(data, k)) for k in range(data.excitations)]


def presmooth(data: PointTable) -> Smoothed:
    """Gradients, with less noise, wherever a gradient or a potential was measured.

    Boundary values are replaced only if they are noisy too.
    """
    smoother = Smoother(data.domain)
    points = np.concatenate([data.points, data.boundary_points])
    split = len(data.points)
    gradient = np.concatenate([data.gradient, data.boundary_gradient])
    has_potential = np.isfinite(np.concatenate([data.potential, data.boundary_potential]))
    errors = []
    first_detail = None
    for k in range(data.excitations):
        groups = measurements(data, k)
        raw = gradient[:, k]
        noise = local_noise(groups[0].points, groups[0].values)
        wanted = np.isfinite(raw).any(axis=1) | has_potential[:, k]
        complete = np.isfinite(raw[wanted]).all()
        if noise < NOISE_FREE and complete:
            errors.append((0.0, 0.0))
        else:
            field = smoother.fit(groups)
            first_detail = first_detail if k else Detail.of(field, groups[0])
            noise = min(noise, float(np.sqrt(field.posterior.noise[0])))
            fitted = field.gradient(points[wanted])
            detail = _unresolved(points[wanted], raw[wanted] - fitted, noise)
            gradient[wanted, k] = fitted + detail
            modes = max(field.posterior.effective_dof.sum(), 1.0)
            error = _gradient_error(field, points[wanted]) ** 2
            errors.append((error / modes, error))
    fluxes, flux_variances = zip(*(smooth_flux(data, k) for k in range(data.excitations)))
    potentials = [smooth_boundary_potential(data, k) for k in range(data.excitations)]
    smoothed = replace(
        data,
        gradient=gradient[:split],
        boundary_gradient=gradient[split:],
        flux=np.column_stack(fluxes),
        boundary_potential=np.column_stack(potentials),
        boundary_tensor=smooth_boundary_tensor(data)[0],
    )
    mode_variance, gradient_variance = np.mean(errors, axis=0).tolist()
    flux_variance = float(np.mean(flux_variances))
    return Smoothed(smoothed, mode_variance, gradient_variance, flux_variance, first_detail)


def detail_of(data: PointTable) -> Detail:
    """That of the first excitation, for scaled data that `presmooth` has not fitted."""
    groups = measurements(data, 0)
    return Detail.of(Smoother(data.domain).fit(groups), groups[0])


def _unresolved(points: Array, misfit: Array, noise: float) -> Array:
    """The misfit where it stands well above the noise, as it does along a jump (Lee's filter)."""
    known = np.isfinite(misfit).all(axis=1)
    detail = np.zeros_like(misfit)
    if known.sum() > NEIGHBOURS:
        found: Any = KDTree(points[known]).query(points[known], k=NEIGHBOURS)
        power = (misfit[known] ** 2).mean(axis=1)[found[1]].mean(axis=1)
        stands_out = power > 3 * noise**2
        if stands_out.mean() > 2e-3:  # noise alone does so a hundred times less often
            share = np.where(stands_out, 1 - noise**2 / np.maximum(power, 1e-300), 0.0)
            detail[known] = share[:, None] * misfit[known]
    return detail


def _gradient_error(field: SmoothField, points: Array) -> float:
    """The root mean square of the posterior's spread in the gradient."""
    design = field.basis.design(points[:: max(len(points) // 200, 1)])
    posterior = field.posterior
    spreads = [(design @ d)[:, posterior.active] @ posterior.root for d in field.basis.derivatives]
    return float(np.sqrt(np.sum(np.square(spreads)) / len(design)))
