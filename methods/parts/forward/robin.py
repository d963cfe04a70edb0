"""Robin and reaction terms: what leakage and electrodes' contacts add to the stiffness.

Each is a matrix and a load, times a strength. An unknown strength is a nuisance parameter.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import block_diag

from ....problems.tensors import Array

RANGE = 12.0
"""The logarithm of a strength stays this near to its prior mean, so that nothing overflows."""


class RobinTerms:
    def __init__(
        self,
        nodes: int = 0,
        matrices: Sequence[Any] = (),
        loads: Sequence[Array] = (),
        centres: Sequence[float] = (),
        spreads: Sequence[Array] = (),
    ) -> None:
        """``loads``: those of the first terms. ``centres``: the known strengths, or the prior
        medians over a typical conductivity. ``spreads``: the diagonal blocks of `spreads`."""
        self.unit = 1.0
        """A typical conductivity, to which the priors of unknown strengths are scaled."""
        self._nodes = nodes
        self._matrices = matrices
        self._loads = loads
        self._centres = np.array(centres)
        self.spreads = block_diag(np.empty((0, 0)), *spreads)
        """``(terms, parameters)``: from the parameters to the logarithms of the strengths."""
        self.size = self.spreads.shape[1]
        self.is_unknown = self.spreads.any(axis=1)
        self.has_unknown_leakage = bool(loads) and bool(self.is_unknown[0])
        self.strengths = self._centres
        known = self.assembled(self._centres * ~self.is_unknown)[0]
        self.known_transfer = 0.0 if known is None else float(known.diagonal().sum())
        """Not zero if a strength is known, so that the potentials do not go as ``1 / a``."""

    @property
    def grounds(self) -> bool:
        """Whether leakage takes up any net load."""
        return bool(self._loads) and bool(self._matrices[0].data.any())

    def follow(self, other: "RobinTerms") -> None:
        """Take the prior of the same terms on another mesh."""
        self.unit = other.unit
        self._centres = other._centres
        self.spreads = other.spreads

    def settle(self, share: float) -> None:
        """Centre the prior on the present strengths, with this share of its deviations."""
        self._centres = self.strengths / np.where(self.is_unknown, self.unit, 1)
        self.spreads = share * self.spreads

    def set(self, parameters: Array) -> Array:
        """Take the strengths that these parameters mean, and return them."""
        logarithms = (self.spreads @ parameters).clip(-RANGE, RANGE)
        medians = self._centres * np.where(self.is_unknown, self.unit, 1)
        self.strengths = medians * np.exp(logarithms)
        return self.strengths

    def assembled(self, strengths: Array) -> tuple[Any, Array]:
        """What the terms add to the stiffness, or None, and what they add to every load."""
        load = sum((s * load for s, load in zip(strengths, self._loads)), np.zeros(self._nodes))
        if not self._matrices:
            return None, load
        parts = [matrix.tocoo() for matrix in self._matrices]
        entries = np.concatenate([s * part.data for s, part in zip(strengths, parts)])
        places = np.concatenate([part.coords for part in parts], axis=1)
        return sparse.csr_array((entries, tuple(places)), parts[0].shape), load

    def loads(self, strengths: Array, change: Array, potentials: Array) -> Array:
        """``(nodes, states)``: the load that has the effect of a change in the parameters."""
        matrix, load = self.assembled(strengths * (self.spreads @ change))
        return load[:, None] - matrix @ potentials

    def pull_back(self, strengths: Array, potentials: Array) -> Any:
        """Sparse ``(parameters x states, nodes)``: the transposes of `loads`, one after another."""
        states = potentials.shape[1]
        rows = []
        for number, (strength, matrix) in enumerate(zip(strengths, self._matrices)):
            touched = np.flatnonzero(np.diff(matrix.indptr))
            load = self._loads[number][touched, None] if number < len(self._loads) else 0
            values = strength * (load - matrix[touched] @ potentials)
            layout = (np.tile(touched, states), len(touched) * np.arange(states + 1))
            rows.append(sparse.csr_array((values.T.ravel(), *layout), (states, self._nodes)))
        mixing = sparse.kron(self.spreads.T, sparse.eye_array(states), format="csr")
        return mixing @ sparse.vstack(rows, format="csr")
