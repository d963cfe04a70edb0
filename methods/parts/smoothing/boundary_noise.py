"""Noise on measured boundary values: how large it is, and the smooth values beneath it.

A flux is fitted as ``n . F`` for a polynomial vector field ``F``. That suits any shape of body,
and lets the flux jump at a corner as the normal does. Stated drives count as exact.
"""

from dataclasses import dataclass
from functools import lru_cache
from typing import Literal

import numpy as np

from ....problems.geometry.point_cloud import PointCloud
from ....problems.survey.point_table import PointTable
from ....problems.tensors import Array, entry_pairs, pack, unpack
from ..spectral import evidence
from ..spectral.chebyshev import ChebyshevBasis
from ..spectral.priors import common_features, make_prior
from ..spectral.regression import LEAST_EVIDENCE_GAIN
from .few_rows import agreed_noise, misfit_to_gradients, scatter_on_wall
from .noise import local_noise

Quantity = Literal["flux", "potential", "tensor"]
DEGREES = {2: (3, 6, 12, 20), 3: (2, 4, 7, 10)}
EXACT = 1e-3
"""Values with less noise than this share of their root mean square are taken as they are."""
COARSENING = 1.6
"""Noise looks the same in every other row. What grows by this factor there is fine detail."""
LOCAL_FROM = {2: 60, 3: 300}
LOCAL_ALONE_FROM = {2: 300, 3: 1200}
"""Local cubics can show noise from so many rows, and can rule it out from so many."""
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
    return _noisy(data, "flux", k)


def smooth_flux(data: PointTable, k: int) -> tuple[Array, float]:
    """The fluxes, and the squared error that may be left in them."""
    noisy = noisy_flux(data, k)
    if noisy is None or noisy.smooth is None or noisy.loose is None:
        return data.flux[:, k], 0.0
    return noisy.smooth, float(np.nanmean(np.sum(noisy.loose[:, 1:] ** 2, axis=1)))


def smooth_boundary_potential(data: PointTable, k: int) -> Array:
    return _smooth_scalar(data, "potential", k)[0]


def smooth_boundary_tensor(data: PointTable) -> tuple[Array | None, float]:
    """The known tensor, and the deviation of the noise on its entries."""
    if data.boundary_tensor is None or data.exact_drives:
        return data.boundary_tensor, 0.0
    count = len(entry_pairs(data.dim))
    entries, noises = zip(*(_smooth_scalar(data, "tensor", entry) for entry in range(count)))
    return unpack(np.column_stack(entries)), float(np.mean(noises))


def denoised(data: PointTable, k: int) -> tuple[Array, Array]:
    """The `Denoiser` of forward solves, which fit the errors of the fluxes as further unknowns."""
    noisy = noisy_flux(data, k)
    columns = data.flux[:, [k]] if noisy is None or noisy.loose is None else noisy.loose
    return columns, smooth_boundary_potential(data, k)


def _series(data: PointTable, quantity: Quantity) -> tuple[Array, Array, Array]:
    """The values ``(rows, series)``, the level of each series, and the factors of its fit."""
    if quantity == "flux":
        return data.flux, np.zeros(data.excitations), data.normals
    values = data.boundary_potential
    if quantity == "tensor":
        assert data.boundary_tensor is not None
        values = pack(data.boundary_tensor)
    levels = [np.nanmean(series) if np.isfinite(series).any() else 0.0 for series in values.T]
    return values, np.array(levels), np.ones((len(values), 1))


def _smooth_scalar(data: PointTable, quantity: Quantity, k: int) -> tuple[Array, float]:
    values, levels, _ = _series(data, quantity)
    if (noisy := _noisy(data, quantity, k)) is None:
        return values[:, k], 0.0
    return values[:, k] if noisy.smooth is None else noisy.smooth + levels[k], noisy.noise


@lru_cache(maxsize=3)
def _noise_on_few_rows(data: PointTable, quantity: Quantity) -> Array:
    """``(series,)``, as shares of their sizes. Those on the same rows are judged together."""
    values, levels, factors = _series(data, quantity)
    values = values - levels
    noises = np.zeros(len(levels))
    alike: dict[bytes, list[int]] = {}
    for k in np.flatnonzero(np.nan_to_num(values).any(axis=0)).tolist():
        alike.setdefault(np.isfinite(values[:, k]).tobytes(), []).append(k)
    for series in map(np.array, alike.values()):
        bounds = [scatter_on_wall(data.body, values[:, series], factors)]
        if quantity == "flux" and bounds[0].noise.max() > EXACT:
            bounds.append(misfit_to_gradients(data, series))
        noises[series] = agreed_noise(*bounds)
    return noises


def _noisy(data: PointTable, quantity: Quantity, k: int) -> Noisy | None:
    """Fit one series, less its level, by its factors, each times a polynomial."""
    wall = data.body
    values, levels, factors = _series(data, quantity)
    values = values[:, k] - levels[k]
    known = np.isfinite(values)
    if data.exact_drives or not values[known].any():
        return None
    size = float(np.sqrt(np.mean(values[known] ** 2)))
    # Moved along their normals, the two sides of a corner share no patch.
    apart = wall.points + wall.bounds.sides.max() * wall.normals
    local = local_noise(apart, values / size)
    if local <= EXACT:
        return None
    coarser = local_noise(apart[known][::2], values[known][::2] / size)
    least = 0.0
    if known.sum() < LOCAL_FROM[wall.dim] or coarser > COARSENING * local:
        is_few = known.sum() < LOCAL_ALONE_FROM[wall.dim]
        if not is_few or (local := float(_noise_on_few_rows(data, quantity)[k])) <= EXACT:
            return None
        least = local  # or a polynomial could pass through so few rows
    if known.sum() > MOST_ROWS:
        return Noisy(size * local)
    design, fit = _fit(wall, known, values[known] / size, factors[known], least)
    fitted = float(np.sqrt(fit.noise[0]))
    if fitted < EXACT:
        return None
    is_resolved = fitted <= UNRESOLVED * local
    if not is_resolved and not least:
        return Noisy(size * local)
    noise = fitted if is_resolved else local
    smooth = values / size  # few rows that defeat the fit keep their values, and still may err
    if is_resolved:
        smooth[known] = design @ fit.mean
    loose = _loose(wall, known, factors[known], (values / size - smooth)[known], noise)
    columns = np.full((len(known), loose.shape[1]), np.nan)
    columns[known] = loose
    columns[:, 0] += smooth
    return Noisy(size * noise, size * smooth, size * columns)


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
    wall: PointCloud, known: Array, values: Array, factors: Array, least_noise: float
) -> tuple[Array, evidence.CoefficientPosterior]:
    """The design matrix and the posterior, at the degree that the evidence picks."""
    best = None
    floor = max(least_noise**2, evidence.NOISE_FLOOR)
    for degree in DEGREES[wall.dim]:
        design, degrees = _design(wall, known, factors, degree)

        def misfit(coefficients: Array, design: Array = design) -> tuple[float, Array]:
            gap = values - design @ coefficients
            return float(gap @ gap), design.T @ gap

        fit = evidence.fit(
            [evidence.Data(design.T @ design, len(values), misfit, floor)],
            make_prior(degrees, common_features(degrees)),
            theta=None if best is None else best[1].theta,
            noise=np.array([max(1e-2, floor)]) if best is None else best[1].noise,
        )
        gain = np.inf if best is None else best[1].cost - fit.cost
        best = (design, fit) if gain > 0 else best
        if gain < LEAST_EVIDENCE_GAIN:
            break
    assert best is not None
    return best
