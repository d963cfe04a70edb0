"""Meshes of triangles or tetrahedra: their measures, their boundary, and finding points in them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import combinations, permutations
from math import factorial
from typing import Any

import numpy as np

from ..tensors import Array
from .box import product_grid

CANDIDATES = (4, 24, 200)
"""A point is sought among this many cells with the nearest centroids, in turn."""


def kd_tree(points: Array) -> Any:
    from scipy.spatial import KDTree  # slow to import, and listing problems does not need it

    return KDTree(points)


def local_edges(corners: int) -> Array:
    """``(edges, 2)``: the pairs of a simplex's corners."""
    return np.array(list(combinations(range(corners), 2)))


def edge_keys(simplices: Array) -> Array:
    """``(simplices, edges)``: one integer for each edge, the same from every side."""
    pairs = simplices[:, local_edges(simplices.shape[1])].astype(np.int64)
    return pairs.min(axis=2) << 32 | pairs.max(axis=2)


def edge_ends(keys: Array) -> Array:
    return np.stack([keys >> 32, keys & 0xFFFFFFFF], axis=-1)


def measures(corners: Array) -> Array:
    """The lengths, areas or volumes of simplices ``(simplices, corners, dim)``."""
    sides = corners[:, 1:] - corners[:, :1]
    if sides.shape[1] == sides.shape[2]:
        return np.abs(np.linalg.det(sides)) / factorial(sides.shape[1])
    return np.sqrt(np.linalg.det(sides @ sides.swapaxes(1, 2)).clip(0)) / factorial(sides.shape[1])


def kuhn_cells(counts: Sequence[int]) -> Array:
    """Those of a grid with so many vertices an axis, mirrored so that no diagonal is preferred."""
    cubes = product_grid([np.arange(count - 1) for count in counts])
    steps = np.eye(len(counts), dtype=int)
    walks = np.array([np.cumsum([0 * steps[0], *order], axis=0) for order in permutations(steps)])
    corners = cubes[:, None, None] + (walks ^ cubes[:, None, None] % 2)
    cells = np.ravel_multi_index(tuple(np.moveaxis(corners, -1, 0)), counts)
    return np.reshape(cells, (-1, len(counts) + 1))


