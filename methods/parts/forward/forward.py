"""From a tensor field to the data that it predicts, and the derivative of that.

With the stiffness matrix ``K``, a change ``dA`` moves the potentials by ``du = -K^-1 K(dA) u``. So
a weighted sum of readings changes by ``-integral of grad w . dA grad u``, where the adjoint ``w``
is the potential of sources that sit at the sensors and have the weights as their rates.

The potentials that are solved for are called states. Usually there is one for each excitation. With
many pairs of few electrodes there is one for each electrode, and in a profile one for each
wavenumber of each. A sparse matrix mixes the excitations from them.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from ....problems.geometry.simplices import Mesh, kd_tree
from ....problems.support.errors import InputError
from ....problems.survey.observations import Observations
from ....problems.survey.readings import KnownValues, joined
from ....problems.tensors import Array, pack
from ..smoothing.boundary_noise import denoised
from .couplings import Couplings
from .elements import STIFFNESS_ORDER, Space, rows_matrix
from .loading import loading_of
from .nuisance import Nuisance
from .operator import Operator, alike
from .profile import out_of_plane, wavenumbers
from .sampler import Sampler
from .solvers import LinearSolver, solver_named

VERTICES = {2: (1600, 2800), 3: (2000, 2800)}
"""The least and the most, before refinement. Between them a mesh has four for each reading."""
OPEN_SHARE = 0.35
"""A profile or a body without end gets this share of them, as each costs several times as much."""
FORMULA_ORDER = {2: 8, 3: 5}
"""A stated source may be a small heater, written with steps, so it gets many points."""
BOUNDARY_TENSOR_DEVIATION = 1e-3
"""A table states no error for its tensor, so this relative one is the least that it is given."""


@dataclass(frozen=True)
class Slopes:
    """What the derivatives share, at one tensor field."""

    gradients: Array
    """``(quadrature points, components, states)``, times the weights of the quadrature."""
    by_probe: Any
    """``(data, probes)``"""
    selection: Any
    """The same as ``(data, probes x states)``."""
    by_tensor: Any
    offsets: Any
    """``(data, nuisance parameters)``: what they add directly."""
    couplings: Any
    """``(their parameters x states, nodes)``, or None."""


def known_values(data: Observations) -> KnownValues:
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
    data depend on `nuisance` parameters: offsets, boundary values and couplings that are unknown.
    """

    def __init__(
        self,
        observations: Observations,
        vertices: float | None = None,
        solver: type[LinearSolver] | None = None,
        mesh: Mesh | None = None,
    ) -> None:
        """``vertices``: about how many the mesh has, before refinement, unless one is given."""
        survey = observations.survey
        readings = observations.measurements
        dim = observations.dim
        if not survey.knows_sources:
            raise InputError("a source is not known in a part of the body")
        self.is_dear = not survey.features.isdisjoint({"profile", "far"})
        """Whether each solve costs several times as much as on a plain body."""
        share = OPEN_SHARE if self.is_dear and not vertices else 1
        vertices = vertices or float(np.clip(4 * len(readings), *VERTICES[dim]))
        self.mesh = mesh = mesh or observations.mesh(share * vertices)
        self.spacing = float(mesh.volumes.sum() / vertices) ** (1 / dim)
        basic, mixing = survey.superposed()
        medium = basic.medium(mesh, denoised)
        self.observations = observations
        self.readings = readings
        self.space = space = Space(medium.mesh, medium.depth, medium.terminals, medium.is_profile)
        self.origin = medium.origin
        """For each vertex of the space's mesh, that of `mesh` whose tensor it takes."""
        self.solver = solver or solver_named()
        known = known_values(observations)
        self.data = joined([readings, known.as_readings()])
        self.known_sizes = known.sizes
        order = FORMULA_ORDER[dim] if survey.exact_drives else STIFFNESS_ORDER
        loadings = [loading_of(drive, space, order) for drive in medium.drives]
        self.couplings = Couplings(space, medium, np.ptp(mesh.vertices, axis=0).max())
        self._waves, weights = _wavenumbers(observations) if medium.is_profile else ([0.0], [1.0])
        self.wave_weights = weights
        self.mixing: Any = sparse.csr_array(sparse.kron([weights], mixing))
        """``(excitations, states)``"""
        self.loadings = loadings * len(weights)
        is_grounded = self.couplings.grounds or medium.is_profile
        self.operators = [
            Operator(space, loadings[own[0]], np.add(own, first).tolist(), self.solver, is_grounded)
            for first in range(0, len(self.loadings), len(loadings))
            for own in alike(loadings)
        ]
        floating = np.zeros(len(self.loadings), bool)
        like = self.mixing.indices[self.mixing.indptr[:-1]]
        for operator in self.operators:
            floating[operator.members] = operator.floating
        own = [self.loadings[state] for state in like]
        rows = len(self.data)
        self.nuisance = Nuisance(space, own, floating[like], readings, rows, self.couplings.size)
        self.sampler = Sampler(space, self.data)
        self.to_points: Any = space.to_points @ rows_matrix(
            np.ones((len(self.origin), 1)), self.origin[:, None], len(mesh.vertices)
        )
        """From values at the vertices of `mesh` to those at the points of the quadrature."""
        inside = self.to_points @ mesh.vertices
        # Beyond a far boundary, a point stands for one just within it.
        beyond = slice(len(mesh.cells) * len(space.local), None)
        inside[beyond] += 1e-6 * (mesh.centroids.mean(axis=0) - inside[beyond])
        self.points = np.concatenate([inside, self.sampler.tensor_points])
        """``(points, dim)``: where the tensor is needed."""
        self.correction, self.model_error = np.zeros((2, rows))
        """What is added to every prediction, and the variance of what it still lacks."""
        self.whitening: Any = None
        """A sparse matrix that decorrelates the noise. It acts on the residuals."""
        self._slopes: Slopes | None = None
        self._factorised = np.empty(0)

    def on(self, mesh: Mesh, observations: Observations | None = None) -> "Forward":
        """The same on another mesh, or with other values for the same readings."""
        other = Forward(observations or self.observations, solver=self.solver, mesh=mesh)
        other.spacing = self.spacing
        other.whitening = self.whitening
        other.correction = self.correction
        other.model_error = self.model_error
        other.couplings.follow(self.couplings)
        other.nuisance.share(self.nuisance.offsets[:, self.nuisance.fixed_errors])
        return other

    def lifted(self, change: Array) -> Array:
        """A change ``(points, ..., dim, dim)`` of the tensors, with that of any ``a33`` added."""
        if self._third is None:
            return change
        whole = np.pad(change, [(0, 0)] * (change.ndim - 2) + [(0, 1)] * 2)
        whole[..., 2, 2] = np.einsum("p...ab,pab->p...", change, self._third)
        return whole

    def predict(self, tensors: Array, nuisance: Array | None = None) -> Array:
        """``(data,)`` from ``(points, dim, dim)``."""
        nuisance = np.zeros(self.nuisance.size) if nuisance is None else nuisance
        space = self.space
        inside, self._at_sensors = np.split(tensors, [len(space.points)])
        coupling, ambient = self.couplings.set(nuisance[self.nuisance.couplings])
        if not np.array_equal(key := np.append(inside, self.couplings.strengths), self._factorised):
            self._factorised = np.empty(0)
            self._factorise(inside, coupling)
            self._factorised = key
        loads, held = self.nuisance.on_nodes(nuisance, (space.size, len(self.loadings)))
        for k, loading in enumerate(self.loadings):
            loads[:, k] += loading.load + ambient
            held[:, k] += np.nan_to_num(loading.potential)
            if part := self.nuisance.parts.get(k):
                held[part.nodes, k] += part.level
        self.states = self._respond(loads, held if held.any() else None)
        self._slopes = None
        self._probed = self.mixing @ (self.sampler.probes @ self.states).T
        values = self.sampler.read(self._probed, self._at_sensors) + self.correction
        values += self.nuisance.levels + self.nuisance.offsets @ nuisance
        return self.data.value - self.whitened(self.data.value - values)

    def _factorise(self, tensors: Array, coupling: Any) -> None:
        self._third = out_of_plane(tensors)[1] if self._waves[0] else None
        whole = self.lifted(tensors)  # a33 is homogeneous in the tensor
        third = whole * np.diag([0, 0, 1]) if self._waves[0] else None
        stiffness = self.space.stiffness(whole if third is None else whole - third)
        mass = 0 if third is None else self.space.stiffness(third)
        for operator in self.operators:
            operator.factorise(stiffness + self._squares[operator.members[0]] * mass, coupling)

    @property
    def _squares(self) -> Array:
        """``(states,)``: those of the wavenumbers."""
        return np.repeat(np.square(self._waves), len(self.loadings) // len(self._waves))

    @property
    def potentials(self) -> Array:
        """``(nodes, excitations)``"""
        return (self.mixing @ self.states.T).T

    def whitened(self, rows: Any) -> Any:
        return rows if self.whitening is None else self.whitening @ rows

    def jvp(self, change: Array, nuisance: Array | None = None) -> Array:
        """The change in the data from one in the tensors, and one in the nuisance parameters."""
        slopes = self.slopes
        inside, at_sensors = np.split(change, [len(self.space.points)])
        fluxes = (self.lifted(inside) @ slopes.gradients).reshape(-1, len(self.loadings))
        loads = -(self.space.gradient.T @ fluxes)
        held = None
        values = slopes.by_tensor @ at_sensors.ravel()
        if nuisance is not None and nuisance.any():
            added, held = self.nuisance.on_nodes(nuisance, loads.shape)
            loads = loads + added
            values = values + slopes.offsets @ nuisance
            if self.couplings.size:
                loads += self.couplings.loads(nuisance[self.nuisance.couplings], self.states)
        return (
            values + slopes.selection @ (self.sampler.probes @ self._respond(loads, held)).ravel()
        )

    def adjoints(self, weights: Array) -> tuple[Array, Array]:
        """Each ``(nodes, states)``: those of ``weights . data``, and their sources."""
        rates = (self.slopes.selection.T @ weights).reshape(-1, len(self.loadings))
        return self._respond(sources := self.sampler.probes.T @ rates), sources

    def vjp(self, weights: Array) -> tuple[Array, Array]:
        """The gradient of ``weights . data`` in the tensors, and in the nuisance parameters."""
        slopes = self.slopes
        adjoints, sources = self.adjoints(weights)
        dim = self.mesh.dim
        steepness = (self.space.gradient @ adjoints).reshape(slopes.gradients.shape)
        inside = -steepness @ slopes.gradients.swapaxes(1, 2)
        nuisance = slopes.offsets.T @ weights
        if self._third is not None:
            inside = inside[:, :dim, :dim] + inside[:, dim:, dim:] * self._third
        for operator in self.operators:
            for k in operator.members:
                if (part := self.nuisance.parts.get(k)) and part.acts_on_nodes:
                    nuisance[part.place] += self.nuisance.pull_back(
                        k, operator.matrix, sources[part.nodes, k, None], adjoints[:, k, None]
                    )[:, 0]
        if slopes.couplings is not None:
            by_state = slopes.couplings.reshape(self.couplings.size, -1)
            nuisance[self.nuisance.couplings] += by_state @ adjoints.T.ravel()
        at_sensors = (slopes.by_tensor.T @ weights).reshape(self._at_sensors.shape)
        return np.concatenate([inside, at_sensors]), nuisance

    @property
    def slopes(self) -> Slopes:
        if self._slopes is None:
            space = self.space
            count = len(self.loadings)
            gradients = (space.gradient @ self.states).reshape(len(space.points), -1, count)
            gradients *= space.weights.reshape(-1, 1, 1)
            gradients[:, space.dim :] *= self._squares
            by_probe, by_tensor = self.sampler.slopes(self._probed, self._at_sensors)
            datum = np.repeat(np.arange(len(self.data)), np.diff(by_probe.indptr))
            entry, state = (mixed := self.mixing[self.data.excitation[datum]].tocoo()).coords
            places = datum[entry], by_probe.indices[entry] * np.int64(count) + state
            shape = (len(self.data), by_probe.shape[1] * count)
            selection = sparse.csr_array((by_probe.data[entry] * mixed.data, places), shape)
            direct = map(self.whitened, (selection, by_tensor, self.nuisance.offsets))
            couplings = self.couplings.pull_back(self.states) if self.couplings.size else None
            self._slopes = Slopes(gradients, by_probe, *direct, couplings)  # pyright: ignore
        return self._slopes

    def _respond(self, loads: Array, held: Array | None = None) -> Array:
        """Each state under its load and its values on the held nodes."""
        states = np.zeros_like(loads) if held is None else held.copy()
        for operator in self.operators:
            own = operator.columns
            lifted = 0 if held is None else operator.matrix @ held[:, own]
            states[:, own] += operator.solve(loads[:, own] - lifted)
        return states

    def coupling_columns(self) -> Array:
        """``(their parameters, data)``: by a solve for each probe, if those are the fewer."""
        count = self.couplings.size
        probes = self.sampler.probes
        states = len(self.loadings)
        if count * states <= probes.shape[0] * len(self.operators):
            still = np.zeros((len(self.points), *[self.mesh.dim] * 2))
            units = np.eye(count, self.nuisance.size, self.nuisance.couplings.start)
            return np.reshape([self.jvp(still, unit) for unit in units], (count, len(self.data)))
        probed = np.empty((probes.shape[0], states, count))
        for operator in self.operators:
            adjoints = operator.solve(probes.T.toarray())
            for k in operator.members:
                probed[:, k] = (self.slopes.couplings[k::states] @ adjoints).T
        return (self.slopes.selection @ probed.reshape(-1, count)).T

    def nuisance_columns(self, k: int) -> tuple[Array, Array]:
        """The rows of excitation ``k``, and their derivatives in its own nuisance parameters."""
        part = self.nuisance.parts[k]
        rows = np.flatnonzero(self.readings.excitation == k)
        columns = self.nuisance.offsets[rows][:, part.place].toarray()
        if not part.acts_on_nodes:
            return rows, columns
        operator = next(operator for operator in self.operators if k in operator.members)
        held = np.zeros((self.space.size, part.modes.shape[1]))
        held[part.nodes] = part.modes[: len(part.nodes)]
        loads = (0 if part.loads is None else part.loads) - operator.matrix @ held
        probed = self.sampler.probes @ (held + operator.solve(loads))
        return rows, columns + self.slopes.by_probe[rows] @ probed


def _wavenumbers(data: Observations) -> tuple[Array, Array]:
    wells = np.array(list({w.at for k in range(data.excitations) for w in data.survey.wells(k)}))
    sensors = data.measurements.sensors
    size = float(data.domain.sides.max())
    distances = kd_tree(sensors).query(wells, k=[1, 2])[0]
    nearest = distances[distances > 1e-6 * size].min()
    return wavenumbers(nearest, np.linalg.norm(np.ptp(np.vstack([wells, sensors]), axis=0)))
