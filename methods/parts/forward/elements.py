"""Quadratic Lagrange elements on triangles and tetrahedra.

The unknowns are the values at the vertices, and then those at the middles of the edges.
"""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from skfem.quadrature import get_quadrature
from skfem.refdom import RefLine, RefTet, RefTri

from ....problems.geometry.simplices import Mesh, edge_ends, edge_keys, local_edges
from ....problems.survey.readings import POTENTIAL
from ....problems.tensors import Array

STIFFNESS_ORDER = 2
"""Exact for a constant tensor, which is all that the full rate of convergence needs."""
BOUNDARY_ORDER = 4


def rule(dim: int, order: int) -> tuple[Array, Array]:
    """Barycentric points ``(points, dim + 1)`` of a simplex, and weights that sum to one."""
    points, weights = get_quadrature({1: RefLine, 2: RefTri, 3: RefTet}[dim], order)
    return np.column_stack([1 - points.sum(axis=0), points.T]), weights / weights.sum()


def shape_values(local: Array) -> Array:
    """``(points, nodes)``: ``l_i (2 l_i - 1)`` at vertices and ``4 l_i l_j`` on edges."""
    first, second = local_edges(local.shape[1]).T
    return np.hstack([local * (2 * local - 1), 4 * local[:, first] * local[:, second]])


def shape_slopes(local: Array) -> Array:
    """``(points, nodes, corners)``: the derivatives of `shape_values` in each coordinate."""
    unit, (first, second) = np.eye(local.shape[1]), local_edges(local.shape[1]).T
    on_edges = local[:, first, None] * unit[second] + local[:, second, None] * unit[first]
    return np.concatenate([(4 * local - 1)[:, :, None] * unit, 4 * on_edges], axis=1)


def rows_matrix(values: Array, columns: Array, width: int) -> Any:
    """A sparse matrix with equally many entries in each row, along the last axis."""
    count = values.shape[-1]
    indices = np.broadcast_to(columns, values.shape).ravel().astype(np.int32)
    starts = np.arange(0, values.size + 1, count, dtype=np.int32)
    return sparse.csr_array((values.ravel(), indices, starts), (len(starts) - 1, width))


class Pattern:
    """Where the entries of all cells' small matrices go in one sparse matrix."""

    def __init__(self, rows: Array, columns: Array, shape: tuple[int, int]) -> None:
        keys = rows[:, :, None].astype(np.int64) * shape[1] + columns[:, None, :]
        self._keys, self.places = np.unique(keys.ravel(), return_inverse=True)
        self.rows, self.columns = (part.astype(np.int32) for part in divmod(self._keys, shape[1]))
        self._starts = np.searchsorted(self.rows, np.arange(shape[0] + 1)).astype(np.int32)
        self.shape = shape

    def sum(self, blocks: Array) -> Array:
        return np.bincount(self.places, blocks.ravel(), len(self.rows))

    def find(self, rows: Array, columns: Array) -> Array:
        return np.searchsorted(self._keys, rows.astype(np.int64) * self.shape[1] + columns)

    def matrix(self, entries: Array) -> Any:
        return sparse.csr_array((entries, self.columns, self._starts), self.shape)


