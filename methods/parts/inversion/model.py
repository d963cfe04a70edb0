"""A forward solver behind a map: the data as a function of fields on the vertices of its mesh."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from ....problems.tensors import Array
from ..forward.forward import Forward
from ..maps.map import Map


@dataclass(frozen=True)
class Model:
    """The unknowns are the map's fields, less their `mean`, and some constants.

    The constants are the nuisance parameters, and then the map's uniform coordinates. All are
    scaled to a standard normal prior, so that a `Prior` need know only of the fields.
    """

    forward: Forward
    map: Map
    mean: Array
    """``(coordinates,)``, or ``(vertices, coordinates)``."""

    @cached_property
    def to_points(self) -> Any:
        """From values at the vertices to those at the forward solver's points."""
        at_sensors = self.forward.mesh.interpolation(self.forward.sampler.tensor_points)
        return sparse.vstack([self.forward.to_points, at_sensors], format="csr")

    @cached_property
    def levels(self) -> Array:
        """``(constants, coordinates)``: what each constant adds to the coordinates."""
        own = np.diag(self.map.spreads)[~self.map.varies]
        return np.pad(own, ((self.forward.nuisance.size, 0), (0, 0)))

    def among_constants(self, flags: Array) -> Array:
        """Flags of the nuisance parameters, with False for the other constants."""
        return np.pad(flags, (0, len(self.levels) - len(flags)))

    def change(self, fields: Array, constants: Array) -> Array:
        """``(vertices, coordinates)``, less the mean."""
        return fields @ np.eye(self.map.size)[self.map.varies] + constants @ self.levels

    def predict(self, coordinates: Array, constants: Array) -> Array:
        tensors = self.map.tensors(self.to_points @ coordinates, self.forward.points)
        return self.forward.predict(tensors, constants[: self.forward.nuisance.size])


class Sensitivity:
    """The derivative of the data at the coordinates for which the model last predicted."""

    def __init__(self, model: Model, coordinates: Array) -> None:
        self.model = model
        self._nuisance = model.forward.nuisance.size
        self.derivatives = model.map.derivatives(
            model.to_points @ coordinates, model.forward.points
        )

    def jvp(self, fields: Array, constants: Array) -> Array:
        change = self.model.to_points @ self.model.change(fields, constants)
        tensors = np.einsum("pc,pcab->pab", change, self.derivatives)
        return self.model.forward.jvp(tensors, constants[: self._nuisance])

    def vjp(self, weights: Array) -> tuple[Array, Array]:
        tensors, nuisance = self.model.forward.vjp(weights)
        gradient = self.model.to_points.T @ np.einsum("pcab,pab->pc", self.derivatives, tensors)
        return self.split(gradient, nuisance)

    def split(self, by_coordinate: Array, by_nuisance: Array) -> tuple[Array, Array]:
        """Gradients ``(vertices, coordinates, ...)``, as those in the fields and the constants."""
        varies = self.model.map.varies
        if varies.all():
            return by_coordinate, by_nuisance
        levels = self.model.levels[self._nuisance :] @ by_coordinate.sum(axis=0)
        return by_coordinate[:, varies], np.concatenate([by_nuisance, levels])
