"""Noise on measured boundary values: how large it is, and the smooth values beneath it.

A flux is fitted as ``n . F`` for a polynomial vector field ``F``. That suits any shape of body,
and lets the flux jump at a corner as the normal does. Stated drives count as exact.
"""

from dataclasses import dataclass

import numpy as np

from ....problems.geometry.point_cloud import PointCloud
from ....problems.survey.point_table import PointTable
from ....problems.tensors import Array, pack, unpack
from ..spectral import evidence
from ..spectral.chebyshev import ChebyshevBasis
from ..spectral.priors import common_features, make_prior
from ..spectral.regression import LEAST_EVIDENCE_GAIN
from .noise import local_noise

DEGREES = {2: (3, 6, 12, 20), 3: (2, 4, 7, 10)}
EXACT = 1e-3
"""Values with less noise than this share of their root mean square are taken as they are."""
COARSENING = 1.6
"""Noise looks the same in every other row. What grows by this factor there is fine detail."""
LEAST_ROWS = {2: 60, 3: 300}
"""In fewer rows, noise cannot be told from detail."""
UNRESOLVED = 2.0
"""A fit that leaves this many times the local noise has missed a feature, such as an electrode."""
MOST_ROWS = 20_000
"""More boundary rows than this average their own noise away, and are not fitted."""
LOOSE_DEGREE = {2: 16, 3: 5}
LOOSE_VARIANCE = 0.1
"""The loose fit's prior on the coefficient with degrees ``j`` is this over ``(1 + |j|)^2``."""


@dataclass(frozen=True)
class Noisy:
    noise: float
    """The standard deviation of one value."""
    smooth: Array | None = None
    """``(boundary points,)``; None if no smooth field fits."""
    loose: Array | None = None
    """Columns ``(boundary points, 1 + modes)`` of a fit that assumes next to nothing.

    The truth is the first, plus the others with normal weights. A method that fits those weights
    can restore detail that `smooth` has lost.
    """


def noisy_flux(data: PointTable, k: int) -> Noisy | None:
    """None if the fluxes of excitation ``k`` are exact."""
    return None if data.exact_drives else _noisy(data.body, data.flux[:, k], data.normals)


def smooth_flux(data: PointTable, k: int) -> tuple[Array, float]:
    """The fluxes, and the squared error that may be left in them."""
    noisy = noisy_flux(data, k)
    if noisy is None or noisy.smooth is None or noisy.loose is None:
        return data.flux[:, k], 0.0
    return noisy.smooth, float(np.nanmean(np.sum(noisy.loose[:, 1:] ** 2, axis=1)))


def smooth_boundary_potential(data: PointTable, k: int) -> Array:
    values = data.boundary_potential[:, k]
    return values if data.exact_drives else _smooth_scalar(data.body, values)[0]


def smooth_boundary_tensor(data: PointTable) -> tuple[Array | None, float]:
    """The known tensor, and the deviation of the noise on its entries."""
    if data.boundary_tensor is None or data.exact_drives:
        return data.boundary_tensor, 0.0
    entries, noises = zip(*(_smooth_scalar(data.body, e) for e in pack(data.boundary_tensor).T))
    return unpack(np.column_stack(entries)), float(np.mean(noises))


def denoised(wall: PointCloud, flux: Array, potential: Array) -> tuple[Array, Array]:
    """The `Denoiser` of forward solves, which fit the errors of the fluxes as further unknowns."""
    noisy = _noisy(wall, flux, wall.normals)
    columns = flux[:, None] if noisy is None or noisy.loose is None else noisy.loose
    return columns, _smooth_scalar(wall, potential)[0]


def _smooth_scalar(wall: PointCloud, values: Array) -> tuple[Array, float]:
    level = np.nanmean(values) if np.isfinite(values).any() else 0.0
    if (noisy := _noisy(wall, values - level, np.ones((len(values), 1)))) is None:
        return values, 0.0
    return values if noisy.smooth is None else noisy.smooth + level, noisy.noise


def _noisy(wall: PointCloud, values: Array, factors: Array) -> Noisy | None:
    """Fit ``values`` by the columns of ``factors``, each times a polynomial."""
    known = np.isfinite(values)
    if not values[known].any():
        return None
    size = float(np.sqrt(np.mean(values[known] ** 2)))
    # Moved along their normals, the two sides of a corner share no patch.
    apart = wall.points + wall.bounds.sides.max() * wall.normals
    local = local_noise(apart, values / size)
    if not EXACT < local < np.inf or known.sum() < LEAST_ROWS[wall.dim]:
        return None
    if local_noise(apart[known][::2], values[known][::2] / size) > COARSENING * local:
        return None
    if known.sum() > MOST_ROWS:
        return Noisy(size * local)
    design, fit = _fit(wall, known, values[known] / size, factors[known])
    fitted = float(np.sqrt(fit.noise[0]))
    if fitted < EXACT:
        return None
    if fitted > UNRESOLVED * local:
        return Noisy(size * local)
    smooth = np.full(len(known), np.nan)
    loose = _loose(wall, known, factors[known], values[known] / size - design @ fit.mean, fitted)
    smooth[known] = design @ fit.mean
    columns = np.full((len(known), loose.shape[1]), np.nan)
    columns[known] = loose
    columns[:, 0] += smooth
    return Noisy(size * fitted, size * smooth, size * columns)


def _design(wall: PointCloud, known: Array, factors: Array, degree: int) -> tuple[Array, Array]:
    """The matrix, and the degrees of each of its columns."""
    basis = ChebyshevBasis(wall.bounds, degree, 1.0)
    design = factors[:, :, None] * basis.design(wall.points[known])[:, None]
    return design.reshape(len(factors), -1), np.tile(basis.degrees, (factors.shape[1], 1))


def _loose(wall: PointCloud, known: Array, factors: Array, left: Array, noise: float) -> Array:
    """The posterior mean of what smoothing has ``left``, and then the modes of its error."""
    design, degrees = _design(wall, known, factors, LOOSE_DEGREE[wall.dim])
    shapes, sizes, _ = np.linalg.svd(
        design * LOOSE_VARIANCE**0.5 / (1 + degrees.sum(axis=1)), False
    )
    shares = sizes**2 / (sizes**2 + noise**2)
    shapes = shapes[:, shares > 0.01]
    shares = shares[shares > 0.01]
    return np.column_stack([shapes @ (shares * (left @ shapes)), shapes * noise * shares**0.5])


def _fit(
    wall: PointCloud, known: Array, values: Array, factors: Array
) -> tuple[Array, evidence.CoefficientPosterior]:
    """The design matrix and the posterior, at the degree that the evidence picks."""
    best = None
    for degree in DEGREES[wall.dim]:
        design, degrees = _design(wall, known, factors, degree)

        def misfit(coefficients: Array, design: Array = design) -> tuple[float, Array]:
            gap = values - design @ coefficients
            return float(gap @ gap), design.T @ gap

        fit = evidence.fit(
            [evidence.Data(design.T @ design, len(values), misfit)],
            make_prior(degrees, common_features(degrees)),
            theta=None if best is None else best[1].theta,
            noise=np.array([1e-2]) if best is None else best[1].noise,
        )
        gain = np.inf if best is None else best[1].cost - fit.cost
        best = (design, fit) if gain > 0 else best
        if gain < LEAST_EVIDENCE_GAIN:
            break
    assert best is not None
    return best
