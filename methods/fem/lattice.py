"""The tensor's nodes: a box cut into equal cells and each cell into simplices."""

from dataclasses import dataclass
from functools import cached_property
from itertools import permutations
from typing import Any

import numpy as np

from ...problems.geometry.box import Box, product_grid
from ...problems.geometry.simplices import Mesh
from ...problems.tensors import Array
from ..parts.forward.mesh.elements import rows_matrix


@dataclass(frozen=True)
class Lattice:
    """Kuhn's triangulation: a simplex for each order in which to walk a cell's axes."""

    domain: Box
    cells: int

    @cached_property
    def nodes(self) -> Array:
        return self.domain.grid(self.cells + 1)

    @property
    def _strides(self) -> Array:
        return (self.cells + 1) ** np.arange(self.domain.dim)[::-1]

    @property
    def mesh(self) -> Mesh:
        corners = product_grid([np.arange(self.cells)] * self.domain.dim) @ self._strides
        walks = np.array([np.cumsum([0, *steps]) for steps in permutations(self._strides)])
        return Mesh(self.nodes, (corners[:, None, None] + walks).reshape(-1, self.domain.dim + 1))

    def interpolation(self, points: Array) -> Any:
        """The sparse map from nodal values to their P1 function at ``points``."""
        shares = np.clip((points - self.domain.lower) / self.domain.sides, 0, 1)
        steps = np.round(shares * self.cells, 9)  # so that a node takes its own value alone
        corner = np.minimum(steps.astype(int), self.cells - 1)
        order = np.argsort(corner - steps, axis=1)
        fractions = np.take_along_axis(steps - corner, order, axis=1)
        shapes = -np.diff(fractions, axis=1, prepend=1.0, append=0.0)
        walk = np.column_stack([corner @ self._strides, self._strides[order]]).cumsum(axis=1)
        matrix = rows_matrix(shapes, walk, len(self.nodes))
        matrix.eliminate_zeros()
        return matrix
