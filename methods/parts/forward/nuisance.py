"""Unknowns beside the tensor: offsets, boundary values, Robin terms and the sensors' own errors.

Each is scaled so that a standard normal is a generous prior for it.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from ....problems.survey.readings import Readings
from ....problems.tensors import Array

MOST_GROWTH = 10.0
"""Fixed errors may grow by this factor. Larger ones would hide an anomaly, or a mistake."""


@dataclass(frozen=True)
class Part:
    """The nuisance parameters of one excitation."""

    place: slice
    level: float
    """The offset, or the boundary potential, when all of them are zero."""
    nodes: Array
    """Those of the unknown boundary. For an offset there are none."""
    modes: Array
    """``(nodes, parameters)``, the constant first. For an offset it is the single scale."""
    loads: Array | None = None
    """``(all nodes, parameters)``: the errors of noisy fluxes, which are the last parameters."""

    @property
    def acts_on_nodes(self) -> bool:
        return len(self.nodes) > 0 or self.loads is not None

    @property
    def is_offset(self) -> bool:
        return not len(self.nodes) and bool(self.modes.any())


def evidence_factor(values: Array, effective_dof: float) -> float:
    """At the greatest evidence, the squares sum to the number of directions determined."""
    return float(np.clip(np.sqrt((values @ values + 0.01) / (effective_dof + 0.01)), 0.2, 3.0))


class Nuisance:
    """All excitations' parameters as one vector, and after them those that they share."""

    def __init__(self, parts: dict[int, Part], readings: Readings, rows: int, shared: int) -> None:
        """``parts``: by excitation. ``rows``: the data. ``shared``: the Robin terms' parameters."""
        self.parts = parts
        unshared = max((part.place.stop for part in self.parts.values()), default=0)
        self.growth = 1.0
        self.size = unshared + shared
        self.robin = slice(unshared, unshared + shared)
        self.is_free = np.isin(np.arange(self.size), [p.place.start for p in self.parts.values()])
        """Which parameters are constants, and so have no prior."""
        shaping = [part.modes.any(axis=0) for part in self.parts.values()]
        self.boundary_modes = (
            np.concatenate([*shaping, np.zeros(shared)]).astype(bool) & ~self.is_free
        )
        """Which ones shape the potential on an unknown boundary."""
        self.levels = np.zeros(rows)
        scales = np.zeros(rows)
        parameter = np.zeros(rows, int)
        for k, part in self.parts.items():
            if part.is_offset:
                shifted = np.flatnonzero(
                    readings.is_absolute_potential & (readings.excitation == k)
                )
                self.levels[shifted] = part.level
                scales[shifted] = part.modes[0, 0]
                parameter[shifted] = part.place.start
        shifted = np.flatnonzero(scales)
        entries = (scales[shifted], (shifted, parameter[shifted]))
        self.offsets = sparse.csr_array(entries, (rows, self.size))
        """``(data, parameters)``: what they add to the data directly, beyond `levels`."""

    def share(self, columns: Any) -> None:
        """Set the `fixed_errors`, which add ``(data, parameters)`` to the data."""
        kept = self.robin.stop
        count = columns.shape[1]
        self.offsets = sparse.csr_array(
            sparse.hstack([self.offsets[:, :kept], sparse.csr_array(columns)])
        )
        self.is_free, self.boundary_modes = (
            np.pad(flags[:kept], (0, count)) for flags in (self.is_free, self.boundary_modes)
        )
        self.size = kept + count

    @property
    def fixed_errors(self) -> slice:
        """The parameters that are the sensors' own errors, the same in every excitation."""
        return slice(self.robin.stop, self.size)

    def rescale_fixed_errors(self, values: Array, effective_dof: float) -> float:
        """Scale their prior by MacKay's factor, and return that."""
        factor = min(evidence_factor(values, effective_dof), MOST_GROWTH / self.growth)
        self.growth *= factor
        self.share(self.offsets[:, self.fixed_errors] * factor)
        return factor

    @property
    def has_unknown_boundary(self) -> bool:
        return any(len(part.nodes) for part in self.parts.values())

    def on_nodes(self, parameters: Array, shape: tuple[int, int]) -> tuple[Array, Array]:
        """Each ``(nodes, states)``: what they add to the loads, and to the Dirichlet values."""
        loads, dirichlet = np.zeros((2, *shape))
        for k, part in self.parts.items():
            if len(part.nodes):
                dirichlet[part.nodes, k] = part.modes @ parameters[part.place]
            if part.loads is not None:
                loads[:, k] = part.loads @ parameters[part.place]
        return loads, dirichlet

    def pull_back(self, k: int, matrix: Any, sources: Array, adjoints: Array) -> Array:
        """``(parameters of excitation k, columns)``: the transpose of `on_nodes`, after a solve.

        ``sources``: the adjoints' own, at the nodes of the unknown boundary.
        """
        part = self.parts[k]
        gradient = np.zeros((part.modes.shape[1], adjoints.shape[1]))
        if len(part.nodes):
            gradient += part.modes.T @ (sources - matrix[part.nodes] @ adjoints)
        return gradient if part.loads is None else gradient + part.loads.T @ adjoints
