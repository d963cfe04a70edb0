"""Grids of voxels in any frame, and the body that some of their voxels make."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ..support.capacity import require_memory
from ..tensors import Array
from .box import Box, product_grid
from .refinement import bisect
from .simplices import Mesh, kuhn_cells

ON_LATTICE = 0.02
"""Coordinates are rounded in files, so a centre may miss its place by this share of a voxel."""
BYTES_A_FACE = 8000
"""What it takes to mesh a mask, for each face of a voxel on its surface."""
COARSE_CELLS = 8
"""A mask's mesh starts with about so many cells along its longest side."""


@dataclass(frozen=True, eq=False)
class Grid:
    corner: Array
    """The outer corner of the first cell."""
    edges: Array
    """``(dim, dim)``: its columns are those of a cell."""
    shape: tuple[int, ...]

    @classmethod
    def covering(cls, box: Box, centre: Array, edges: Array) -> "Grid":
        """The cells about a box, of the lattice that has one cell at ``centre``."""
        corners = product_grid([np.array(ends) for ends in zip(box.lower, box.upper)])
        places = np.linalg.solve(edges, (corners - centre).T) + 0.5
        first = np.floor(places.min(axis=1) + ON_LATTICE)
        counts = np.maximum(np.ceil(places.max(axis=1) - ON_LATTICE) - first, 1)
        return cls(centre + edges @ (first - 0.5), edges, tuple(map(int, counts)))

    @property
    def dim(self) -> int:
        return len(self.shape)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def spacings(self) -> Array:
        return np.linalg.norm(self.edges, axis=0)

    @property
    def cell_volume(self) -> float:
        return float(abs(np.linalg.det(self.edges)))

    @property
    def centroids(self) -> Array:
        """``(cells, dim)``, the last axis varying fastest."""
        return self.places(product_grid([np.arange(count) + 0.5 for count in self.shape]))

    def places(self, indices: Array) -> Array:
        return self.corner + indices @ self.edges.T

    def indices(self, points: Array) -> Array:
        """In cells from the corner, so that centres lie at halves."""
        return (points - self.corner) @ np.linalg.inv(self.edges).T

    def scaled(self, factor: float) -> "Grid":
        """With cells that are ``factor`` times as long, over at least the same region."""
        shape = tuple(math.ceil(count / factor) for count in self.shape)
        return Grid(self.corner, factor * self.edges, shape)

    def has_centres(self, points: Array) -> bool:
        return bool((np.abs(self.indices(points) % 1 - 0.5) < ON_LATTICE).all())

    def interpolation(self, points: Array, taps: int = 2, nodal: bool = False) -> Any:
        """The sparse map to ``points`` from values at the centres, or at the cells' corners.

        It uses polynomials through ``taps`` values along each axis, which reach out to the rim.
        """
        from scipy import sparse

        places = self.indices(points).clip(0, self.shape) - 0.5 * (not nodal)
        weights = np.ones((len(points), 1))
        columns = np.zeros((len(points), 1), np.int32)
        for place, count in zip(places.T, np.add(self.shape, nodal).tolist()):
            steps = np.arange(min(taps, count), dtype=np.int32)
            first = np.floor(place + 1 - taps / 2).clip(0, count - len(steps)).astype(np.int32)
            along_axis = np.ones((len(points), len(steps)))
            for step in steps:
                others = steps != step
                along_axis[:, others] *= (place - first - step)[:, None] / (steps[others] - step)
            width = weights.shape[1] * len(steps)
            weights = (weights[:, :, None] * along_axis[:, None]).reshape(-1, width)
            columns = ((count * columns + first[:, None])[..., None] + steps).reshape(-1, width)
        starts = np.arange(0, weights.size + 1, weights.shape[1])
        shape = (len(points), math.prod(np.add(self.shape, nodal).tolist()))
        return sparse.csr_array((weights.ravel(), columns.ravel(), starts), shape)


@dataclass(frozen=True, eq=False, kw_only=True)
class Mask(Mesh):
    """Exactly some voxels of a grid. Its cells are as small as they only at the surface."""

    grid: Grid
    inside: Array

    @classmethod
    def of(cls, grid: Grid, inside: Array) -> "Mask":
        from scipy.ndimage import maximum_filter, minimum_filter

        faces = sum(
            np.count_nonzero(np.diff(inside, axis=a, prepend=False, append=False))
            for a in range(grid.dim)
        )
        remedy = "Average the mask over larger voxels"
        require_memory(
            BYTES_A_FACE * int(faces), f"a mask with {faces:,} faces on its surface", remedy
        )
        side = 2 ** max(math.floor(math.log2(max(grid.shape) / COARSE_CELLS)), 0)
        axes = [np.arange(0.0, count + side, side) for count in grid.shape]
        padded = np.pad(inside, [(0, int(axis[-1]) - n) for axis, n in zip(axes, grid.shape)])
        mesh = Mesh(product_grid(axes), kuhn_cells([len(axis) for axis in axes]))
        # Halving the longest edge dim times turns Kuhn's simplices into those of smaller cubes.
        while side > 1:
            blocks = (slice(side // 2, None, side),) * grid.dim
            full, some = (f(padded, side)[blocks] for f in (minimum_filter, maximum_filter))
            for halvings in range(grid.dim):
                block = tuple((mesh.centroids // side).astype(int).T)
                is_whole = (
                    mesh.volumes > 0.7 * side**grid.dim / math.factorial(grid.dim) / 2**halvings
                )
                mesh = bisect(mesh, some[block] & ~full[block] & is_whole)
            side //= 2
        kept = mesh.cells[padded[tuple(mesh.centroids.astype(int).T)]]
        mesh = Mesh.of_cells(grid.places(mesh.vertices), kept, {})
        return cls(mesh.vertices, mesh.cells, grid=grid, inside=inside)

    @cached_property
    def _nearest_voxels(self) -> Any:
        from scipy.ndimage import distance_transform_edt

        return distance_transform_edt(~self.inside, self.grid.spacings, False, True)

    def distance_outside(self, points: Array) -> Array:
        places = self.grid.indices(points)
        clipped = places.clip(0, np.subtract(self.grid.shape, 1)).astype(int)
        nearest = self._nearest_voxels[:, *clipped.T].T
        gaps = (places - places.clip(nearest, nearest + 1)) @ self.grid.edges.T
        distances = np.linalg.norm(gaps, axis=1)
        return distances * (distances > 1e-6 * self.grid.spacings.min())
