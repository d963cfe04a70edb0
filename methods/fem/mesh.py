"""A box cut into equal cells and each cell into simplices, with P1 functions on it."""

from dataclasses import dataclass
from functools import cached_property
from itertools import permutations

import numpy as np

from ...problems.geometry.box import Box, product_grid
from ...problems.tensors import Array


@dataclass(frozen=True)
class Mesh:
    """Kuhn's triangulation: a simplex for each order in which to walk a cell's axes."""

    domain: Box
    cells: int

    @cached_property
    def nodes(self) -> Array:
        return self.domain.grid(self.cells + 1)

    @property
    def _strides(self) -> Array:
        return (self.cells + 1) ** np.arange(self.domain.dim)[::-1]

    @cached_property
    def simplices(self) -> Array:
        corners = product_grid([np.arange(self.cells)] * self.domain.dim) @ self._strides
        walks = np.array([np.cumsum([0, *steps]) for steps in permutations(self._strides)])
        return (corners[:, None, None] + walks).reshape(-1, self.domain.dim + 1)

    def _steps(self, points: Array) -> Array:
        return np.clip((points - self.domain.lower) / self.domain.sides, 0, 1) * self.cells

    def node_at(self, points: Array) -> Array:
        return np.rint(self._steps(points)).astype(int) @ self._strides

    def evaluate(self, nodal: Array, points: Array) -> Array:
        """``(points, components)`` from ``(nodes, components)``."""
        steps = self._steps(points)
        corner = np.minimum(steps.astype(int), self.cells - 1)
        order = np.argsort(corner - steps, axis=1)
        fractions = np.take_along_axis(steps - corner, order, axis=1)
        shapes = -np.diff(fractions, axis=1, prepend=1.0, append=0.0)
        walk = np.column_stack([corner @ self._strides, self._strides[order]]).cumsum(axis=1)
        return np.einsum("pv,pvc->pc", shapes, nodal[walk])
