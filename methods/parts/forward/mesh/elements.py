"""Quadratic Lagrange elements on triangles and tetrahedra.

The unknowns are the values at the vertices, and then those at the middles of the edges.
"""

from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from skfem.quadrature import get_quadrature
from skfem.refdom import RefLine, RefTet, RefTri

from .....problems.geometry.simplices import (
    Mesh,
    edge_ends,
    edge_keys,
    kd_tree,
    local_edges,
    measures,
)
from .....problems.survey.readings import POTENTIAL
from .....problems.tensors import Array

STIFFNESS_ORDER = 2
"""Exact for a constant tensor, which is all that the full rate of convergence needs."""
BOUNDARY_ORDER = 4
"""Exact for the product of two quadratic elements, as convection needs."""


def rule(dim: int, order: int) -> tuple[Array, Array]:
    """Barycentric points ``(points, dim + 1)`` of a simplex, and weights that sum to one."""
    points, weights = get_quadrature({1: RefLine, 2: RefTri, 3: RefTet}[dim], order)
    return np.column_stack([1 - points.sum(axis=0), points.T]), weights / weights.sum()


def shape_values(local: Array) -> Array:
    """``(points, nodes)``: ``l_i (2 l_i - 1)`` at vertices and ``4 l_i l_j`` on edges."""
    first, second = local_edges(local.shape[1]).T
    return np.hstack([local * (2 * local - 1), 4 * local[:, first] * local[:, second]])


def shape_derivatives(local: Array) -> Array:
    """``(points, nodes, corners)``: the derivatives of `shape_values` in each coordinate."""
    unit = np.eye(local.shape[1])
    first, second = local_edges(local.shape[1]).T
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
        keys, self.places = np.unique(keys.ravel(), return_inverse=True)
        self.rows, self.columns = (part.astype(np.int32) for part in divmod(keys, shape[1]))
        self._starts = np.searchsorted(self.rows, np.arange(shape[0] + 1)).astype(np.int32)
        self.shape = shape

    def sum(self, blocks: Array) -> Array:
        return np.bincount(self.places, blocks.ravel(), len(self.rows))

    def matrix(self, entries: Array) -> Any:
        return sparse.csr_array((entries, self.columns, self._starts), self.shape)


class Quadrature(NamedTuple):
    """A rule on some simplices of a mesh: cells, facets or edges."""

    points: Array
    """``(simplices x points, dim)``"""
    weights: Array
    """``(simplices, points)``"""
    shapes: Array
    nodes: Array
    size: int

    def load(self, values: Array | float) -> Array:
        """``(size,)``: the integral of a function, given at `points`, times each basis function."""
        weighted = (values * self.weights.ravel()).reshape(self.weights.shape)
        return np.bincount(self.nodes.ravel(), (weighted @ self.shapes).ravel(), self.size)

    def mass(self, values: Array | float) -> Any:
        """The sparse matrix of the integral of that function times ``u v``."""
        weighted = (values * self.weights.ravel()).reshape(self.weights.shape)
        blocks = weighted @ (self.shapes[:, :, None] * self.shapes[:, None]).reshape(
            len(self.shapes), -1
        )
        count = self.nodes.shape[1]
        places = np.repeat(self.nodes, count, axis=1).ravel(), np.tile(self.nodes, count).ravel()
        return sparse.csr_array((blocks.ravel(), places), (self.size, self.size))


