"""From a tensor field to the data that it predicts, by quadratic finite elements.

The potentials that are solved for are called states. Usually there is one for each excitation. With
many pairs of few electrodes there is one for each electrode, and in a profile one for each
wavenumber of each. A sparse matrix mixes the excitations from them.
"""

from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from .....problems.geometry.simplices import Mesh, kd_tree
from .....problems.support.capacity import require_memory
from .....problems.support.errors import InputError
from .....problems.survey.observations import Observations
from .....problems.tensors import Array
from ...smoothing.boundary_noise import denoised
from ..interface import ForwardSolver
from ..nuisance import Nuisance
from ..solvers import LinearSolver, solver_named
from .elements import STIFFNESS_ORDER, Space, rows_matrix
from .linearisation import Coefficients, MeshLinearisation
from .loading import loading_of
from .nuisance import nuisance_parts
from .operator import Operator, alike
from .profile import out_of_plane, wavenumbers
from .robin import robin_terms
from .sampler import Sampler

VERTICES = {2: (1600, 2800), 3: (2000, 2800)}
"""The least and the most, before refinement. Between them a mesh has four for each reading."""
OPEN_COST = 1 / 0.35
"""About how many solves on a plain body one on a profile or a body without end is worth."""
COARSER = "Give a coarser mesh or mask, or fewer zones, wells and electrodes"
FORMULA_ORDER = {2: 8, 3: 5}
"""A stated source may be a small heater, written with steps, so it gets many points."""


def cost_in_solves(data: Observations) -> float:
    """That of one prediction, against a plain body. Meshes and budgets shrink by this factor."""
    return 1.0 if data.survey.features.isdisjoint({"profile", "far"}) else OPEN_COST


def _require_room(mesh: Mesh) -> None:
    """The bytes were measured: those of the elements, and in 3D those of the Cholesky factor."""
    count = len(mesh.vertices)
    needed = 9000 * count if mesh.dim == 2 else 40_000 * count + 1500 * count ** (4 / 3)
    require_memory(needed, f"a mesh of {count:,} vertices", COARSER)


