"""The stiffness matrix under one set of boundary conditions, and its inverse."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from ....problems.tensors import Array
from .elements import Pattern, Space
from .loading import Loading
from .solvers import LinearSolver


class Operator:
    """Serves all the excitations that hold the same nodes, and all their adjoints.

    Where nothing grounds the body, a net load is spread over it and solutions have zero mean.
    """

    def __init__(
        self, space: Space, loading: Loading, members: Sequence[int], solver: type[LinearSolver]
    ) -> None:
        self.members, self._space, self._convection = np.array(members), space, loading.convection
        held = np.isfinite(loading.potential) | loading.unknown
        self.floating = not held.any() and (
            loading.convection is None or not loading.convection.any()
        )
        label = np.arange(space.size)
        for nodes in loading.metals:
            label[nodes] = nodes[0]
        free = label != label[0] if self.floating else ~held
        distinct, number = np.unique(label[free], return_inverse=True)
        size, unknown = len(distinct), np.full(space.size, -1)
        unknown[free] = number
        ones = np.ones(len(number))
        self._restriction = sparse.csr_array(
            (ones, (number, np.flatnonzero(free))), (size, space.size)
        )
        self._extension = sparse.csr_array(self._restriction.T)
        rows, columns = unknown[space.pattern.rows], unknown[space.pattern.columns]
        self._kept = np.flatnonzero((rows >= 0) & (columns >= 0))
        self._pattern = Pattern(rows[self._kept, None], columns[self._kept, None], (size, size))
        self._solver = solver(space.dim)
        self.matrix = space.pattern.matrix(np.zeros(len(rows)))
        """Over all nodes, the held ones too."""

    def factorise(self, stiffness: Array) -> None:
        entries = stiffness if self._convection is None else stiffness + self._convection
        self.matrix = self._space.pattern.matrix(entries)
        self._solver.factorise(self._pattern.matrix(self._pattern.sum(entries[self._kept])))

    def solve(self, loads: Array) -> Array:
        """``(nodes, columns)``, zero on the held nodes. The map is symmetric."""
        mean = self._space.mean
        if self.floating:
            loads = loads - np.outer(mean, loads.sum(axis=0))
        solutions = self._extension @ self._solver.solve(self._restriction @ loads)
        if self.floating:
            solutions -= mean @ solutions
        return solutions


def operators_for(
    space: Space, loadings: Sequence[Loading], solver: type[LinearSolver]
) -> list[Operator]:
    groups: dict[tuple[bytes, ...], list[int]] = {}
    for k, loading in enumerate(loadings):
        parts = [
            np.isfinite(loading.potential) | loading.unknown,
            *loading.metals,
            loading.convection,
        ]
        groups.setdefault(tuple(p.tobytes() for p in parts if p is not None), []).append(k)
    return [Operator(space, loadings[members[0]], members, solver) for members in groups.values()]
