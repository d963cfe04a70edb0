"""A forward solver behind a map: the data as a function of fields on the vertices of its mesh."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from .....problems.tensors import Array
from ...forward.interface import ForwardSolver
from ...maps.map import Map


@dataclass(frozen=True)
class Model:
    """The unknowns are the map's fields, less their `mean`, and some constants.

    The constants are the nuisance parameters, and then the map's uniform coordinates. All are
    scaled to a standard normal prior, so that a `Prior` need know only of the fields.
    """

    forward: ForwardSolver
    map: Map
    mean: Array
    """``(coordinates,)``, or ``(vertices, coordinates)``."""

    @cached_property
    def constant_directions(self) -> Array:
        """``(constants, coordinates)``: what each constant adds to the coordinates."""
        uniform = np.diag(self.map.spreads)[~self.map.varies]
        return np.pad(uniform, ((self.forward.nuisance.size, 0), (0, 0)))

    def among_constants(self, flags: Array) -> Array:
        """Flags of the nuisance parameters, with False for the other constants."""
        return np.pad(flags, (0, len(self.constant_directions) - len(flags)))

    def change(self, fields: Array, constants: Array) -> Array:
        """The coordinates ``(vertices, coordinates)``, less their mean."""
        varying = fields @ np.eye(self.map.size)[self.map.varies]
        return varying + constants @ self.constant_directions

    def linearise(self, coordinates: Array, constants: Array) -> "Sensitivity":
        forward = self.forward
        at_points = forward.vertices_to_points @ coordinates
        tensors = self.map.tensors(at_points, forward.points)
        in_tensors = forward.linearise(tensors, constants[: forward.nuisance.size])
        return Sensitivity(self, at_points, in_tensors)


@dataclass(frozen=True, eq=False)
class Sensitivity:
    """The data at one iterate, and their derivative in the fields and the constants."""

    model: Model
    coordinates: Array
    """``(points, coordinates)``"""
    in_tensors: Any
    """The forward solver's `Linearisation`."""

    @property
    def value(self) -> Array:
        return self.in_tensors.value

    @cached_property
    def derivatives(self) -> Array:
        """``(points, coordinates, dim, dim)``: those of the map."""
        return self.model.map.derivatives(self.coordinates, self.model.forward.points)

    def jvp(self, fields: Array, constants: Array) -> Array:
        forward = self.model.forward
        change = forward.vertices_to_points @ self.model.change(fields, constants)
        tensors = np.einsum("pc,pcab->pab", change, self.derivatives)
        return self.in_tensors.jvp(tensors, constants[: forward.nuisance.size])

    def vjp(self, weights: Array) -> tuple[Array, Array]:
        by_tensor, by_nuisance = self.in_tensors.vjp(weights)
        at_points = np.einsum("pcab,pab->pc", self.derivatives, by_tensor)
        return self.split(self.model.forward.vertices_to_points.T @ at_points, by_nuisance)

    def split(self, by_coordinate: Array, by_nuisance: Array) -> tuple[Array, Array]:
        """Gradients ``(vertices, coordinates, ...)``, as those in the fields and the constants."""
        varies = self.model.map.varies
        if varies.all():
            return by_coordinate, by_nuisance
        directions = self.model.constant_directions[len(by_nuisance) :]
        by_uniform = directions @ by_coordinate.sum(axis=0)
        return by_coordinate[:, varies], np.concatenate([by_nuisance, by_uniform])