class Space:
    def __init__(
        self,
        mesh: Mesh,
        depth: Callable[[Array], Array] | None = None,
        terminals: Array | None = None,
        with_values: bool = False,
    ) -> None:
        """``depth`` weighs every integral. Each of the ``terminals`` is one more unknown, at the
        end. ``with_values`` makes the value a last component of the gradient."""
        self.mesh = mesh
        self.dim = mesh.dim
        self._depth = depth
        self._edges = np.unique(edge_keys(mesh.cells))
        self.terminals = np.reshape([] if terminals is None else terminals, (-1, mesh.dim))
        middles = mesh.vertices[edge_ends(self._edges)].mean(axis=1)
        self.nodes = np.concatenate([mesh.vertices, middles, self.terminals])
        self.size = len(self.nodes)
        self.cell_nodes = self._nodes(mesh.cells)
        self.local = rule(self.dim, STIFFNESS_ORDER)[0]
        self.points, self.weights = self.on(mesh.cells, STIFFNESS_ORDER)[:2]
        """Those at which the tensor is needed."""
        shape_gradients = (shape_derivatives(self.local) @ mesh.shape_gradients[:, None]).swapaxes(
            2, 3
        )
        values = shape_values(self.local)[:, None] + 0 * shape_gradients[:, :, : int(with_values)]
        self.shape_gradients = np.concatenate([shape_gradients, values], axis=2)
        """``(cells, quadrature points, components, nodes)``"""
        self.pattern = Pattern(self.cell_nodes, self.cell_nodes, (self.size, self.size))

    def _nodes(self, simplices: Array) -> Array:
        middles = len(self.mesh.vertices) + np.searchsorted(self._edges, edge_keys(simplices))
        return np.hstack([simplices, middles])

    def on(self, simplices: Array, order: int = BOUNDARY_ORDER) -> Quadrature:
        corners = self.mesh.vertices[simplices]
        local, weights = rule(simplices.shape[1] - 1, order)
        points = (local @ corners).reshape(-1, self.dim)
        weights = np.outer(measures(corners), weights)
        if self._depth:
            weights *= self._depth(points).reshape(weights.shape)
        return Quadrature(points, weights, shape_values(local), self._nodes(simplices), self.size)

    @cached_property
    def to_points(self) -> Any:
        """From values at the vertices to their linear interpolant at `points`."""
        values = np.broadcast_to(self.local, (len(self.weights), *self.local.shape))
        return rows_matrix(values, self.mesh.cells[:, None], len(self.mesh.vertices))

    @cached_property
    def gradient(self) -> Any:
        """From a function's unknowns to its gradient at `points`, one point after another."""
        return rows_matrix(self.shape_gradients, self.cell_nodes[:, None, None], self.size)

    def stiffness(self, tensors: Array) -> Array:
        """The entries of ``integral of grad v . A grad u``, from ``A`` at `points`."""
        weighted = (
            tensors.reshape(*self.weights.shape, *tensors.shape[1:]) * self.weights[..., None, None]
        )
        shape = (len(self.weights), -1, self.cell_nodes.shape[1])
        fluxes = (weighted @ self.shape_gradients).reshape(shape)
        return self.pattern.sum(self.shape_gradients.reshape(shape).swapaxes(1, 2) @ fluxes)

    @cached_property
    def mean(self) -> Array:
        """``(size,)``: the weights that give a function's mean over the body."""
        return self.on(self.mesh.cells, STIFFNESS_ORDER).load(1 / self.weights.sum())

    def facet_points(self, facets: Array) -> tuple[Array, Array]:
        """The quadrature points of some facets, one facet after another, and their normals."""
        wall = self.on(self.mesh.facets[facets])
        return wall.points, np.repeat(self.mesh.normals[facets], len(wall.shapes), 0)

    def facet_weights(self, facets: Array) -> Array:
        return self.on(self.mesh.facets[facets]).weights.ravel()

    def probe(self, points: Array, components: Array) -> Any:
        """The sparse map to the potential at each point, or to its derivative along an axis."""
        distinct, place = np.unique(points, axis=0, return_inverse=True)
        cells, local = (part[place.ravel()] for part in self.mesh.nearest(distinct))
        values = shape_values(local)
        slope = components != POTENTIAL
        nodes = self.cell_nodes[cells]
        along = self.mesh.shape_gradients[cells[slope], :, components[slope]]
        values[slope] = np.einsum("pnv,pv->pn", shape_derivatives(local[slope]), along)
        if len(self.terminals) and len(points):
            distances, terminal = kd_tree(self.terminals).query(points)
            wired = ~slope & (distances <= 1e-6 * np.ptp(self.terminals, axis=0).max())
            values[wired] = np.eye(nodes.shape[1])[0]
            nodes[wired, 0] = self.size - len(self.terminals) + terminal[wired]
        return rows_matrix(values, nodes, self.size)
