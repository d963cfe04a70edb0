"""The terms that complete the mixed loss in a hole, as those of ``mls-dnn-completed`` do.

    sum_k  |grad u_k - grad z_k|^2       where grad z_k was measured
         + |sigma_k - A grad u_k|^2      where it was not

The second is not quadratic, so Gauss-Newton steps linearise it. The unknowns are the tensors on
the lattice, and then for each excitation and node the flux and the potential.
"""

from typing import Any

import numpy as np
from scipy import sparse

from ...problems.tensors import Array
from .elements import Coefficients, Weights
from .smoothed import SmoothedLoss
from .system import Quadratic, joined, squares


class Completion:
    def __init__(self, terms: SmoothedLoss) -> None:
        self._terms = terms
        data = terms.prepared.data
        nodes = len(terms.elements.nodes)
        self._tensor_size = len(terms.lattice.nodes) * terms.entries
        fluxes = sparse.kron(
            sparse.eye_array(data.excitations * nodes), sparse.eye_array(data.dim, data.dim + 1)
        )
        self.selection: Any = sparse.block_diag(
            [sparse.eye_array(self._tensor_size), fluxes], "csr"
        )
        """The sparse map from these unknowns to those of the plain loss."""
        self._data_terms = [self._data_term(k) for k in range(data.excitations)]

    def _data_term(self, k: int) -> Quadratic:
        terms = self._terms
        data = self._terms.prepared.data
        rows, axes = np.nonzero(np.isfinite(data.gradient[:, k]))
        factors = np.zeros((len(rows), terms.entries + data.dim + 1))
        factors[:, -1] = 1
        weights = np.full(len(rows), data.body.volume / len(data.points))
        probe = terms.elements.probe(data.points[rows], axes)
        return squares(probe, factors, weights, data.gradient[rows, k, axes])

    def widened(self, plain: Quadratic) -> Quadratic:
        """A form in the plain loss's unknowns, as one in these."""
        matrix = self.selection.T @ plain.matrix @ self.selection
        return Quadratic(matrix, self.selection.T @ plain.load, plain.constant)

    def linearised(self, tensors: Array, unknowns: Array) -> Quadratic:
        """At these tensors, ``(lattice nodes, entries)``, and at the potentials in ``unknowns``."""
        terms = self._terms
        nodes = terms.elements.nodes
        states = unknowns[self._tensor_size :].reshape(len(terms.given), len(nodes), -1)
        vector = np.zeros(nodes.shape)
        scalar = np.zeros(len(nodes))
        at_nodes = terms.to_nodes @ tensors
        in_hole = [
            Coefficients(vector, 1.0 * ~measured, scalar, scalar, vector, at_nodes, state[:, -1])
            for measured, state in zip(terms.measured, states)
        ]
        forms = terms.backend.assemble(terms.elements, in_hole, Weights(0.0, 0.0, 0.0))
        forms = [form + data_term for form, data_term in zip(forms, self._data_terms)]
        return joined(forms, terms.to_nodes, terms.entries)
