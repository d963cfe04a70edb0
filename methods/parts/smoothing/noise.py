"""A noise estimate that a few jumps in the data do not disturb."""

from typing import Any

import numpy as np
from scipy.spatial import KDTree
from scipy.special import chdtri

from ....problems.geometry.interpolation import monomials, powers_up_to
from ....problems.survey.point_table import PointTable
from ....problems.tensors import Array

PATCHES = 300
"""The noise is a median over so many. More would steady it, and cost time."""


def local_noise(points: Array, values: Array) -> float:
    """The standard deviation of white noise on ``values``, ``(points,)`` or ``(points, parts)``.

    It is the median misfit of cubics on small patches. Infinite if the points are too few.
    """
    values = values.reshape(len(points), -1)
    values = values[:, np.isfinite(values).any(axis=0)]
    known = np.isfinite(values).all(axis=1)
    points = points[known]
    values = values[known]
    powers = powers_up_to(3, points.shape[1])
    size = 2 * len(powers)
    if len(points) < size or not values.size:
        return np.inf
    centres = points[:: max(len(points) // PATCHES, 1)]
    found: Any = KDTree(points).query(centres, k=size)
    distances, patches = found
    local = (points[patches] - centres[:, None]) / np.maximum(distances[:, -1:, None], 1e-300)
    span = np.linalg.qr(monomials(local, powers))[0]
    misfit = values[patches] - span @ (span.swapaxes(1, 2) @ values[patches])
    typical = chdtri((size - len(powers)) * values.shape[1], 0.5)
    return float(np.sqrt(np.median((misfit**2).sum(axis=(1, 2))) / typical))


def noise_level(data: PointTable) -> float:
    """The noise as the benchmark states it, relative to the largest gradient component.

    For potentials it is relative to the largest swing. NaN if the points are too few to tell.
    """
    levels = []
    for k in range(data.excitations):
        values = data.gradient[:, k]
        if np.isnan(values).all():
            values = (data.potential[:, k] - np.nanmean(data.potential[:, k]))[:, None]
        noise = local_noise(data.points, values)
        if np.isfinite(noise):
            levels.append(noise / max(_peak(data.points, values, noise), noise, 1e-300))
    return float(np.mean(levels)) if levels else np.nan


def _peak(points: Array, values: Array, noise: float) -> float:
    """The largest true value. The largest measured one overshoots it; local means fall short."""
    sizes = np.nan_to_num(np.abs(values))
    part = sizes[:, sizes.max(axis=0).argmax()]
    found: Any = KDTree(points[part > 0]).query(points[np.argsort(part)[-50:]], k=20)
    local = np.append(part[part > 0], 0)[found[1]].mean(axis=1)
    return float(max(local.max(), part.max() - 4 * noise))
