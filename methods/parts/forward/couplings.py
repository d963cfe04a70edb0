"""What the medium adds to the stiffness beside the tensor: leakage, and electrodes' contacts.

Each is a matrix and a load, times a strength. An unknown strength is a nuisance parameter.
"""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import block_diag

from ....problems.survey.survey import Medium
from ....problems.tensors import Array
from .elements import Space, rows_matrix

LEAKAGE_SPREAD = 3.0
"""The prior deviation of the logarithm of a transfer that is unknown."""
DECAY_LENGTH = 0.5
"""At the prior's centre, leakage takes this share of the body's size to make itself felt."""
COMMON_SPREAD = 2.5
OWN_SPREAD = 0.8
"""The same for unknown contacts: that of what they share, and that of each one's own part."""
CONTACT_LAYER = 0.1
"""At the prior's centre, a contact resists as a layer of the body this share of its width deep."""
RANGE = 12.0


def _contact(space: Space, facets: Array, terminal: int) -> tuple[Any, float]:
    """The matrix of ``integral of (u - U)(v - V)`` under one electrode, and about its width."""
    wall = space.on(space.mesh.facets[facets])
    nodes = np.unique(wall.nodes)
    entries = (np.ones(len(nodes)), (nodes, np.full(len(nodes), terminal)))
    gap = sparse.eye_array(space.size) - sparse.csr_array(entries, (space.size, space.size))
    return gap.T @ wall.mass(1.0) @ gap, space.mesh.areas[facets].sum() ** (1 / (space.dim - 1))


class Couplings:
    def __init__(self, space: Space, medium: Medium, extent: float) -> None:
        self.unit = 1.0
        """A typical conductivity, to which the priors of unknown strengths are scaled."""
        self._matrices = []
        self._loads = []
        centres = []
        spreads = []
        self.grounds = False
        self.leaks_freely = False
        if leak := medium.leak:
            cells = space.on(space.mesh.cells, 4)
            depth = leak.depth(cells.points)
            transfer = (leak.transfer(cells.points) if leak.transfer else 1) / depth
            self._matrices.append(cells.mass(transfer))
            self._loads.append(cells.load(transfer * leak.ambient(cells.points)))
            self.grounds = bool(transfer.any())
            self.leaks_freely = leak.transfer is None
            centres.append(
                1.0 if leak.transfer else np.median(depth) / (DECAY_LENGTH * extent) ** 2
            )
            spreads.append(np.full((1, int(self.leaks_freely)), LEAKAGE_SPREAD))
        for terminal, facets in enumerate(medium.contacts, space.size - len(medium.contacts)):
            matrix, width = _contact(space, facets, terminal)
            self._matrices.append(sparse.csr_array(matrix))
            centres.append(1 / (medium.impedance or CONTACT_LAYER * width))
        if count := len(medium.contacts):
            each = np.column_stack([np.full(count, COMMON_SPREAD), OWN_SPREAD * np.eye(count)])
            spreads.append(each[:, :0] if medium.impedance else each)
        self._centres = np.array(centres)
        self._nodes = space.size
        self.spreads = block_diag(np.empty((0, 0)), *spreads)
        """``(couplings, parameters)``: from the parameters to the logarithms of the strengths."""
        self.size = self.spreads.shape[1]
        self.is_unknown = self.spreads.any(axis=1)
        self.strengths = self._centres
        known = self._sums(self._centres * ~self.is_unknown)[0]
        self.known_transfer = 0.0 if known is None else float(known.diagonal().sum())
        """Not zero if a strength is known, so that the potentials do not go as ``1 / a``."""

    def follow(self, other: "Couplings") -> None:
        """Take the prior of the same couplings on another mesh."""
        self.unit = other.unit
        self._centres = other._centres
        self.spreads = other.spreads

    def settle(self, share: float) -> None:
        """Centre the prior on the present strengths, with this share of its deviations."""
        self._centres = self.strengths / np.where(self.is_unknown, self.unit, 1)
        self.spreads = share * self.spreads

    def set(self, parameters: Array) -> tuple[Any, Array]:
        """What they now add to the stiffness, or None, and to every load."""
        logarithms = (self.spreads @ parameters).clip(-RANGE, RANGE)
        self.strengths = (
            self._centres * np.where(self.is_unknown, self.unit, 1) * np.exp(logarithms)
        )
        return self._sums(self.strengths)

    def _sums(self, strengths: Array) -> tuple[Any, Array]:
        load = sum((s * load for s, load in zip(strengths, self._loads)), np.zeros(self._nodes))
        if not self._matrices:
            return None, load
        parts = [matrix.tocoo() for matrix in self._matrices]
        entries = np.concatenate([s * part.data for s, part in zip(strengths, parts)])
        places = np.concatenate([part.coords for part in parts], axis=1)
        return sparse.csr_array((entries, tuple(places)), parts[0].shape), load

    def loads(self, change: Array, potentials: Array) -> Array:
        """``(nodes, states)``: what a change of the parameters acts as."""
        matrix, load = self._sums(self.strengths * (self.spreads @ change))
        return load[:, None] - matrix @ potentials

    def pull_back(self, potentials: Array) -> Any:
        """Sparse ``(parameters x states, nodes)``: the transposes of `loads`, one after another."""
        rows = []
        for number, (strength, matrix) in enumerate(zip(self.strengths, self._matrices)):
            touched = np.flatnonzero(np.diff(matrix.indptr))
            load = self._loads[number][touched, None] if number < len(self._loads) else 0
            values = strength * (load - matrix[touched] @ potentials)
            rows.append(rows_matrix(values.T, touched, self._nodes))
        mixing = sparse.kron(self.spreads.T, sparse.eye_array(potentials.shape[1]), format="csr")
        return mixing @ sparse.vstack(rows, format="csr")
