"""The terms that complete the mixed loss in a hole, as those of ``mls-dnn-completed`` do.

    sum_k  |grad u_k - grad z_k|^2       where grad z_k was measured
         + |sigma_k - A grad u_k|^2      where it was not

The second is not quadratic, so Gauss-Newton steps linearise it. The unknowns are the tensors on
the lattice, and then for each excitation and node the flux and the potential.
"""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from ...problems.tensors import Array, unpack
from ..parts.terms import Term
from .elements import Coefficients
from .loss import loss
from .smoothed import SmoothedLoss
from .system import Quadratic
from .terms import FemTerm, Fields, Points


def linearised_law(at: Fields) -> Any:
    """``sigma + flux - A (gradient + grad u)``, linearised at ``tensor`` and ``potential``."""
    before = at["grad_potential"]
    by_change = unpack(at["tensor"]) @ (at.grad_u - before)
    return at.sigma + at["flux"] - at.a @ (at["gradient"] + before) - by_change


def reading(at: Fields) -> Any:
    """The points' probe may read a derivative of the potential, or a difference."""
    return at.u - at["reading"]


class Completion:
    def __init__(self, plain: SmoothedLoss) -> None:
        self._plain = plain
        data = plain.prepared.data
        nodes = len(plain.elements.nodes)
        self._tensor_size = len(plain.lattice.nodes) * plain.entries
        fluxes = sparse.kron(
            sparse.eye_array(data.excitations * nodes), sparse.eye_array(data.dim, data.dim + 1)
        )
        self.selection: Any = sparse.block_diag(
            [sparse.eye_array(self._tensor_size), fluxes], "csr"
        )
        """The sparse map from these unknowns to those of the plain loss."""
        # The other terms stay without weight, so that DOLFINx has this form compiled already.
        law, *others = loss(plain.options, law=linearised_law)
        on_cells = [law, *(replace(term, weight=0.0) for term in others)]
        self.terms = [[*on_cells, self._data_term(k)] for k in range(data.excitations)]

    def _data_term(self, k: int) -> FemTerm:
        data = self._plain.prepared.data
        rows, axes = np.nonzero(np.isfinite(data.gradient[:, k]))
        measure = np.full(len(rows), data.body.volume / len(data.points))
        probe = self._plain.elements.probe(data.points[rows], axes)
        measured = Points(probe, measure, {"reading": data.gradient[rows, k, axes]})
        return Term("data", 1.0, measured, reading)

    def widened(self, plain: Quadratic) -> Quadratic:
        """A form in the plain loss's unknowns, as one in these."""
        matrix = self.selection.T @ plain.matrix @ self.selection
        return Quadratic(matrix, self.selection.T @ plain.load, plain.constant)

    def linearised(self, tensors: Array, unknowns: Array) -> Quadratic:
        """At these tensors, ``(lattice nodes, entries)``, and at the potentials in ``unknowns``."""
        plain = self._plain
        nodes = plain.elements.nodes
        states = unknowns[self._tensor_size :].reshape(len(plain.given), len(nodes), -1)
        vector = np.zeros(nodes.shape)
        scalar = np.zeros(len(nodes))
        at_nodes = plain.system.to_nodes @ tensors
        in_hole = [
            Coefficients(vector, 1.0 * ~measured, scalar, scalar, vector, at_nodes, state[:, -1])
            for measured, state in zip(plain.measured, states)
        ]
        return plain.system.assembled(in_hole, self.terms)
