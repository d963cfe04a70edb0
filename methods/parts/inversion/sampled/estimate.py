"""A fit on a grid as a result: its field between the cells, and error bars from posterior draws."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .....problems.geometry.grid import Grid
from .....problems.tensors import Array
from ...forward.grid.level import Level
from ...priors.grid.prior import GridPrior, smoothed
from ..estimate import Estimate

CUBIC_CELLS = 300_000
"""Smooth fields on grids up to this size are interpolated by cubics."""
POOLED = 40.0
"""Variances are means over the draws, and over a region in which these have so many directions."""
WIDENING = 2.0
"""A draw is solved for only roughly, and so lacks much of a tensor's directions that are hardly
seen. This factor on their error bars was set by trial on the families of images."""


@dataclass(frozen=True)
class VoxelInterpolation:
    grid: Grid
    taps: int
    level: Level

    @property
    def centroids(self) -> Array:
        """Of the cells in the body."""
        return self.level.grid.centroids[self.level.inside.ravel()]

    def interpolation(self, points: Array) -> Any:
        return self.grid.interpolation(points, self.taps)


def by_cell(fields: Array, dim: int) -> Array:
    """``(cells, ...)`` from ``(..., *cells)``."""
    return np.ascontiguousarray(np.moveaxis(fields.reshape(*fields.shape[:-dim], -1), -1, 0))


def uniform_estimate(level: Level, coordinates: Array, covariance: Array) -> Estimate:
    one = Grid(level.grid.corner, level.grid.edges * level.grid.shape, (1,) * level.grid.dim)
    cells = VoxelInterpolation(one, 1, level)
    return Estimate(cells, level.map, coordinates[None], covariance[None], 0 * covariance[None])


def plain_estimate(level: Level, coordinates: Array, is_smooth: bool) -> Estimate:
    """The field ``(coordinates, *cells)`` without error bars."""
    grid = level.grid
    fields = coordinates.copy()
    is_cubic = is_smooth and grid.size <= CUBIC_CELLS
    for axis in range(1, 1 + grid.dim * is_cubic):  # from the cells' means to their centres
        lines = np.moveaxis(fields, axis, 0)
        lines[1:-1] -= np.diff(lines, 2, axis=0) / 24
    none = np.broadcast_to(np.float32(0), (grid.size, len(fields), len(fields)))
    cells = VoxelInterpolation(grid, 4 if is_cubic else 2, level)
    return Estimate(cells, level.map, by_cell(fields, grid.dim), none, none)


def estimate_from_draws(
    level: Level, prior: GridPrior, coordinates: Array, draws: list[Array], effective_dof: float
) -> Estimate:
    """The variance in each cell is the mean square of the draws in a region about it."""
    grid = level.grid
    size = len(coordinates)
    inside = level.inside.astype("f4")
    products = sum(draw[:, None] * draw * inside for draw in draws) / len(draws)
    cells = POOLED / len(draws) * inside.sum() / max(effective_dof, POOLED)
    width = max(cells ** (1 / grid.dim) / (2 * np.pi**0.5), 1.0)
    means = smoothed(np.concatenate([np.reshape(products, (-1, *grid.shape)), inside[None]]), width)
    after = by_cell((means[:-1] / (means[-1] + 1e-20)).reshape(size, size, *grid.shape), grid.dim)
    before = np.zeros((size, size), "f4")
    varies = level.map.varies
    before[varies, varies] = prior.variances
    return replace(
        plain_estimate(level, coordinates, prior.is_smooth),
        covariances=after,
        variation=np.ascontiguousarray(np.broadcast_to(before, after.shape)),
        extra_covariance=(WIDENING**2 - 1) * after if varies.sum() > 1 else 0.0,
    )
