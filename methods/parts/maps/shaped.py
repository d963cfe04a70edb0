"""Tensors whose shape, or the direction of whose fibres, is known."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from ....problems.tensors import Array, TensorField
from .log_tensor import LogTensor
from .map import Map


@dataclass(frozen=True)
class Scaled(Map):
    """An isotropic map times a known tensor."""

    scalar: Map
    shape: TensorField

    def __post_init__(self) -> None:
        vars(self).update(known_size=self.scalar.known_size)

    @property
    def is_size(self) -> Array:
        return self.scalar.is_size

    def plain(self, log_size: float) -> Array:
        return self.scalar.plain(log_size)

    def bounded(self, lower: float, upper: float) -> Self:
        return replace(self, scalar=self.scalar.bounded(lower, upper))

    def tensors(self, coordinates: Array, points: Array) -> Array:
        return self.scalar.tensors(coordinates, points) @ self.shape(points)

    def derivatives(self, coordinates: Array, points: Array) -> Array:
        return self.scalar.derivatives(coordinates, points) @ self.shape(points)[:, None]

    def expected(self, coordinates: Array, covariances: Array, points: Array) -> Array:
        return self.scalar.expected(coordinates, covariances, points) @ self.shape(points)

    def deviations(self, coordinates: Array, covariances: Array, points: Array) -> Array:
        return self.scalar.deviations(coordinates, covariances, points) @ abs(self.shape(points))

    def material(self, coordinates: Array, covariances: Array, points: Array) -> Array:
        return self.scalar.material(coordinates, covariances, points)


@dataclass(frozen=True)
class Fibres(Map):
    """One conductivity along a known direction, and one across it."""

    directions: TensorField
    """Maps points to unit vectors."""
    pair: LogTensor = LogTensor(2, "diagonal")  # noqa: RUF009
    """Gives the two, as its diagonal."""

    @property
    def is_size(self) -> Array:
        return self.pair.is_size

    def bounded(self, lower: float, upper: float) -> Self:
        return replace(self, pair=self.pair.bounded(lower, upper))

    def _turned(self, pairs: Array, points: Array) -> Array:
        vectors = self.directions(points)
        along = vectors[:, :, None] * vectors[:, None]
        projections = np.stack([along, np.eye(points.shape[1]) - along], axis=1)
        return np.einsum("p...ii,piab->p...ab", pairs, projections)

    def tensors(self, coordinates: Array, points: Array) -> Array:
        return self._turned(self.pair.tensors(coordinates, points), points)

    def derivatives(self, coordinates: Array, points: Array) -> Array:
        return self._turned(self.pair.derivatives(coordinates, points), points)