class Forward(ForwardSolver):
    """The forward solver on a mesh."""

    def __init__(
        self,
        observations: Observations,
        vertices: float | None = None,
        solver: type[LinearSolver] | None = None,
        mesh: Mesh | None = None,
    ) -> None:
        """``vertices``: about how many the mesh has, before refinement, unless one is given."""
        survey = observations.survey
        if not survey.knows_sources:
            raise InputError("a source is not known in a part of the body")
        super().__init__(observations, observations.measurements)
        dim = observations.dim
        share = 1 if vertices else 1 / cost_in_solves(observations)
        vertices = vertices or float(np.clip(4 * len(self.readings), *VERTICES[dim]))
        self.mesh = mesh = mesh or observations.mesh(share * vertices)
        _require_room(mesh)
        self.spacing = float(mesh.volumes.sum() / vertices) ** (1 / dim)
        self.solver = solver or solver_named()
        basic, mixing = survey.superposed()
        medium = basic.medium(mesh, denoised)
        self.space = space = Space(medium.mesh, medium.depth, medium.terminals, medium.is_profile)
        self.origin = medium.origin
        """For each vertex of the space's mesh, that of `mesh` whose tensor it takes."""
        order = FORMULA_ORDER[dim] if survey.exact_drives else STIFFNESS_ORDER
        loadings = [loading_of(drive, space, order) for drive in medium.drives]
        waves, weights = _wavenumbers(observations) if medium.is_profile else ([0.0], [1.0])
        self.robin = robin_terms(space, medium, np.ptp(mesh.vertices, axis=0).max(), len(waves))
        self.wave_weights = weights
        self.squared_wavenumbers = np.repeat(np.square(waves), len(loadings))
        """``(states,)``"""
        self.mixing: Any = sparse.csr_array(sparse.kron([weights], mixing))
        """``(excitations, states)``"""
        self.loadings = loadings * len(weights)
        self.operators = [
            Operator(
                space,
                loadings[ks[0]],
                np.add(ks, first).tolist(),
                self.solver,
                medium.is_profile or self.robin.grounds(ks[0]),
            )
            for first in range(0, len(self.loadings), len(loadings))
            for ks in alike(loadings, self.robin)
        ]
        self.nuisance = self._nuisance()
        self.sampler = Sampler(space, self.data)
        self._to_quadrature: Any = space.to_points @ rows_matrix(
            np.ones((len(self.origin), 1)), self.origin[:, None], len(mesh.vertices)
        )
        inside = self._to_quadrature @ mesh.vertices
        # Beyond a far boundary, a point stands for one just within it.
        beyond = slice(len(mesh.cells) * len(space.local), None)
        inside[beyond] += 1e-6 * (mesh.centroids.mean(axis=0) - inside[beyond])
        self.points = np.concatenate([inside, self.sampler.tensor_points])
        self._factorised: Coefficients | None = None

    def _nuisance(self) -> Nuisance:
        floating = np.zeros(len(self.loadings), bool)
        for operator in self.operators:
            floating[operator.members] = operator.floating
        first_states = self.mixing.indices[self.mixing.indptr[:-1]]
        loadings = [self.loadings[state] for state in first_states]
        parts = nuisance_parts(self.space, loadings, floating[first_states], self.readings)
        return Nuisance(parts, self.readings, len(self.data), self.robin.size)

    @cached_property
    def vertices_to_points(self) -> Any:  # pyright: ignore[reportIncompatibleMethodOverride]
        at_sensors = self.mesh.interpolation(self.sampler.tensor_points)
        return sparse.vstack([self._to_quadrature, at_sensors], format="csr")

    def on(self, mesh: Mesh, observations: Observations | None = None) -> "Forward":
        """The same solver on another mesh, or with other values for the same readings."""
        other = Forward(observations or self.observations, solver=self.solver, mesh=mesh)
        other.spacing = self.spacing
        other.whitening = self.whitening
        other.correction = self.correction
        other.model_error = self.model_error
        other.robin.copy_prior(self.robin)
        other.nuisance.share(self.nuisance.offsets[:, self.nuisance.fixed_errors])
        return other

    def linearise(self, tensors: Array, nuisance: Array | None = None) -> MeshLinearisation:
        nuisance = np.zeros(self.nuisance.size) if nuisance is None else nuisance
        inside, at_sensors = np.split(np.array(tensors), [len(self.space.points)])
        coefficients = self._coefficients(inside, self.robin.set(nuisance[self.nuisance.robin]))
        self.factorise(coefficients)
        loads, dirichlet = self.nuisance.on_nodes(nuisance, (self.space.size, len(self.loadings)))
        loads += self.robin.loads(coefficients.strengths, np.zeros_like(loads))
        for k, loading in enumerate(self.loadings):
            loads[:, k] += loading.load
            dirichlet[:, k] += np.nan_to_num(loading.potential)
            if part := self.nuisance.parts.get(k):
                dirichlet[part.nodes, k] += part.level
        states = self.respond(loads, dirichlet if dirichlet.any() else None)
        probed = self.mixing @ (self.sampler.probes @ states).T
        values = self.sampler.read(probed, at_sensors) + self.correction
        values += self.nuisance.levels + self.nuisance.offsets @ nuisance
        value = self.data.value - self.whitened(self.data.value - values)
        self.latest = MeshLinearisation(self, value, coefficients, states, probed, at_sensors)
        return self.latest

    def _coefficients(self, tensors: Array, strengths: Array) -> Coefficients:
        """Those that are factorised already, if they are the same."""
        old = self._factorised
        if old and np.array_equal(old.tensors, tensors) and (old.strengths == strengths).all():
            return old
        is_profile = self.squared_wavenumbers.any()
        return Coefficients(tensors, strengths, out_of_plane(tensors)[1] if is_profile else None)

    def factorise(self, coefficients: Coefficients) -> None:
        """Make the `operators` those of these coefficients, unless they are."""
        if coefficients is self._factorised:
            return
        self._factorised = None
        whole = coefficients.lifted(coefficients.tensors)  # a33 is homogeneous in the tensor
        mass = 0
        if coefficients.out_of_plane is not None:
            third = whole * np.diag([0, 0, 1])
            whole = whole - third
            mass = self.space.stiffness(third)
        stiffness = self.space.stiffness(whole)
        for operator in self.operators:
            state = operator.members[0]
            robin = self.robin.matrix(coefficients.strengths * self.robin.acting(state))
            operator.factorise(stiffness + self.squared_wavenumbers[state] * mass, robin)
        self._factorised = coefficients

    def respond(self, loads: Array, dirichlet: Array | None = None) -> Array:
        """Each state under its load and its Dirichlet values, with the present factors."""
        states = np.zeros_like(loads) if dirichlet is None else dirichlet.copy()
        for operator in self.operators:
            columns = operator.columns
            lifted = 0 if dirichlet is None else operator.matrix @ dirichlet[:, columns]
            states[:, columns] += operator.solve(loads[:, columns] - lifted)
        return states


def _wavenumbers(data: Observations) -> tuple[Array, Array]:
    wells = np.array(list({w.at for k in range(data.excitations) for w in data.survey.wells(k)}))
    sensors = data.measurements.sensors
    size = float(data.domain.sides.max())
    distances = kd_tree(sensors).query(wells, k=[1, 2])[0]
    nearest = distances[distances > 1e-6 * size].min()
    return wavenumbers(nearest, np.linalg.norm(np.ptp(np.vstack([wells, sensors]), axis=0)))
