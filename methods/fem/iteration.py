"""Conjugate gradients on a quadratic loss, within one budget of steps for the whole run."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from ...problems.tensors import Array, Structure, free_entries
from ..interface import UNCONVERGED
from ..parts.priors.lattice.lattice import Lattice
from .options import FemOptions
from .system import Backend, Quadratic, Stop

REPORT_EVERY = 50
"""Steps between reports. Each costs a product with the matrix, and fewer give a coarser history."""
TENSOR_SHIFT = 1e-12
FLUX_SHIFT = 1e-7
"""The shares of its diagonal that are added to a block before it is factorised. In a hole any flux
without divergence costs nothing, and a smaller shift would let rounding errors grow along those."""


def factorised(matrix: Any, shift: float = TENSOR_SHIFT) -> Callable[[Array], Array]:
    """The solver of a symmetric positive semidefinite matrix."""
    diagonal = matrix.diagonal()
    regular = matrix + sparse.diags_array(np.where(diagonal > 0, shift * diagonal, 1.0))
    return splu(
        sparse.csc_array(regular), "MMD_AT_PLUS_A", 0, options={"SymmetricMode": True}
    ).solve


def _factorised_by_block(matrix: Any, count: int) -> Callable[[Array], Array]:
    """The solver of a matrix with ``count`` diagonal blocks of one size, and nothing beside them.

    Excitations that are read at the same places have equal blocks, which then share their factors.
    """
    size = matrix.shape[0] // count
    first, *others = (matrix[at : at + size, at : at + size] for at in range(0, count * size, size))
    if any((block != first).nnz for block in others):
        return factorised(matrix)
    solve = factorised(first)
    return lambda loads: solve(loads.reshape(count, size).T).T.ravel()


def _by_elimination(matrix: Any, reduced: Any, excitations: int) -> Callable[[Array], Array]:
    """A block factorisation. Unknown potentials can follow almost any tensor, which diagonal
    blocks would take thousands of steps to find."""
    split = reduced.shape[0]
    coupling = sparse.csr_array(matrix[split:, :split])
    for_tensor = factorised(reduced)
    for_states = _factorised_by_block(matrix[split:, split:], excitations)

    def precondition(residual: Array) -> Array:
        states = for_states(residual[split:])
        tensor = for_tensor(residual[:split] - coupling.T @ states)
        return np.append(tensor, states - for_states(coupling @ tensor))

    return precondition


class Iteration:
    def __init__(
        self,
        backend: Backend,
        lattice: Lattice,
        structure: Structure,
        excitations: int,
        options: FemOptions,
        report: Callable[[int, float, Array], None],
    ) -> None:
        self._backend = backend
        self._lattice = lattice
        self._excitations = excitations
        self._options = options
        self._report = report
        self._free = free_entries(lattice.domain.dim, structure)
        self._factors: dict[str, tuple[Array, Callable[[Array], Array]]] = {}
        """Each block's solver, which is kept for as long as its diagonal stays the same."""
        self.taken = 0
        self.stop: Stop = "steps"
        """Why the latest solve ended."""

    @property
    def failure(self) -> str | None:
        """Why the latest solve did not converge, in words; None if it did."""
        if self.stop == "breakdown":
            return f"the conjugate gradients broke down after {self.taken} steps"
        return None if self.stop == "converged" else f"took {self.taken} steps {UNCONVERGED}"

    @property
    def steps_left(self) -> int:
        return self._options.steps - self.taken

    def minimise(
        self, loss: Quadratic, start: Array, tolerance: float, steps: int, reduced: Any = None
    ) -> Array:
        """Over the unknowns that the tensor's structure leaves free.

        ``reduced``: a guess at the tensor's block once the states have been eliminated.
        """
        if min(steps, self.steps_left) < 1:
            self.stop = "steps"
            return start
        nodes = len(self._lattice.nodes)
        tensors = sparse.kron(sparse.eye_array(nodes), sparse.csr_array(self._free))
        fluxes = sparse.eye_array(len(start) - nodes * len(self._free))
        spread: Any = sparse.csr_array(sparse.block_diag([tensors, fluxes]))
        matrix = loss.matrix if spread.shape[1] == len(start) else spread.T @ loss.matrix @ spread
        matrix = sparse.csr_array(matrix).sorted_indices()

        def observe(read: Callable[[], Array]) -> None:
            self.taken += 1
            if self.taken % REPORT_EVERY == 1:
                unknowns = spread @ read()
                self._report(self.taken, loss(unknowns), unknowns)

        free, self.stop = self._backend.conjugate_gradients(
            matrix,
            spread.T @ loss.load,
            spread.T @ start / spread.sum(axis=0),
            min(steps, self.steps_left),
            max(tolerance, self._options.tolerance),
            self._preconditioner(matrix, tensors.shape[1])
            if reduced is None
            else _by_elimination(matrix, tensors.T @ reduced @ tensors, self._excitations),
            observe,
        )
        return spread @ free

    def _preconditioner(self, matrix: Any, split: int) -> Callable[[Array], Array]:
        """In 2D, the tensor's block and the fluxes', each solved exactly.

        A high derivative would otherwise take thousands of steps to cross a hole. In 3D the mesh
        is coarse and the factors are dear, so the diagonal serves.
        """
        diagonal = matrix.diagonal()
        if not self._options.jacobi:
            return np.copy
        if self._lattice.domain.dim == 3:
            scale = 1 / np.where(diagonal > 0, diagonal, 1.0)
            return lambda residual: scale * residual
        solvers = []
        blocks = (
            ("tensor", slice(split), TENSOR_SHIFT),
            ("fluxes", slice(split, None), FLUX_SHIFT),
        )
        for part, block, shift in blocks:
            if part not in self._factors or not np.array_equal(
                self._factors[part][0], diagonal[block]
            ):
                self._factors[part] = diagonal[block], factorised(matrix[block, block], shift)
            solvers.append(self._factors[part][1])
        for_tensor, for_fluxes = solvers
        return lambda residual: np.append(
            for_tensor(residual[:split]), for_fluxes(residual[split:])
        )
