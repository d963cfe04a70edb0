"""A box cut into equal cells and each cell into simplices."""

from dataclasses import dataclass
from functools import cached_property
from itertools import permutations, product
from math import factorial, prod
from typing import Any

import numpy as np
from scipy import sparse

from .....problems.geometry.box import Box, product_grid
from .....problems.geometry.simplices import Mesh
from .....problems.tensors import Array
from ...forward.mesh.elements import rows_matrix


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

    def differences(self, order: int) -> Any:
        """The sparse ``D`` with which ``|D v|^2`` nears the integral of all these derivatives."""
        line = np.eye(self.cells + 1)
        spacings = self.domain.sides / self.cells
        parts = []
        for counts in product(range(order + 1), repeat=len(spacings)):
            if sum(counts) == order:
                repeats = factorial(order) / prod(map(factorial, counts))
                part = sparse.eye_array(1) * np.sqrt(repeats * spacings.prod())
                for count, spacing in zip(counts, spacings):
                    along = sparse.csr_array(np.diff(line, count, axis=0) / spacing**count)
                    part = sparse.kron(part, along, format="csr")
                parts.append(part)
        return sparse.vstack(parts, format="csr")