@dataclass(frozen=True, eq=False)
class Mesh:
    vertices: Array
    """``(vertices, dim)``"""
    cells: Array
    """``(cells, dim + 1)``"""
    groups: Mapping[str, Array] = field(default_factory=dict)
    """Named parts of the boundary, each as the vertices ``(facets, dim)`` of its facets."""

    @classmethod
    def of_cells(cls, vertices: Array, cells: Array, groups: Mapping[str, Array]) -> "Mesh":
        """The mesh without the vertices that no cell uses."""
        used = np.unique(cells)
        number = np.full(len(vertices), -1)
        number[used] = np.arange(len(used))
        kept = {name: number[f][(number[f] >= 0).all(axis=1)] for name, f in groups.items()}
        return cls(vertices[used], number[cells], kept)

    @property
    def dim(self) -> int:
        return self.vertices.shape[1]

    @cached_property
    def centroids(self) -> Array:
        return self.vertices[self.cells].mean(axis=1)

    @cached_property
    def volumes(self) -> Array:
        return measures(self.vertices[self.cells])

    @cached_property
    def vertex_volumes(self) -> Array:
        """``(vertices,)``: the lumped mass."""
        shares = np.repeat(self.volumes / (self.dim + 1), self.dim + 1)
        return np.bincount(self.cells.ravel(), shares, len(self.vertices))

    @cached_property
    def shape_gradients(self) -> Array:
        """``(cells, dim + 1, dim)``: the gradient of each barycentric coordinate."""
        corners = self.vertices[self.cells]
        rest = np.linalg.inv(corners[:, 1:] - corners[:, :1]).swapaxes(1, 2)
        return np.concatenate([-rest.sum(axis=1, keepdims=True), rest], axis=1)

    @cached_property
    def _boundary(self) -> tuple[Array, Array, Array]:
        """Each boundary facet's vertices, its cell, and the cell's corner opposite to it."""
        corners = self.dim + 1
        facets = np.concatenate([np.delete(self.cells, i, axis=1) for i in range(corners)])
        facets.sort(axis=1)
        order = np.lexsort(facets.T)
        repeats = (facets[order[1:]] == facets[order[:-1]]).all(axis=1)
        single = order[~(np.append(repeats, False) | np.insert(repeats, 0, False))]
        return facets[single], single % len(self.cells), single // len(self.cells)

    @property
    def facets(self) -> Array:
        """``(facets, dim)``: the vertices of each facet of the boundary."""
        return self._boundary[0]

    @cached_property
    def normals(self) -> Array:
        """``(facets, dim)``, outward."""
        inward = self.shape_gradients[self._boundary[1:]]
        return -inward / np.linalg.norm(inward, axis=1)[:, None]

    @cached_property
    def areas(self) -> Array:
        return measures(self.vertices[self.facets])

    @cached_property
    def facet_centres(self) -> Array:
        return self.vertices[self.facets].mean(axis=1)

    def in_group(self, name: str) -> Array:
        """``(facets,)``: whether each belongs to the group."""
        members = set(map(tuple, np.sort(self.groups[name], axis=1).tolist()))
        return np.array([tuple(facet) in members for facet in self.facets.tolist()])

    def pieces(self, simplices: Array) -> Array:
        """``(simplices,)``: the number of the connected piece that each belongs to."""
        from scipy import sparse
        from scipy.sparse.csgraph import connected_components

        used, numbers = np.unique(simplices, return_inverse=True)
        numbers = numbers.reshape(simplices.shape)
        ends = edge_ends(edge_keys(numbers).ravel()).T
        links = sparse.coo_array((np.ones(ends.shape[1]), ends), (len(used),) * 2)
        return connected_components(links, directed=False)[1][numbers[:, 0]].astype(int)

    @cached_property
    def _tree(self) -> Any:
        return kd_tree(self.centroids)

    def locate(self, points: Array) -> tuple[Array, Array]:
        """Each point's cell, and its barycentric coordinates ``(points, dim + 1)`` there.

        A point outside gets the cell that it misses least, and a negative coordinate.
        """
        cells = np.zeros(len(points), int)
        local = np.full((len(points), self.dim + 1), -np.inf)
        for count in (min(count, len(self.cells)) for count in CANDIDATES):
            missing = np.flatnonzero(local.min(axis=1) < -1e-9)
            for rows in np.array_split(missing, len(missing) * count // 500_000 + 1):
                nearest = self._tree.query(points[rows], k=range(1, count + 1))[1]
                offsets = points[rows, None] - self.centroids[nearest]
                found = np.einsum("pcva,pca->pcv", self.shape_gradients[nearest], offsets)
                found += 1 / (self.dim + 1)
                best = np.arange(len(rows)), found.min(axis=2).argmax(axis=1)
                cells[rows] = nearest[best]
                local[rows] = found[best]
        return cells, local

    def nearest(self, points: Array) -> tuple[Array, Array]:
        """As `locate`, but a point outside moves straight onto the face that it lies beyond."""
        cells, local = self.locate(points)
        for _ in range(self.dim):
            rows = np.flatnonzero(local.min(axis=1) < -1e-9)
            shape_gradients = self.shape_gradients[cells[rows]]
            face = (np.arange(len(rows)), local[rows].argmin(1))
            rates = np.einsum("pva,pa->pv", shape_gradients, shape_gradients[face])
            local[rows] -= rates * (local[rows][face] / rates[face])[:, None]
        return cells, local.clip(0) / local.clip(0).sum(axis=1, keepdims=True)

    def facet_at(self, points: Array) -> Array:
        """``(points,)``: the facet of the boundary on or beside which each lies."""
        cells, local = self.locate(points)
        number = np.full(self.cells.shape, -1)
        number[self._boundary[1:]] = np.arange(len(self.facets))
        heights = np.abs(local) / np.linalg.norm(self.shape_gradients[cells], axis=2)
        found = number[cells, np.where(number[cells] < 0, np.inf, heights).argmin(axis=1)]
        found[found < 0] = kd_tree(self.facet_centres).query(points[found < 0])[1]
        return found

    def distance_outside(self, points: Array) -> Array:
        """``(points,)``: zero inside, and else about the distance to the mesh."""
        cells, local = self.nearest(points)
        nearest = np.einsum("pv,pva->pa", local, self.vertices[self.cells[cells]])
        distances = np.linalg.norm(points - nearest, axis=1)
        return distances * (distances > 1e-9 * np.ptp(self.vertices, axis=0).max())

    def interpolation(self, points: Array) -> Any:
        """The sparse map from values at the vertices to the linear interpolant at ``points``."""
        from scipy import sparse

        cells, local = self.nearest(points)
        starts = np.arange(len(points) + 1) * (self.dim + 1)
        entries = (local.ravel(), self.cells[cells].ravel(), starts)
        return sparse.csr_array(entries, (len(points), len(self.vertices)))
