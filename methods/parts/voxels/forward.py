"""From tensors in the cells of a grid to the readings, and the derivative of that in a map."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse
from scipy.ndimage import gaussian_filter

from ....problems.geometry.grid import Grid
from ....problems.survey.readings import NO_REFERENCE, POTENTIAL, Readings
from ....problems.survey.receivers import (
    Derivative,
    Entry,
    MagneticField,
    OfCurrent,
    Potential,
    Receiver,
)
from ....problems.tensors import Array, entry_index, pack, unpack
from .ranks import RANKS
from .stencil import Equations, Stencil
from .walls import Walls

STATE_TOLERANCE = 3e-5
CLOSELY = 2e-4
"""In energy, for the potentials and for their derivatives."""
SMOOTHING = 3.0
"""In cells. The preconditioner follows the tensor's size only as far as that is smooth."""


@dataclass(frozen=True)
class Channel:
    """Readings of one kind in one excitation, as a sparse map from that kind's image."""

    receiver: Receiver
    rows: Array
    sampling: Any


class State:
    """One excitation's equations, and its latest solution."""

    def __init__(self, forward: "GridForward", k: int, channels: list[Channel]) -> None:
        loading = forward.walls.loading(k, forward.stencil, forward.fractions)
        held = np.isfinite(loading.potential)
        self.channels = channels
        self.equations = Equations(
            forward.stencil, forward.volumes, held, loading.metals, loading.transfer
        )
        ambient = loading.load[loading.transfer > 0].sum() / (loading.transfer.sum() or 1.0)
        self.level = float(loading.potential[held].mean() if held.any() else ambient)
        """It is taken out of the potentials, or single precision would lose their changes."""
        self.load = (loading.load - self.level * loading.transfer).astype("f4")
        self.potential = np.nan_to_num(loading.potential - self.level).astype("f4")

    def settle(self) -> None:
        """From the last solution."""
        image = self.equations.times(self.potential)
        energy = min(abs(float(self.potential @ image)), self._energy)
        self.potential += self.equations.solve(self.load - image, STATE_TOLERANCE, energy)
        self._energy = abs(float(self.potential @ self.equations.times(self.potential)))

    _energy = 0.0


