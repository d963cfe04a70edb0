"""The P1 loss as a quadratic form, summed over the excitations."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
from scipy import sparse

from ...problems.tensors import Array, entry_pairs
from .coefficients import Coefficients, Weights
from .mesh import Mesh

QUADRATURE_DEGREE = 5
"""Exact for the highest product, ``has_gradient * |A gradient|^2``."""


@dataclass(frozen=True)
class Quadratic:
    """``x' matrix x - 2 load' x + constant``"""

    matrix: Any
    load: Array
    constant: float

    def __call__(self, x: Array) -> float:
        return float(x @ (self.matrix @ x - 2 * self.load) + self.constant)


class Backend(Protocol):
    NAME: str

    def assemble(
        self, mesh: Mesh, data: Sequence[Coefficients], weights: Weights
    ) -> list[Quadratic]:
        """One form an excitation; at each node in turn, the tensor's entries and then the flux."""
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
    ) -> tuple[Array, bool]:
        """The last iterate, and whether it converged. ``observe`` gets a way to read each one."""
        ...


def joined(mesh: Mesh, forms: Sequence[Quadratic]) -> Quadratic:
    """One form in all unknowns: the nodal tensors first, then each excitation's fluxes."""
    nodes, dim = mesh.nodes.shape
    entries = len(entry_pairs(dim))
    size = nodes * (entries + len(forms) * dim)
    matrix: Any = sparse.csr_array((size, size))
    load = np.zeros(size)
    for k, form in enumerate(forms):
        tensors = np.arange(nodes * entries).reshape(nodes, entries)
        fluxes = nodes * (entries + k * dim) + np.arange(nodes * dim).reshape(nodes, dim)
        places = np.hstack([tensors, fluxes]).ravel()
        local: Any = sparse.coo_array(form.matrix)
        matrix += sparse.csr_array(
            (local.data, (places[local.row], places[local.col])), (size, size)
        )
        load[places] += form.load
    matrix.eliminate_zeros()
    return Quadratic(matrix, load, sum(form.constant for form in forms))
