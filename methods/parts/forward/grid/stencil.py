"""Multilinear elements on a grid, and their equations solved by conjugate gradients.

A cell is stored at the place of its first corner, so cells and nodes share one flat layout in which
neighbours are a fixed stride apart. Single precision halves the traffic, which sets the speed.
"""

from collections.abc import Sequence
from functools import reduce
from itertools import combinations_with_replacement
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import eigh

from .....problems.geometry.box import product_grid
from .....problems.geometry.grid import Grid
from .....problems.tensors import Array, entry_pairs

MOST_STEPS = 2000
"""Of one solve. Only an extreme contrast needs more, and then an error says more than a long
wait."""
_MASS = np.array([[2, 1], [1, 2]]) / 6
_MIXED = np.array([[-1, -1], [1, 1]]) / 2
_STIFFNESS = np.array([[1.0, -1], [-1, 1]])
"""On a unit interval, the integrals of ``u v``, of ``u' v`` and of ``u' v'``."""


def along_axes(values: Array, factors: Sequence[Array]) -> Array:
    """Apply one matrix along each of the last axes."""
    for axis, factor in enumerate(factors[:-1], values.ndim - len(factors)):
        before = values.shape[:axis]
        after = values.shape[axis + 1 :]
        values = factor @ values.reshape(*before, factor.shape[1], -1)
        values = values.reshape(*before, len(factor), *after)
    return (values.reshape(-1, values.shape[-1]) @ factors[-1].T).reshape(*values.shape[:-1], -1)


class Stencil:
    def __init__(self, grid: Grid) -> None:
        self.grid = grid
        self.shape = tuple(count + 1 for count in grid.shape)
        corners = product_grid([np.arange(2)] * grid.dim)
        inverse = np.linalg.inv(grid.edges)
        self.size = int(np.prod(self.shape))
        self._strides = np.asarray(np.ravel_multi_index(corners.T, self.shape))
        self.shape_gradients = ((2 * corners - 1) @ inverse).T.astype("f4") / 2 ** (grid.dim - 1)
        """``(dim, corners)``: they give the mean gradient in a cell."""

        def block(a: int, b: int) -> Array:
            kinds = [[_MASS, _MIXED.T], [_MIXED, _STIFFNESS]]
            return reduce(np.kron, [kinds[axis == a][axis == b] for axis in range(grid.dim)])

        blocks = np.array([[block(a, b) for b in range(grid.dim)] for a in range(grid.dim)])
        blocks = grid.cell_volume * np.einsum("ac,bd,abij->cdij", inverse, inverse, blocks)
        self.blocks = np.array(
            [blocks[a, b] + (a != b) * blocks[b, a] for a, b in entry_pairs(grid.dim)], "f4"
        )
        """``(entries, corners, corners)``: a cell's matrix for each entry of the tensor."""

    def cells(self, values: Array) -> Array:
        """A view ``(..., *grid.shape)`` of ``(..., size)``."""
        shaped = values.reshape(*values.shape[:-1], *self.shape)
        return shaped[..., *[slice(-1)] * self.grid.dim]

    def padded(self, values: Array) -> Array:
        """The inverse of `cells`."""
        flat = np.zeros((*values.shape[: -self.grid.dim], self.size), "f4")
        self.cells(flat)[:] = values
        return flat

    def gather(self, nodal: Array) -> Array:
        """``(corners, size)``"""
        around = np.empty((len(self._strides), self.size), "f4")
        for row, stride in zip(around, self._strides):
            row[: self.size - stride] = nodal[stride:]
            row[self.size - stride :] = 0
        return around

    def scatter(self, around: Array) -> Array:
        """The transpose of `gather`."""
        nodal = around[0].copy()
        for row, stride in zip(around[1:], self._strides[1:]):
            nodal[stride:] += row[:-stride]
        return nodal

    def matrix(self, entries: Array) -> Any:
        """The stiffness, by diagonals, from the tensor's ``(entries, size)``."""
        offsets = np.unique(self._strides[:, None] - self._strides)
        diagonals = np.zeros((len(offsets), self.size), "f4")
        for i, j in combinations_with_replacement(range(len(self._strides)), 2):
            row, column = self._strides[[i, j]]
            diagonal = diagonals[np.searchsorted(offsets, column - row)]
            diagonal[column:] += (self.blocks[:, i, j] @ entries)[: self.size - column]
        for place in np.flatnonzero(offsets > 0):
            diagonals[-1 - place, : -offsets[place]] = diagonals[place, offsets[place] :]
        return sparse.dia_array((diagonals, offsets), (self.size, self.size))


