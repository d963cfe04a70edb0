"""What turns a few numbers at each point, its coordinates, into the tensor there."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Self

import numpy as np

from ....problems.tensors import Array

SIZE_SPREAD = 3.0
ANISOTROPY_SPREAD = 1.5
"""The prior deviations of a coordinate's mean. In 2D, 1.5 is a ratio of 20 between the axes."""


class Map(ABC):
    """Any coordinates must give a positive definite tensor, and they should be of order one."""

    known_size: float | None = None
    """A conductivity that it holds, if there is one. That fixes the scale of the tensor."""

    @property
    @abstractmethod
    def is_size(self) -> Array:
        """``(coordinates,)``: whether each is the logarithm of a size, and not of an anisotropy."""

    @abstractmethod
    def tensors(self, coordinates: Array, points: Array) -> Array:
        """``(points, dim, dim)`` from ``(points, coordinates)``."""

    @abstractmethod
    def derivatives(self, coordinates: Array, points: Array) -> Array:
        """``(points, coordinates, dim, dim)``"""

    @property
    def size(self) -> int:
        return len(self.is_size)

    @property
    def varies(self) -> Array:
        """``(coordinates,)``: whether each is a field. The others are one number for the body."""
        return np.ones(self.size, bool)

    @property
    def spreads(self) -> Array:
        """``(coordinates,)``: the prior deviation of each one's mean."""
        return np.where(self.is_size, SIZE_SPREAD, ANISOTROPY_SPREAD)

    def plain(self, log_size: float) -> Array:
        """``(coordinates,)`` of a body with this conductivity, and no anisotropy to be fitted."""
        return log_size * self.is_size

    def bounded(self, lower: float, upper: float) -> Self:
        """The same map, with the logarithms of its conductivities kept between these."""
        return self

    def expected(self, coordinates: Array, covariances: Array, points: Array) -> Array:
        """The tensor to report, for coordinates with a normal law."""
        return self.tensors(coordinates, points)

    def deviations(self, coordinates: Array, covariances: Array, points: Array) -> Array:
        """The standard deviations of its entries, to first order."""
        jacobian = self.derivatives(coordinates, points)
        return np.sqrt(np.einsum("pcab,pcd,pdab->pab", jacobian, covariances, jacobian).clip(0))

    def material(self, coordinates: Array, covariances: Array, points: Array) -> Array:
        """``(points,)``: the number of the likeliest material, or -1 where none is listed."""
        return np.full(len(points), -1)


class ByPoints:
    """A function of points that keeps its last value, as a fit asks for the same ones each step."""

    def __init__(self, function: Callable[[Array], Array]) -> None:
        self._function = function
        self._points = np.empty(0)
        self._value = np.empty(0)

    def __call__(self, points: Array) -> Array:
        if not np.array_equal(points, self._points):
            self._points, self._value = points.copy(), self._function(points)
        return self._value
