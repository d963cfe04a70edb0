"""From tensors in the cells of a grid to the data that they predict."""

from functools import cached_property
from typing import Any

import numpy as np
from scipy.ndimage import gaussian_filter

from .....problems.geometry.grid import Grid
from .....problems.geometry.simplices import Mesh
from .....problems.survey.observations import Observations
from .....problems.survey.readings import Readings
from .....problems.tensors import Array, entry_index, pack, unpack
from ..interface import ForwardSolver
from ..nuisance import Nuisance
from ..ranks import RANKS
from ..robin import RobinTerms
from ..solvers import solver_named
from .boundary import Boundary
from .channels import Channel, Channels
from .images import CellFields
from .linearisation import GridLinearisation, flux
from .stencil import Equations, Stencil

STATE_TOLERANCE = 3e-5
"""That of the potentials, in energy."""
SMOOTHING = 3.0
"""In cells. The preconditioner follows the tensor's size only as far as that is smooth."""
VERTICES = 1000
"""Those of the mesh that carries the fields of a `Prior`."""


class State:
    """One excitation's equations, and its latest solution."""

    def __init__(self, forward: "GridForward", k: int, channels: list[Channel]) -> None:
        loading = forward.boundary.loading(k, forward.stencil, forward.fractions)
        dirichlet = np.isfinite(loading.potential)
        self.channels = channels
        self.equations = Equations(
            forward.stencil, forward.volumes, dirichlet, loading.metals, loading.transfer
        )
        ambient = loading.load[loading.transfer > 0].sum() / (loading.transfer.sum() or 1.0)
        self.level = float(loading.potential[dirichlet].mean() if dirichlet.any() else ambient)
        """It is taken out of the potentials, or single precision would lose their changes."""
        self.load = (loading.load - self.level * loading.transfer).astype("f4")
        self.potential = np.nan_to_num(loading.potential - self.level).astype("f4")
        data = forward.data
        self.absolute_rows = np.flatnonzero(data.is_absolute_potential & (data.excitation == k))
        """Those of its absolute potentials. If it floats, they share one unknown offset."""
        self._energy = 0.0

    def solve(self) -> Array:
        """The potential, by iterating from the last one."""
        product = self.equations.times(self.potential)
        energy = min(abs(float(self.potential @ product)), self._energy)
        change = self.equations.solve(self.load - product, STATE_TOLERANCE, energy)
        self.potential = self.potential + change
        self._energy = abs(float(self.potential @ self.equations.times(self.potential)))
        return self.potential

    def remove_offset(self, values: Array) -> None:
        """Take out of ``(data,)`` what a change in the offset would absorb."""
        if self.equations.floating and len(self.absolute_rows):
            values[self.absolute_rows] -= values[self.absolute_rows].mean()


class GridForward(ForwardSolver):
    """The forward solver on a grid. Its `points` are the centres of this rank's cells."""

    def __init__(
        self,
        observations: Observations,
        boundary: Boundary,
        grid: Grid,
        readings: Readings,
        vertices: float | None = None,
    ) -> None:
        """The voxels of the ``readings`` must be whole numbers of cells."""
        super().__init__(observations, readings)
        self.boundary = boundary
        self.grid = grid
        self.stencil = stencil = Stencil(grid)
        self.fractions = boundary.fractions(grid)
        self.filled = stencil.padded(self.fractions)
        self.volumes = stencil.scatter(np.broadcast_to(self.filled, (2**grid.dim, stencil.size)))
        self.cells = np.array_split(np.flatnonzero(self.fractions), RANKS.count)[RANKS.number]
        """Those in which this rank makes the tensor."""
        places = np.unravel_index(self.cells, grid.shape)
        self._slots = np.ravel_multi_index(places, stencil.shape)
        self.points = grid.places(np.stack(places, axis=1) + 0.5)
        field = self.data.magnetic_field
        magnet = field and boundary.magnet(grid, field.direction)
        channels = Channels(self.data, stencil, self.filled, self.volumes, magnet)
        self.states = [State(self, k, channels.of(k)) for k in RANKS.share(boundary.excitations)]
        self.nuisance = Nuisance({}, readings, len(self.data), 0)
        self.robin = RobinTerms()
        self._vertices = vertices or VERTICES
        self.spacing = (self.fractions.sum() * grid.cell_volume / self._vertices) ** (1 / grid.dim)
        self._equations_of: Array | None = None

    @cached_property
    def mesh(self) -> Mesh:  # pyright: ignore[reportIncompatibleVariableOverride]
        return self.observations.survey.mesh(self._vertices, self.readings.sensors[:2])

    @cached_property
    def solver(self) -> Any:  # pyright: ignore[reportIncompatibleVariableOverride]
        return solver_named()

    @cached_property
    def vertices_to_points(self) -> Any:  # pyright: ignore[reportIncompatibleMethodOverride]
        return self.mesh.interpolation(self.points)

    def spread(self, tensors: Array) -> Array:
        """``(..., entries, size)`` from each rank's ``(points, ..., dim, dim)``; zero outside."""
        packed = np.moveaxis(pack(tensors), 0, -1)
        entries = np.zeros((*packed.shape[:-1], self.stencil.size), "f4")
        entries[..., self._slots] = packed
        return RANKS.sum(entries)

    def fields(self, entries: Array, potential: Array, level: float) -> CellFields:
        """Those of a potential at the nodes, from which ``level`` has been taken out."""
        gradient = self.stencil.shape_gradients @ self.stencil.gather(potential)
        return CellFields(potential, gradient, -flux(entries, gradient), entries, level)

    def linearise(self, tensors: Array, nuisance: Array | None = None) -> GridLinearisation:
        entries = self.spread(tensors)
        self.set_equations(entries)
        values = np.zeros(len(self.data))
        is_absolute = ~self.data.is_difference
        for state in self.states:
            fields = self.fields(entries, state.solve(), state.level)
            for channel in state.channels:
                values[channel.rows] = channel.sampling @ channel.image.value(fields)
            rows = state.absolute_rows
            if state.equations.floating and len(rows):
                values[rows] += np.median(self.data.value[rows] - values[rows])
            for channel in state.channels:
                if channel.image.is_nodal and not state.equations.floating:
                    values[channel.rows] += state.level * is_absolute[channel.rows]
        potentials = [state.potential for state in self.states]
        value = RANKS.sum(values) + self.correction
        self.latest = GridLinearisation(self, value, entries, potentials)
        return self.latest

    def set_equations(self, entries: Array) -> None:
        """Make the states' equations those of this tensor, unless they are."""
        if entries is self._equations_of:
            return
        stencil = self.stencil
        inside = self.filled > 0
        matrix = stencil.matrix(entries * self.filled)
        sizes = entries[entry_index(self.grid.dim).diagonal()].mean(axis=0)
        logarithms = np.log(sizes, where=inside, out=np.zeros_like(sizes))

        def blurred(values: Array) -> Array:
            shaped = values.reshape(stencil.shape)
            return np.ravel(gaussian_filter(shaped, SMOOTHING, mode="constant", truncate=2.5))

        counts = blurred(inside.astype("f4"))
        smooth = blurred(logarithms) / (counts + np.float32(1e-20))
        mean = logarithms.sum() / inside.sum()
        shape = entries @ np.exp(-logarithms) / inside.sum()
        scales = np.exp((mean - smooth) / 2 * (counts > 0)).astype("f4")
        for state in self.states:
            state.equations.set(matrix, np.exp(mean) * unpack(shape), scales)
        self._equations_of = entries
