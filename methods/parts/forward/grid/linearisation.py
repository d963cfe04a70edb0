"""The derivative of the data on a grid. Each rank has the rows of its own excitations only."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .....problems.tensors import Array, entry_index, unpack
from ..interface import Linearisation
from ..ranks import RANKS
from .images import CellFields

CLOSELY = 2e-4
"""The tolerance, in energy, of the solves for derivatives."""


def flux(entries: Array, gradient: Array) -> Array:
    """``A grad u`` in each cell, from the tensor's ``(entries, size)``."""
    fluxes = np.empty_like(gradient)
    for component, row in zip(fluxes, entry_index(len(gradient))):
        np.multiply(entries[row[0]], gradient[0], out=component)
        for entry, derivative in zip(row[1:], gradient[1:]):
            component += entries[entry] * derivative
    return fluxes


@dataclass(frozen=True, eq=False)
class GridLinearisation(Linearisation):
    entries: Array
    """``(entries, size)``: those of the tensor."""
    potentials: list[Array]
    """Those of this rank's excitations, less their levels."""

    def along(self, directions: Array) -> "DirectionalJacobian":
        """For changes along the tensors ``(points, directions, dim, dim)``, as those of a map."""
        return DirectionalJacobian(self, self.forward.spread(directions))

    def jvp(self, change: Array, nuisance: Array | None = None) -> Array:
        everywhere = np.ones((1, *self.forward.grid.shape), "f4")
        return RANKS.sum(self.along(change[:, None]).jvp(everywhere)).astype(float)

    @cached_property
    def _in_entries(self) -> "DirectionalJacobian":
        units = unpack(np.eye(len(self.entries)))
        return self.along(np.broadcast_to(units, (len(self.forward.points), *units.shape)))

    def vjp(self, weights: Array) -> tuple[Array, Array]:
        by_entry = self._in_entries.vjp(weights).reshape(len(self.entries), -1)
        by_tensor = unpack(by_entry[:, self.forward.cells].T.astype(float))
        return by_tensor * (1 + np.eye(self.forward.grid.dim)) / 2, np.zeros(0)


class DirectionalJacobian:
    """The derivative of the data in the amplitudes of a few directions in each cell."""

    def __init__(self, at: GridLinearisation, directions: Array) -> None:
        """``directions``: ``(directions, entries, size)``"""
        self._at = at
        self._directions = directions
        forward = at.forward
        stencil = forward.stencil
        self._loads = []
        self._currents = []
        self._images = []
        for state, potential in zip(forward.states, at.potentials):
            around = stencil.gather(potential)
            loads = np.zeros((len(directions), *around.shape), "f4")
            for entry, block in enumerate(stencil.blocks):
                product = block @ around * forward.filled
                for load, direction in zip(loads, directions[:, entry]):
                    load -= direction * product
            self._loads.append(loads)
            fields = forward.fields(at.entries, potential, state.level)
            images = [channel.image.linearised(fields) for channel in state.channels]
            self._images.append(images)
            currents = None
            if any(image.uses_current for image in images):
                currents = np.array([-flux(entries, fields.gradient) for entries in directions])
            self._currents.append(currents)

    def jvp(self, change: Array, tolerance: float = CLOSELY) -> Array:
        """``(data,)`` from ``(directions, *grid.shape)``."""
        forward = self._at.forward
        forward.set_equations(self._at.entries)
        stencil = forward.stencil
        change = stencil.padded(change)
        values = np.zeros(len(forward.data), "f4")
        by_state = zip(forward.states, self._loads, self._currents, self._images)
        for state, loads, currents, images in by_state:
            load = stencil.scatter(np.einsum("cs,cis->is", change, loads))
            potential = state.equations.solve(load, tolerance)
            fields = CellFields(
                potential, stencil.shape_gradients @ stencil.gather(potential), None, None
            )
            if currents is not None:
                fields.current = np.einsum("cs,cas->as", change, currents)
                fields.current -= flux(self._at.entries, fields.gradient)
            if any(image.uses_entries for image in images):
                fields.entries = np.einsum("cs,ces->es", change, self._directions)
            for channel, image in zip(state.channels, images):
                values[channel.rows] = channel.sampling @ image.value(fields)
            state.remove_offset(values)
        return values

    def vjp(self, weights: Array, tolerance: float = CLOSELY) -> Array:
        """The transpose of `jvp`, summed over the ranks."""
        forward = self._at.forward
        forward.set_equations(self._at.entries)
        stencil = forward.stencil
        weights = weights.astype("f4")
        total = np.zeros((len(self._directions), stencil.size), "f4")
        by_state = zip(forward.states, self._loads, self._currents, self._images)
        for state, loads, currents, images in by_state:
            state.remove_offset(weights)
            vectors = np.zeros((2, forward.grid.dim, stencil.size), "f4")
            rates = CellFields(np.zeros(stencil.size, "f4"), vectors[0], vectors[1], None)
            if any(image.uses_entries for image in images):
                rates.entries = np.zeros_like(self._at.entries)
            for channel, image in zip(state.channels, images):
                image.add_transpose(channel.sampling.T @ weights[channel.rows], rates)
            if rates.entries is not None:
                total += np.einsum("es,ces->cs", rates.entries, self._directions)
            if currents is not None:
                total += np.einsum("as,cas->cs", rates.current, currents)
                rates.gradient -= flux(self._at.entries, rates.current)
            load = rates.potential + stencil.scatter(stencil.shape_gradients.T @ rates.gradient)
            adjoint = state.equations.solve(load, tolerance)
            total += np.einsum("is,cis->cs", stencil.gather(adjoint), loads)
        return stencil.cells(RANKS.sum(total))
