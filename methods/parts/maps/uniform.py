"""A map whose coordinates are the same throughout the body."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from ....problems.tensors import Array
from .map import Map


@dataclass(frozen=True)
class Uniform(Map):
    inner: Map

    @property
    def is_size(self) -> Array:
        return self.inner.is_size

    @property
    def varies(self) -> Array:
        return np.zeros(self.size, bool)

    def bounded(self, lower: float, upper: float) -> Self:
        return replace(self, inner=self.inner.bounded(lower, upper))

    def tensors(self, coordinates: Array, points: Array) -> Array:
        return self.inner.tensors(coordinates, points)

    def derivatives(self, coordinates: Array, points: Array) -> Array:
        return self.inner.derivatives(coordinates, points)
