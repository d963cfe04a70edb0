"""From a tensor field to the data that it predicts, and the derivative of that.

With the stiffness matrix ``K``, a change ``dA`` moves the potentials by ``du = -K^-1 K(dA) u``. So
a weighted sum of readings changes by ``-integral of grad w . dA grad u``, where the adjoint ``w``
is the potential of sources that sit at the sensors and have the weights as their rates.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from ....problems.geometry.simplices import Mesh
from ....problems.support.errors import InputError
from ....problems.survey.observations import Observations
from ....problems.survey.readings import KnownValues, joined
from ....problems.tensors import Array, pack
from ..smoothing.boundary_noise import denoised
from .elements import STIFFNESS_ORDER, Space
from .loading import loading_of
from .nuisance import Nuisance
from .operator import operators_for
from .sampler import Sampler
from .solvers import LinearSolver, solver_named

VERTICES = {2: (1600, 2800), 3: (2000, 2800)}
"""The least and the most, before refinement. Between them a mesh has four for each reading."""
FORMULA_ORDER = {2: 8, 3: 5}
"""A stated source may be a small heater, written with steps, so it gets many points."""
BOUNDARY_TENSOR_DEVIATION = 1e-3
"""A table states no error for its tensor, so this relative one is the least that it is given."""


@dataclass(frozen=True)
class Slopes:
    """What the derivatives share, at one tensor field."""

    gradients: Array
    """``(quadrature points, dim, excitations)``, times the weights of the quadrature."""
    by_probe: Any
    """``(data, probes)``"""
    selection: Any
    """The same as ``(data, probes x excitations)``."""
    by_tensor: Any


def _known_values(data: Observations) -> KnownValues:
    if data.known is not None:
        return data.known
    if data.boundary_tensor is None:
        return KnownValues(
            np.empty((0, data.dim)), pack(np.empty((0, data.dim, data.dim))), np.empty(0)
        )
    deviations = np.full(len(data.boundary_tensor), BOUNDARY_TENSOR_DEVIATION)
    return KnownValues(data.boundary_points, pack(data.boundary_tensor), deviations)


class Forward:
    """Its `data` are the readings, and after them the known entries of the tensor.

    `jvp` and `vjp` are taken at the tensors of the last call to `predict`. Beside the tensor, the
    data depend on `nuisance` parameters: unknown offsets, and unknown boundary values.
    """

    def __init__(
        self,
        observations: Observations,
        vertices: float | None = None,
        solver: type[LinearSolver] | None = None,
        mesh: Mesh | None = None,
    ) -> None:
        """``vertices``: about how many the mesh has, before refinement, unless one is given."""
        survey, readings, dim = observations.survey, observations.measurements, observations.dim
        if not survey.knows_sources:
            raise InputError("a source is not known in a part of the body")
        vertices = vertices or float(np.clip(4 * len(readings), *VERTICES[dim]))
        self.mesh = mesh = mesh or observations.mesh(vertices)
        self.spacing = float(mesh.volumes.sum() / vertices) ** (1 / dim)
        self.observations, self.readings, self.space = observations, readings, Space(mesh)
        self.solver, known = solver or solver_named(), _known_values(observations)
        self.data, self.known_sizes = joined([readings, known.as_readings()]), known.sizes
        order = FORMULA_ORDER[dim] if survey.exact_drives else STIFFNESS_ORDER
        self.loadings = [loading_of(d, self.space, order) for d in survey.drives(mesh, denoised)]
        self.operators = operators_for(self.space, self.loadings, self.solver)
        floating = np.zeros(survey.excitations, bool)
        for operator in self.operators:
            floating[operator.members] = operator.floating
        self.nuisance = Nuisance(self.space, self.loadings, floating, readings, len(self.data))
        self.sampler = Sampler(self.space, self.data)
        self.points = np.concatenate([self.space.points, self.sampler.tensor_points])
        """``(points, dim)``: where the tensor is needed."""
        self._slopes: Slopes | None = None

    def predict(self, tensors: Array, nuisance: Array | None = None) -> Array:
        """``(data,)`` from ``(points, dim, dim)``."""
        nuisance = np.zeros(self.nuisance.size) if nuisance is None else nuisance
        inside, self._at_sensors = np.split(tensors, [len(self.space.points)])
        stiffness, (loads, held) = self.space.stiffness(inside), self.nuisance.on_nodes(nuisance)
        for operator in self.operators:
            operator.factorise(stiffness)
        for k, loading in enumerate(self.loadings):
            loads[:, k] += loading.load
            held[:, k] += np.nan_to_num(loading.potential)
            if part := self.nuisance.parts.get(k):
                held[part.nodes, k] += part.level
        self.potentials, self._slopes = self._respond(loads, held), None
        values = self.sampler.read(self.potentials, self._at_sensors)
        return values + self.nuisance.levels + self.nuisance.offsets @ nuisance

    def jvp(self, change: Array, nuisance: Array | None = None) -> Array:
        """The change in the data from one in the tensors, and one in the nuisance parameters."""
        slopes, (inside, at_sensors) = self.slopes, np.split(change, [len(self.space.points)])
        fluxes = (inside @ slopes.gradients).reshape(-1, len(self.loadings))
        loads, held = -(self.space.gradient.T @ fluxes), None
        values = slopes.by_tensor @ at_sensors.ravel()
        if nuisance is not None and nuisance.any():
            added, held = self.nuisance.on_nodes(nuisance)
            loads, values = loads + added, values + self.nuisance.offsets @ nuisance
        return (
            values + slopes.selection @ (self.sampler.probes @ self._respond(loads, held)).ravel()
        )

    def vjp(self, weights: Array) -> tuple[Array, Array]:
        """The gradient of ``weights . data`` in the tensors, and in the nuisance parameters."""
        slopes, nuisance = self.slopes, self.nuisance.offsets.T @ weights
        rates = (slopes.selection.T @ weights).reshape(-1, len(self.loadings))
        adjoints = self._respond(sources := self.sampler.probes.T @ rates)
        steepness = (self.space.gradient @ adjoints).reshape(slopes.gradients.shape)
        inside = -steepness @ slopes.gradients.swapaxes(1, 2)
        for operator in self.operators:
            for k in self.nuisance.parts.keys() & set(operator.members):
                part = self.nuisance.parts[k]
                nuisance[part.place] += self.nuisance.pull_back(
                    k, operator.matrix, sources[part.nodes, k, None], adjoints[:, k, None]
                )[:, 0]
        at_sensors = (slopes.by_tensor.T @ weights).reshape(self._at_sensors.shape)
        return np.concatenate([inside, at_sensors]), nuisance

    @property
    def slopes(self) -> Slopes:
        if self._slopes is None:
            space, count = self.space, len(self.loadings)
            gradients = (space.gradient @ self.potentials).reshape(-1, space.dim, count)
            by_probe, by_tensor = self.sampler.slopes(self.potentials, self._at_sensors)
            own = np.repeat(self.data.excitation, np.diff(by_probe.indptr))
            entries = (by_probe.data, by_probe.indices * np.int64(count) + own, by_probe.indptr)
            selection = sparse.csr_array(entries, (len(self.data), by_probe.shape[1] * count))
            gradients *= space.weights.reshape(-1, 1, 1)
            self._slopes = Slopes(gradients, by_probe, selection, by_tensor)
        return self._slopes

    def _respond(self, loads: Array, held: Array | None = None) -> Array:
        """Each excitation's potential under its load and its values on the held nodes."""
        potentials = np.zeros_like(loads) if held is None else held.copy()
        for operator in self.operators:
            own = operator.members
            lifted = 0 if held is None else operator.matrix @ held[:, own]
            potentials[:, own] += operator.solve(loads[:, own] - lifted)
        return potentials

    def nuisance_columns(self, k: int) -> tuple[Array, Array]:
        """The rows of excitation ``k``, and their derivatives in its own nuisance parameters."""
        part, rows = self.nuisance.parts[k], np.flatnonzero(self.readings.excitation == k)
        columns = self.nuisance.offsets[rows][:, part.place].toarray()
        if not len(part.nodes) and part.loads is None:
            return rows, columns
        operator = next(operator for operator in self.operators if k in operator.members)
        held = np.zeros((self.space.size, part.modes.shape[1]))
        held[part.nodes] = part.modes[: len(part.nodes)]
        loads = (0 if part.loads is None else part.loads) - operator.matrix @ held
        probed = self.sampler.probes @ (held + operator.solve(loads))
        return rows, columns + self.slopes.by_probe[rows] @ probed
