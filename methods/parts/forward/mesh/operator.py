"""The stiffness matrix under one set of boundary conditions, and its inverse."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse

from .....problems.tensors import Array
from ..robin import RobinTerms
from ..solvers import LinearSolver
from .elements import Pattern, Space
from .loading import Loading


class Operator:
    """Serves all the excitations that hold the same nodes, and all their adjoints.

    Where nothing grounds the body, a net load is spread over it and solutions have zero mean.
    """

    def __init__(
        self,
        space: Space,
        loading: Loading,
        members: Sequence[int],
        solver: type[LinearSolver],
        is_grounded: bool,
    ) -> None:
        """``is_grounded``: whether the medium itself takes up any net load."""
        self.members = np.array(members)
        self._space = space
        self._convection = loading.convection
        is_run = members[-1] - members[0] == len(members) - 1
        self.columns = slice(members[0], members[-1] + 1) if is_run else self.members
        """The members, as the quickest index."""
        dirichlet = np.isfinite(loading.potential) | loading.unknown
        is_cooled = loading.convection is not None and loading.convection.data.any()
        self.floating = not (dirichlet.any() or is_cooled or is_grounded)
        label = np.arange(space.size)
        for nodes in loading.metals:
            label[nodes] = nodes[0]
        free = label != label[0] if self.floating else ~dirichlet
        distinct, number = np.unique(label[free], return_inverse=True)
        size = len(distinct)
        unknown = np.full(space.size, -1)
        unknown[free] = number
        ones = np.ones(len(number))
        self._restriction = sparse.csr_array(
            (ones, (number, np.flatnonzero(free))), (size, space.size)
        )
        self._extension = sparse.csr_array(self._restriction.T)
        rows = unknown[space.pattern.rows]
        columns = unknown[space.pattern.columns]
        self._kept = np.flatnonzero((rows >= 0) & (columns >= 0))
        self._pattern = Pattern(rows[self._kept, None], columns[self._kept, None], (size, size))
        self._solver = solver(space.dim)
        self.matrix = space.pattern.matrix(np.zeros(len(rows)))
        """Over all nodes, the Dirichlet ones too."""

    def factorise(self, stiffness: Array, robin: Any) -> None:
        """``robin``: a sparse matrix to add, or None."""
        self.matrix = self._space.pattern.matrix(stiffness)
        reduced = self._pattern.matrix(self._pattern.sum(stiffness[self._kept]))
        for added in (part for part in (self._convection, robin) if part is not None):
            self.matrix = self.matrix + added
            reduced = (reduced + self._restriction @ added @ self._extension).sorted_indices()
        self._solver.factorise(reduced)

    def solve(self, loads: Array) -> Array:
        """``(nodes, columns)``, zero on the Dirichlet nodes. The map is symmetric."""
        mean = self._space.mean
        if self.floating:
            loads = loads - np.outer(mean, loads.sum(axis=0))
        solutions = self._extension @ self._solver.solve(self._restriction @ loads)
        if self.floating:
            solutions -= mean @ solutions
        return solutions


def alike(loadings: Sequence[Loading], robin: RobinTerms) -> list[list[int]]:
    """The numbers of those that can share an operator."""
    groups: dict[tuple[bytes, ...], list[int]] = {}
    for k, loading in enumerate(loadings):
        parts = [np.isfinite(loading.potential) | loading.unknown, *loading.metals]
        parts.append(robin.acting(k) & ~robin.is_flux)
        if loading.convection is not None:
            parts += [loading.convection.data, loading.convection.indices]
        groups.setdefault(tuple(part.tobytes() for part in parts), []).append(k)
    return list(groups.values())
