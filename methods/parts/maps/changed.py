"""Maps whose fields are a change: from a baseline, or from a uniform background."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from ....problems.tensors import Array
from .map import Map


@dataclass(frozen=True)
class FromBaseline(Map):
    inner: Map
    baseline: Callable[[Array], Array]
    """Maps points to the coordinates of `inner` to which these are added."""

    @property
    def is_size(self) -> Array:
        return self.inner.is_size

    @property
    def varies(self) -> Array:
        return self.inner.varies

    def plain(self, log_size: float) -> Array:
        return np.zeros(self.size)

    def bounded(self, lower: float, upper: float) -> Self:
        return replace(self, inner=self.inner.bounded(lower, upper))

    def material(self, coordinates: Array, covariances: Array, points: Array) -> Array:
        return self.inner.material(coordinates + self.baseline(points), covariances, points)

    def tensors(self, coordinates: Array, points: Array) -> Array:
        return self.inner.tensors(coordinates + self.baseline(points), points)

    def derivatives(self, coordinates: Array, points: Array) -> Array:
        return self.inner.derivatives(coordinates + self.baseline(points), points)


@dataclass(frozen=True)
class OnBackground(Map):
    """The coordinates of `inner` twice: as uniform values, and then as fields that add to those."""

    inner: Map

    @property
    def is_size(self) -> Array:
        return np.tile(self.inner.is_size, 2)

    @property
    def varies(self) -> Array:
        return np.repeat([False, True], self.inner.size)

    def plain(self, log_size: float) -> Array:
        return np.pad(self.inner.plain(log_size), (0, self.inner.size))

    def bounded(self, lower: float, upper: float) -> Self:
        return replace(self, inner=self.inner.bounded(lower, upper))

    def tensors(self, coordinates: Array, points: Array) -> Array:
        return self.inner.tensors(np.add(*np.split(coordinates, 2, axis=1)), points)

    def derivatives(self, coordinates: Array, points: Array) -> Array:
        jacobian = self.inner.derivatives(np.add(*np.split(coordinates, 2, axis=1)), points)
        return np.tile(jacobian, (1, 2, 1, 1))
