"""The loss as a quadratic form, summed over the excitations."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Literal, Protocol

import numpy as np
from scipy import sparse

from ...problems.tensors import Array
from .elements import Coefficients, Elements, Weights

QUADRATURE_DEGREE = 5
"""In P1, exact for the highest product, ``has_gradient * |A gradient|^2``."""
Stop = Literal["converged", "steps", "breakdown"]
"""Why conjugate gradients ended. They break down on a matrix that is not positive definite."""


@dataclass(frozen=True)
class Quadratic:
    """``x' matrix x - 2 load' x + constant``"""

    matrix: Any
    load: Array
    constant: float

    def __call__(self, x: Array) -> float:
        return float(x @ (self.matrix @ x - 2 * self.load) + self.constant)

    def __add__(self, other: "Quadratic") -> "Quadratic":
        matrix = sparse.csr_array(self.matrix + other.matrix)
        return Quadratic(matrix, self.load + other.load, self.constant + other.constant)


def rows_of(probe: Any, factors: Array) -> Any:
    """The sparse map to ``factors . unknowns`` at some points.

    ``probe``: ``(points, nodes)``. ``factors``: ``(points, unknowns at a node)``.
    """
    width = factors.shape[1]
    rows: Any = sparse.csr_array((probe.shape[0], probe.shape[1] * width))
    for place in np.flatnonzero(factors.any(axis=0)):
        unit = sparse.csr_array(np.eye(width)[[place]])
        rows += sparse.kron(sparse.diags_array(factors[:, place]) @ probe, unit, format="csr")
    return rows


def squared(rows: Any, weights: Array, targets: Array) -> Quadratic:
    """The sum of ``weights (rows @ unknowns - targets)^2``."""
    weighted = rows.T @ sparse.diags_array(weights)
    return Quadratic(weighted @ rows, weighted @ targets, float(weights @ targets**2))


def squares(probe: Any, factors: Array, weights: Array, targets: Array) -> Quadratic:
    return squared(rows_of(probe, factors), weights, targets)


class Backend(Protocol):
    NAME: str

    def assemble(
        self, elements: Elements, data: Sequence[Coefficients], weights: Weights
    ) -> list[Quadratic]:
        """Each excitation's volume terms. A node has the tensor's entries, then its states."""
        ...

    def conjugate_gradients(
        self,
        matrix: Any,
        load: Array,
        start: Array,
        steps: int,
        tolerance: float,
        precondition: Callable[[Array], Array],
        observe: Callable[[Callable[[], Array]], None],
    ) -> tuple[Array, Stop]:
        """The last iterate, and why it is the last. ``observe`` gets a way to read each one."""
        ...


def joined(forms: Sequence[Quadratic], to_nodes: Any, entries: int) -> Quadratic:
    """One form in all unknowns: the tensors on the lattice, then each excitation's states.

    ``to_nodes``: the sparse map from the lattice to the nodes of the elements.
    """
    nodes = to_nodes.shape[0]
    places = np.arange(len(forms[0].load)).reshape(nodes, -1)
    tensors = places[:, :entries].ravel()
    states = places[:, entries:].ravel()
    spread = sparse.kron(to_nodes, sparse.eye_array(entries), format="csr")
    blocks: list[list[Any]] = [[None] * (len(forms) + 1) for _ in range(len(forms) + 1)]
    for k, form in enumerate(forms, 1):
        rows = sparse.csr_array(form.matrix)[states]
        blocks[k][0] = rows[:, tensors] @ spread
        blocks[k][k] = rows[:, states]
        blocks[0][k] = sparse.csr_array(blocks[k][0].T)
    tensor_block = sum(sparse.csr_array(form.matrix)[tensors][:, tensors] for form in forms)
    blocks[0][0] = sparse.csr_array(spread.T @ tensor_block @ spread)
    matrix: Any = sparse.block_array(blocks, format="csr")
    matrix.eliminate_zeros()
    loads = [spread.T @ sum(form.load[tensors] for form in forms), *(f.load[states] for f in forms)]
    return Quadratic(matrix, np.concatenate(loads), sum(form.constant for form in forms))