class Space:
    def __init__(self, mesh: Mesh) -> None:
        self.mesh, self.dim = mesh, mesh.dim
        self._edges = np.unique(edge_keys(mesh.cells))
        self.size = len(mesh.vertices) + len(self._edges)
        self.cell_nodes, self.facet_nodes = self._nodes(mesh.cells), self._nodes(mesh.facets)
        self.nodes = np.concatenate([mesh.vertices, mesh.vertices[edge_ends(self._edges)].mean(1)])
        self.local, weights = rule(self.dim, STIFFNESS_ORDER)
        self.weights = mesh.volumes[:, None] * weights
        """``(cells, quadrature points)``"""
        self.slopes = np.ascontiguousarray(
            (shape_slopes(self.local) @ mesh.slopes[:, None]).swapaxes(2, 3)
        )
        """``(cells, quadrature points, dim, nodes)``"""
        self.pattern = Pattern(self.cell_nodes, self.cell_nodes, (self.size, self.size))

    def _nodes(self, simplices: Array) -> Array:
        middles = len(self.mesh.vertices) + np.searchsorted(self._edges, edge_keys(simplices))
        return np.hstack([simplices, middles])

    @cached_property
    def points(self) -> Array:
        """``(cells x quadrature points, dim)``: where the tensor is needed."""
        return (self.local @ self.mesh.vertices[self.mesh.cells]).reshape(-1, self.dim)

    @cached_property
    def to_points(self) -> Any:
        """From values at the vertices to their linear interpolant at `points`."""
        values = np.broadcast_to(self.local, (len(self.weights), *self.local.shape))
        return rows_matrix(values, self.mesh.cells[:, None], len(self.mesh.vertices))

    @cached_property
    def gradient(self) -> Any:
        """From a function's unknowns to its gradient at `points`, one point after another."""
        return rows_matrix(self.slopes, self.cell_nodes[:, None, None], self.size)

    def stiffness(self, tensors: Array) -> Array:
        """The entries of ``integral of grad v . A grad u``, from ``A`` at `points`."""
        weighted = (
            tensors.reshape(*self.weights.shape, self.dim, self.dim) * self.weights[..., None, None]
        )
        shape = (len(self.weights), -1, self.cell_nodes.shape[1])
        fluxes = (weighted @ self.slopes).reshape(shape)
        return self.pattern.sum(self.slopes.reshape(shape).swapaxes(1, 2) @ fluxes)

    def load(self, source: Callable[[Array], Array], order: int) -> Array:
        """``(size,)``: the integral of ``source`` times each basis function."""
        local, weights = rule(self.dim, order)
        values = source((local @ self.mesh.vertices[self.mesh.cells]).reshape(-1, self.dim))
        weighted = values.reshape(-1, len(weights)) * weights * self.mesh.volumes[:, None]
        return np.bincount(
            self.cell_nodes.ravel(), (weighted @ shape_values(local)).ravel(), self.size
        )

    @cached_property
    def mean(self) -> Array:
        """``(size,)``: the weights that give a function's mean over the body."""
        return self.load(lambda at: np.ones(len(at)), STIFFNESS_ORDER) / self.mesh.volumes.sum()

    @cached_property
    def _facet_rule(self) -> tuple[Array, Array]:
        return rule(self.dim - 1, BOUNDARY_ORDER)

    def facet_points(self, facets: Array) -> tuple[Array, Array]:
        """The quadrature points of some facets, one facet after another, and their normals."""
        local = self._facet_rule[0]
        points = local @ self.mesh.vertices[self.mesh.facets[facets]]
        return points.reshape(-1, self.dim), np.repeat(self.mesh.normals[facets], len(local), 0)

    def facet_weights(self, facets: Array) -> Array:
        return (self._facet_rule[1] * self.mesh.areas[facets, None]).ravel()

    def _on_facets(self, facets: Array, values: Array) -> tuple[Array, Array]:
        local = self._facet_rule[0]
        return (values * self.facet_weights(facets)).reshape(-1, len(local)), shape_values(local)

    def boundary_load(self, facets: Array, flux: Array) -> Array:
        """``(size,)``, from the flux at `facet_points`."""
        weighted, shapes = self._on_facets(facets, flux)
        return np.bincount(self.facet_nodes[facets].ravel(), (weighted @ shapes).ravel(), self.size)

    def boundary_mass(self, facets: Array, transfer: Array) -> Array:
        """The entries of ``boundary integral of transfer u v``, in the order of `stiffness`."""
        weighted, shapes = self._on_facets(facets, transfer)
        blocks, nodes = (
            np.einsum("fq,qi,qj->fij", weighted, shapes, shapes),
            self.facet_nodes[facets],
        )
        places = self.pattern.find(nodes[:, :, None], nodes[:, None, :])
        return np.bincount(places.ravel(), blocks.ravel(), len(self.pattern.rows))

    def probe(self, points: Array, components: Array) -> Any:
        """The sparse map to the potential at each point, or to its derivative along an axis."""
        distinct, place = np.unique(points, axis=0, return_inverse=True)
        cells, local = (part[place.ravel()] for part in self.mesh.locate(distinct))
        local = local.clip(0) / local.clip(0).sum(axis=1, keepdims=True)
        values, slope = shape_values(local), components != POTENTIAL
        along = self.mesh.slopes[cells[slope], :, components[slope]]
        values[slope] = np.einsum("pnv,pv->pn", shape_slopes(local[slope]), along)
        return rows_matrix(values, self.cell_nodes[cells], self.size)