class Equations:
    """Those of one excitation. A uniform box, which separates into its axes, preconditions them."""

    def __init__(
        self,
        stencil: Stencil,
        volumes: Array,
        dirichlet: Array,
        metals: list[Array],
        transfer: Array,
    ) -> None:
        """``volumes`` and ``transfer``: each node's share of the body, and of the convection."""
        self._stencil = stencil
        self._metals = metals
        self._free = ((volumes > 0) & ~dirichlet).astype("f4")
        self._transfer = transfer.astype("f4") if transfer.any() else None
        self.floating = not (dirichlet.any() or transfer.any())
        self._mean = volumes / volumes.sum()
        self._values = []
        self._vectors = []
        for axis, count in enumerate(stencil.shape):
            faces = np.moveaxis(dirichlet.reshape(stencil.shape), axis, 0)
            kept = slice(int(faces[0].all()), count - int(faces[-1].all() and count > 2))
            ends = [np.eye(count - 1, count, shift) for shift in (0, 1)]
            stiffness, mass = (
                np.einsum("ij,ica,jcb->ab", element, ends, ends, optimize=True)
                for element in (_STIFFNESS, _MASS)
            )
            values, vectors = eigh(stiffness[kept, kept], mass[kept, kept])
            self._values.append(values)
            self._vectors.append((np.eye(count)[:, kept] @ vectors).astype("f4"))

    def set(self, matrix: Any, typical: Array, scales: Array) -> None:
        """``typical``: a tensor. ``scales``: at each node, one over the root of the tensor's size
        against that."""
        inverse = np.linalg.inv(self._stencil.grid.edges)
        grid = self._stencil.grid
        along = grid.cell_volume * np.diag(inverse @ typical @ inverse.T)
        values = reduce(
            np.add.outer, [a * eigenvalues for a, eigenvalues in zip(along, self._values)]
        )
        values.flat[0] = max(values.flat[0], 0.1 * np.partition(values, 1, None)[1])
        self._inverse = (1 / values).astype("f4")
        self._matrix = matrix
        self._scales = scales * self._free

    def times(self, nodal: Array) -> Array:
        image = self._matrix @ nodal
        return image if self._transfer is None else image + self._transfer * nodal

    def _tied(self, nodal: Array) -> Array:
        for nodes in self._metals:
            nodal[nodes] = nodal[nodes].mean()
        return nodal

    def _precondition(self, residual: Array) -> Array:
        shaped = (self._scales * residual).reshape(self._stencil.shape)
        modes = along_axes(shaped, [vectors.T for vectors in self._vectors])
        modes *= self._inverse
        return self._tied(self._scales * along_axes(modes, self._vectors).ravel())

    def solve(self, load: Array, tolerance: float, energy: float = 0.0) -> Array:
        """Zero on Dirichlet nodes. The error is within ``tolerance`` of the solution, in energy,
        or of a whole with the given ``energy`` of which the solution is a correction."""
        residual = self._tied(self._free * (load - self.floating * load.sum() * self._mean))
        solution = np.zeros_like(residual)
        unit = float(np.abs(residual).max())
        if not 0 < unit < np.inf:
            return solution + unit
        residual /= unit
        direction = self._precondition(residual)
        norm = float(residual @ direction)
        energy = energy / unit**2
        for _ in range(MOST_STEPS):
            image = self._tied(self.times(direction))
            if not (curvature := float(direction @ image)) > 0:
                break
            solution += norm / curvature * direction
            energy += (gain := norm**2 / curvature)
            if gain < tolerance**2 * energy:
                break
            residual -= norm / curvature * image
            step = self._precondition(residual)
            before = norm
            direction *= (norm := float(residual @ step)) / before
            direction += step
        else:
            raise FloatingPointError("the potentials do not converge: the contrast is too high")
        if self.floating:
            solution -= self._mean @ solution * self._free
        return unit * solution
