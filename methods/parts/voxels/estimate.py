"""A fit on a grid as a result: its field between the cells, and error bars from posterior draws."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ....problems.geometry.grid import Grid
from ....problems.tensors import Array
from ..inversion.estimate import Estimate
from .level import Level
from .newton import Descent
from .priors.prior import smoothed

CUBIC_CELLS = 300_000
"""Smooth fields on grids up to this size are interpolated by cubics."""
POOLED = 40.0
"""Variances are means over the draws, and over a region in which these have so many directions."""
WIDENING = 2.0
"""A draw is solved for only roughly, and so lacks much of a tensor's directions that are hardly
seen. This factor on their error bars was set by trial on the families of images."""
EDGE_DOUBT = 0.5
"""A prior with edges is sure of their places, so this share of each step adds to its error bars."""


@dataclass(frozen=True)
class Cells:
    grid: Grid
    taps: int
    level: Level

    @property
    def centroids(self) -> Array:
        """Of the cells in the body."""
        return self.level.grid.centroids[self.level.inside.ravel()]

    def interpolation(self, points: Array) -> Any:
        return self.grid.interpolation(points, self.taps)


def _by_cell(fields: Array, dim: int) -> Array:
    """``(cells, ...)`` from ``(..., *cells)``."""
    return np.ascontiguousarray(np.moveaxis(fields.reshape(*fields.shape[:-dim], -1), -1, 0))


def uniform_estimate(level: Level, coordinates: Array, covariance: Array) -> Estimate:
    one = Grid(level.grid.corner, level.grid.edges * level.grid.shape, (1,) * level.grid.dim)
    cells = Cells(one, 1, level)
    return Estimate(cells, level.map, coordinates[None], covariance[None], 0 * covariance[None])


def plain_estimate(descent: Descent) -> Estimate:
    """Without error bars."""
    level = descent.level
    fields = descent.coordinates.copy()
    grid = descent.level.grid
    is_cubic = descent.prior.is_smooth and grid.size <= CUBIC_CELLS
    for axis in range(1, 1 + grid.dim * is_cubic):  # from the cells' means to their centres
        own = np.moveaxis(fields, axis, 0)
        own[1:-1] -= np.diff(own, 2, axis=0) / 24
    none = np.broadcast_to(np.float32(0), (grid.size, len(fields), len(fields)))
    cells = Cells(grid, 4 if is_cubic else 2, level)
    return Estimate(cells, level.map, _by_cell(fields, grid.dim), none, none)


def estimate_of(descent: Descent, draws: list[Array]) -> Estimate:
    level = descent.level
    grid = descent.level.grid
    size = len(descent.constants)
    inside = level.inside.astype("f4")
    products = sum(draw[:, None] * draw * inside for draw in draws) / len(draws)
    cells = POOLED / len(draws) * inside.sum() / max(descent.determined, POOLED)
    width = max(cells ** (1 / grid.dim) / (2 * np.pi**0.5), 1.0)
    means = smoothed(np.concatenate([np.reshape(products, (-1, *grid.shape)), inside[None]]), width)
    after = _by_cell((means[:-1] / (means[-1] + 1e-20)).reshape(size, size, *grid.shape), grid.dim)
    before = np.zeros((size, size), "f4")
    varies = level.map.varies
    before[varies, varies] = descent.prior.variances
    doubt: Any = (WIDENING**2 - 1) * after if varies.sum() > 1 else 0.0
    if not descent.prior.is_smooth:
        steps = [
            np.gradient(descent.coordinates, axis=-1 - a)
            for a in range(grid.dim)
            if grid.shape[-1 - a] > 1
        ]
        doubt += EDGE_DOUBT**2 * _by_cell(
            np.sum([own[:, None] * own for own in steps], 0), grid.dim
        )
    variation = np.ascontiguousarray(np.broadcast_to(before, after.shape))
    return replace(plain_estimate(descent), covariances=after, variation=variation, doubt=doubt)
