"""From a tensor field to the readings that it predicts."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from ...problems.experiment.readings import POTENTIAL, KnownValues
from ...problems.geometry.simplices import Mesh
from ...problems.observations import Observations
from ...problems.tensors import Array, TensorField, entry_index, pack
from .cholesky import Library
from .drives import drives_for
from .elements import Space
from .nuisance import nuisance_parts
from .operator import operators_for

BOUNDARY_TENSOR_DEVIATION = 1e-3
"""A table states no error for its tensor, so this relative one is the least that it is given."""


@dataclass(frozen=True)
class State:
    potentials: Array
    """``(nodes, excitations)``"""
    predicted: Array
    """One for each of `Model.values`."""


def _known_values(data: Observations) -> KnownValues:
    if data.experiment is not None and data.experiment.known is not None:
        return data.experiment.known
    tensors = (
        np.empty((0, data.dim, data.dim)) if data.boundary_tensor is None else data.boundary_tensor
    )
    deviations = np.full(len(tensors), BOUNDARY_TENSOR_DEVIATION)
    return KnownValues(data.boundary_points[: len(tensors)], pack(tensors), deviations)


class Model:
    """The data are the readings, and after them the known entries of the tensor.

    It holds the factors for the tensor of the last call to `solve`.
    """

    def __init__(self, data: Observations, mesh: Mesh, library: Library = "auto") -> None:
        self.mesh, self.space, self.readings = mesh, Space(mesh), data.readings()
        self.excitations = data.excitations
        self._drives = drives_for(data, self.space)
        self.operators = operators_for(self.space, self._drives, library)
        floating = np.zeros(data.excitations, bool)
        for operator in self.operators:
            floating[operator.members] = operator.floating
        self.nuisance = nuisance_parts(self.space, self._drives, floating, self.readings)
        self.nuisance_size = max((part.place.stop for part in self.nuisance.values()), default=0)
        self.free_levels = np.isin(
            np.arange(self.nuisance_size), [p.place.start for p in self.nuisance.values()]
        )
        """Which nuisance parameters are constants, and so have no prior."""
        shaping = [part.modes.any(axis=0) for part in self.nuisance.values()]
        self.boundary_modes = np.concatenate([[], *shaping]).astype(bool) & ~self.free_levels
        """Which ones shape the potential on an unknown boundary."""
        self._lay_out_readings(data.dim)
        self._lay_out_known_values(_known_values(data), data.dim)

    def _lay_out_readings(self, dim: int) -> None:
        """A probe is a sensor's potential or derivative. A reading is one, or one less another."""
        readings, paired = self.readings, np.flatnonzero(self.readings.is_difference)
        own = readings.sensor * (dim + 1) + readings.component - POTENTIAL
        keys, probe = np.unique(
            np.append(own, readings.reference[paired] * (dim + 1)), return_inverse=True
        )
        self.probe_points, self.probe_components = (
            readings.sensors[keys // (dim + 1)],
            keys % (dim + 1) + POTENTIAL,
        )
        self.probes = self.space.probe(self.probe_points, self.probe_components)
        rows = np.append(np.arange(len(readings)), paired)
        signs = np.append(np.ones(len(readings)), -np.ones(len(paired)))
        self.probes_of = sparse.csr_array((signs, (rows, probe)), (len(readings), len(keys)))
        """``(readings, probes)``"""
        columns = probe * self.excitations + readings.excitation[rows]
        self._selection = sparse.csr_array(
            (signs, (rows, columns)), (len(readings), len(keys) * self.excitations)
        )
        self._levels = np.zeros(len(readings))
        scales, parameter = np.zeros(len(readings)), np.zeros(len(readings), int)
        for k, part in self.nuisance.items():
            if part.is_offset:
                shifted = readings.is_level & (readings.excitation == k)
                self._levels[shifted], scales[shifted] = part.level, part.modes[0, 0]
                parameter[shifted] = part.place.start
        shifted = np.flatnonzero(scales)
        self.offsets = sparse.csr_array(
            (scales[shifted], (shifted, parameter[shifted])), (len(readings), self.nuisance_size)
        )
        """``(readings, nuisance parameters)``"""

    def _lay_out_known_values(self, known: KnownValues, dim: int) -> None:
        point, self.known_entry = np.isfinite(known.entries).nonzero()
        self.known_points, entries = known.points[point], known.entries[point, self.known_entry]
        diagonal = np.ma.masked_invalid(known.entries[:, entry_index(dim).diagonal()])
        self.known_sizes = diagonal.mean(axis=1).filled(
            diagonal.mean() if diagonal.count() else np.nan
        )[point]
        self.values = np.append(self.readings.value, entries)
        self.deviations = np.append(
            self.readings.deviation, known.relative_deviation[point] * self.known_sizes
        )

    @cached_property
    def probe_cells(self) -> Array:
        return self.mesh.locate(self.probe_points)[0]

    def read(self, potentials: Array) -> Array:
        """``(readings,)`` from ``(nodes, excitations)``, without the offsets."""
        return self._selection @ (self.probes @ potentials).ravel()

    def read_transposed(self, weights: Array) -> Array:
        return self.probes.T @ (self._selection.T @ weights).reshape(-1, self.excitations)

    def boundary_values(self, nuisance: Array) -> Array:
        """``(nodes, excitations)``: what the parameters add on the unknown boundary."""
        values = np.zeros((self.space.size, self.excitations))
        for k, part in self.nuisance.items():
            if len(part.nodes):
                values[part.nodes, k] = part.modes @ nuisance[part.place]
        return values

    def flux_errors(self, nuisance: Array) -> Array:
        """``(nodes, excitations)``: what the parameters add to the loads."""
        loads = np.zeros((self.space.size, self.excitations))
        for k, part in self.nuisance.items():
            if part.loads is not None:
                loads[:, k] = part.loads @ nuisance[part.place]
        return loads

    def respond(self, loads: Array, held: Array | None = None) -> Array:
        """Each excitation's potential under its load and its values on the held nodes."""
        potentials = np.zeros_like(loads) if held is None else held.copy()
        for operator in self.operators:
            own = operator.members
            lifted = 0 if held is None else operator.matrix @ held[:, own]
            potentials[:, own] += operator.solve(loads[:, own] - lifted)
        return potentials

    def solve(self, tensors: Array, at_known: Array, nuisance: Array) -> State:
        """``tensors``: the field at the space's points. ``at_known``: at `known_points`."""
        stiffness = self.space.stiffness(tensors)
        for operator in self.operators:
            operator.factorise(stiffness)
        held = self.boundary_values(nuisance)
        for k, drive in enumerate(self._drives):
            held[:, k] += np.nan_to_num(drive.potential)
            if k in self.nuisance:
                held[self.nuisance[k].nodes, k] += self.nuisance[k].level
        loads = np.stack([drive.load for drive in self._drives], axis=1)
        potentials = self.respond(loads + self.flux_errors(nuisance), held)
        readings = self.read(potentials) + self._levels + self.offsets @ nuisance
        entries = pack(at_known)[np.arange(len(at_known)), self.known_entry]
        return State(potentials, np.append(readings, entries))

    def solve_field(self, tensor: TensorField, nuisance: Array) -> State:
        tensors = tensor(np.concatenate([self.space.points, self.known_points]))
        inside, at_known = np.split(tensors, [len(self.space.points)])
        return self.solve(inside, at_known, nuisance)

    def nuisance_columns(self, k: int) -> Array:
        """``(readings of excitation k, its parameters)``: they enter the readings linearly."""
        part, rows = self.nuisance[k], np.flatnonzero(self.readings.excitation == k)
        columns = self.offsets[rows][:, part.place].toarray()
        if not len(part.nodes) and part.loads is None:
            return columns
        operator = next(operator for operator in self.operators if k in operator.members)
        held = np.zeros((self.space.size, part.modes.shape[1]))
        held[part.nodes] = part.modes[: len(part.nodes)]
        loads = (0 if part.loads is None else part.loads) - operator.matrix @ held
        return columns + self.probes_of[rows] @ (self.probes @ (held + operator.solve(loads)))

    @property
    def has_scale(self) -> bool:
        """Potentials alone would fit any multiple of the tensor."""
        driven = any(drive.load.any() or drive.convection is not None for drive in self._drives)
        return driven or bool(np.isfinite(self.known_sizes).any())

    @property
    def has_convection(self) -> bool:
        return any(
            drive.convection is not None and drive.convection.any() for drive in self._drives
        )

    @property
    def convective_size(self) -> float:
        """The logarithm of the conductivity with a Biot number of one; zero without convection."""
        totals = [drive.convection.sum() for drive in self._drives if drive.convection is not None]
        length = np.ptp(self.mesh.vertices, axis=0).max()
        return float(np.log(max(totals) * length / self.mesh.areas.sum())) if any(totals) else 0.0

    @property
    def has_unknown_boundary(self) -> bool:
        return any(len(part.nodes) for part in self.nuisance.values())