class GridForward:
    """Arrays over cells have their components first, and the layout of `Stencil`."""

    def __init__(self, walls: Walls, grid: Grid, data: Readings) -> None:
        """``data``: the readings, and any known entries. Voxels must be whole numbers of cells."""
        self.walls = walls
        self.grid = grid
        self.data = data
        self.stencil = stencil = Stencil(grid)
        self.fractions = walls.fractions(grid)
        self.filled = stencil.padded(self.fractions)
        self.volumes = stencil.scatter(np.broadcast_to(self.filled, (2**grid.dim, stencil.size)))
        self.own = np.array_split(np.flatnonzero(self.fractions), RANKS.count)[RANKS.number]
        """The cells in which this rank makes the tensor."""
        places = np.unravel_index(self.own, grid.shape)
        self._slots = np.ravel_multi_index(places, stencil.shape)
        self.points = grid.places(np.stack(places, axis=1) + 0.5)
        self.magnet: Any = walls.magnet(grid) if MagneticField() in data.kinds else None
        self._samplings: dict[bytes, Any] = {}
        self.states = [State(self, k, self._channels(k)) for k in RANKS.share(walls.excitations)]

    def _channels(self, k: int) -> list[Channel]:
        data = self.data
        own = np.flatnonzero(self.data.excitation == k)
        is_mean = np.zeros(len(own), bool) if data.is_mean is None else data.is_mean[own]
        kinds = 4 * (data.component[own] - POTENTIAL) + 2 * data.is_difference[own] + is_mean
        channels = []
        for kind in np.flatnonzero(np.bincount(kinds)):
            rows = own[kinds == kind]
            receiver = data.receivers[kind // 4]
            is_nodal = receiver == Potential()
            sampling = self._sampling(data.sensor[rows], bool(kind % 2), is_nodal)
            if data.reference[rows[0]] != NO_REFERENCE:
                sampling = sampling - self._sampling(data.reference[rows], False, is_nodal)
            channels.append(Channel(receiver, rows, sampling))
        return channels

    def _sampling(self, sensors: Array, is_mean: bool, is_nodal: bool) -> Any:
        """A voxel's mean is the interpolant at its centre, if it is one cell or two along."""
        if (key := bytes([is_mean, is_nodal]) + sensors.tobytes()) in self._samplings:
            return self._samplings[key]
        points = self.data.sensors[sensors]
        grid = self.grid
        size = self.stencil.size
        if is_mean and self.data.voxel is not None and not is_nodal:
            width = round(float(np.linalg.norm(self.data.voxel[:, 0]) / grid.spacings[0]))
            first = np.rint(grid.indices(points) - width / 2).astype(np.int32)
            first = np.array(np.ravel_multi_index(first.T, self.stencil.shape, "clip"), np.int32)
            steps = np.ravel_multi_index(np.indices([width] * grid.dim), self.stencil.shape)
            columns = (first[:, None] + steps.ravel().astype(np.int32)).ravel()
            weights = np.ones((len(points), steps.size))
        else:
            matrix = grid.interpolation(points, nodal=is_nodal)
            slots = self.stencil.cells(np.arange(size, dtype=np.int32)).ravel()
            columns = matrix.indices if is_nodal else slots[matrix.indices]
            weights = matrix.data.reshape(len(points), -1)
        # At the wall, only what lies in the body counts, and nothing is extrapolated.
        is_live = ((self.volumes if is_nodal else self.filled)[columns] > 0).reshape(weights.shape)
        weights = np.where(is_live.all(1, keepdims=True), weights, is_live * weights.clip(1e-6))
        weights = (weights / weights.sum(axis=1, keepdims=True).clip(1e-30)).astype("f4")
        starts = np.arange(0, len(columns) + 1, weights.shape[1], dtype=np.int32)
        matrix = sparse.csr_array((weights.ravel(), columns, starts), (len(points), size))
        return self._samplings.setdefault(key, matrix)

    def spread(self, tensors: Array) -> Array:
        """``(..., entries, size)`` from each rank's ``(points, ..., dim, dim)``; zero outside."""
        packed = np.moveaxis(pack(tensors), 0, -1)
        entries = np.zeros((*packed.shape[:-1], self.stencil.size), "f4")
        entries[..., self._slots] = packed
        return RANKS.sum(entries)

    def flux(self, entries: Array, gradient: Array) -> Array:
        """``A grad u``"""
        image = np.empty_like(gradient)
        for own, row in zip(image, entry_index(self.grid.dim)):
            np.multiply(entries[row[0]], gradient[0], out=own)
            for entry, slope in zip(row[1:], gradient[1:]):
                own += entries[entry] * slope
        return image

    def field(self, current: Array) -> Array:
        return self.stencil.padded(self.magnet.field(self.stencil.cells(self.filled * current[:2])))

    def predict(self, tensors: Array) -> Array:
        """``(data,)`` from the tensors at `points`."""
        stencil = self.stencil
        values = np.zeros(len(self.data))
        self.entries = entries = self.spread(tensors)
        self._set_equations()
        for state in self.states:
            state.settle()
            gradient = stencil.slopes @ stencil.gather(state.potential)
            current = -self.flux(entries, gradient)
            for channel in state.channels:
                match channel.receiver:
                    case Potential():
                        image = state.potential
                    case Derivative(axis):
                        image = gradient[axis]
                    case Entry(row, column):
                        image = entries[entry_index(self.grid.dim)[row, column]]
                    case OfCurrent() as receiver:
                        image = receiver.read(gradient, current)
                    case _:
                        image = self.field(current)
                values[channel.rows] = channel.sampling @ image
            if len(rows := self.levels(state)):
                gaps = self.data.value[rows] - values[rows]
                values[rows] += np.median(gaps) if state.equations.floating else state.level
        return RANKS.sum(values)

    def levels(self, state: State) -> Array:
        """The rows of its plain potentials. If it floats, they have one unknown offset."""
        own = [c.rows for c in state.channels if c.receiver == Potential()]
        return np.concatenate([np.arange(0), *(r for r in own if self.data.reference[r[0]] < 0)])

    def _set_equations(self) -> None:
        stencil = self.stencil
        inside = self.filled > 0
        matrix = stencil.matrix(self.entries * self.filled)
        diagonal = entry_index(self.grid.dim).diagonal()
        sizes = self.entries[diagonal].mean(axis=0)
        logarithms = np.log(sizes, where=inside, out=np.zeros_like(sizes))
        sums, counts = (
            np.ravel(
                gaussian_filter(
                    own.reshape(stencil.shape), SMOOTHING, mode="constant", truncate=2.5
                )
            )
            for own in (logarithms, inside.astype("f4"))
        )
        smooth = sums / (counts + np.float32(1e-20))
        mean = logarithms.sum() / inside.sum()
        shape = self.entries @ np.exp(-logarithms) / inside.sum()
        scales = np.exp((mean - smooth) / 2 * (counts > 0)).astype("f4")
        for state in self.states:
            state.equations.set(matrix, np.exp(mean) * unpack(shape), scales)


class Linearised:
    """The derivative of a forward solver's latest prediction in the coordinates of a map.

    Each rank writes and reads only the rows of its own excitations.
    """

    def __init__(self, forward: GridForward, derivatives: Array) -> None:
        """``derivatives``: ``(points, coordinates, dim, dim)``"""
        self._forward = forward
        stencil = forward.stencil
        self._derivatives = derivatives = forward.spread(derivatives)
        self._loads = []
        self._currents = []
        self._rates = []
        for state in forward.states:
            gradient = stencil.slopes @ (around := stencil.gather(state.potential))
            current = -forward.flux(forward.entries, gradient)
            loads = np.zeros((len(derivatives), *around.shape), "f4")
            for entry, block in enumerate(stencil.blocks):
                image = block @ around * forward.filled
                for own, slope in zip(loads, derivatives[:, entry]):
                    own -= slope * image
            reads_current = any(len(c.receiver.uses) > 1 for c in state.channels)
            self._loads.append(loads)
            self._currents.append(
                np.array([-forward.flux(own, gradient) for own in derivatives])
                if reads_current
                else None
            )
            self._rates.append(
                {
                    c.receiver: c.receiver.rates(gradient, current)
                    for c in state.channels
                    if isinstance(c.receiver, OfCurrent)
                }
            )

    def _centre(self, state: State, values: Array) -> None:
        if state.equations.floating and len(rows := self._forward.levels(state)):
            values[rows] -= values[rows].mean()

    def jvp(self, change: Array, tolerance: float = CLOSELY) -> Array:
        """``(data,)`` from ``(coordinates, *grid.shape)``."""
        forward = self._forward
        stencil = self._forward.stencil
        change = stencil.padded(change)
        values = np.zeros(len(forward.data), "f4")
        for state, loads, direct, rates in zip(
            forward.states, self._loads, self._currents, self._rates
        ):
            load = stencil.scatter(np.einsum("cs,cis->is", change, loads))
            potential = state.equations.solve(load, tolerance)
            current = gradient = stencil.slopes @ stencil.gather(potential)
            if direct is not None:
                current = np.einsum("cs,cas->as", change, direct) - forward.flux(
                    forward.entries, gradient
                )
            for channel in state.channels:
                match channel.receiver:
                    case Potential():
                        image = potential
                    case Derivative(axis):
                        image = gradient[axis]
                    case Entry(row, column):
                        entry = entry_index(forward.grid.dim)[row, column]
                        image = np.einsum("cs,cs->s", change, self._derivatives[:, entry])
                    case OfCurrent() as receiver:
                        image = (rates[receiver][0] * gradient + rates[receiver][1] * current).sum(
                            0
                        )
                    case _:
                        image = forward.field(current)
                values[channel.rows] = channel.sampling @ image
            self._centre(state, values)
        return values

    def vjp(self, weights: Array, tolerance: float = CLOSELY) -> Array:
        """The transpose of `jvp`, summed over the ranks."""
        forward = self._forward
        stencil = self._forward.stencil
        weights = weights.astype("f4")
        total = np.zeros((len(self._derivatives), stencil.size), "f4")
        for state, loads, direct, rates in zip(
            forward.states, self._loads, self._currents, self._rates
        ):
            self._centre(state, weights)
            load = 0
            gradient, current = np.zeros((2, forward.grid.dim, stencil.size), "f4")
            for channel in state.channels:
                image = channel.sampling.T @ weights[channel.rows]
                match channel.receiver:
                    case Potential():
                        load = load + image
                    case Derivative(axis):
                        gradient[axis] += image
                    case Entry(row, column):
                        total += (
                            image * self._derivatives[:, entry_index(forward.grid.dim)[row, column]]
                        )
                    case OfCurrent() as receiver:
                        gradient += rates[receiver][0] * image
                        current += rates[receiver][1] * image
                    case _:
                        pulled = forward.magnet.pull_back(stencil.cells(image))
                        current[:2] += forward.filled * stencil.padded(pulled)
            if direct is not None:
                total += np.einsum("as,cas->cs", current, direct)
                gradient -= forward.flux(forward.entries, current)
            load = load + stencil.scatter(stencil.slopes.T @ gradient)
            adjoint = state.equations.solve(load, tolerance)
            total += np.einsum("is,cis->cs", stencil.gather(adjoint), loads)
        return stencil.cells(RANKS.sum(total))
