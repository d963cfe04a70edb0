"""A body in zones, each with a map of its own."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from ....problems.tensors import Array
from .map import Map


@dataclass(frozen=True)
class Known(Map):
    """A known conductivity, which takes no coordinates."""

    conductivity: float

    def __post_init__(self) -> None:
        vars(self).update(known_size=self.conductivity)

    @property
    def is_size(self) -> Array:
        return np.zeros(0, bool)

    def tensors(self, coordinates: Array, points: Array) -> Array:
        return np.tile(self.conductivity * np.eye(points.shape[1]), (len(points), 1, 1))

    def derivatives(self, coordinates: Array, points: Array) -> Array:
        return np.zeros((len(points), 0, *[points.shape[1]] * 2))


@dataclass(frozen=True)
class Zoned(Map):
    """The coordinates are those of all its maps. At each point, only one map's count."""

    maps: tuple[Map, ...]
    numbers: Callable[[Array], Array]
    """Gives each point's place in `maps`."""

    def __post_init__(self) -> None:
        known = next(filter(None, (zone_map.known_size for zone_map in self.maps)), None)
        vars(self).update(known_size=known)

    @property
    def is_size(self) -> Array:
        return np.concatenate([zone_map.is_size for zone_map in self.maps])

    @property
    def varies(self) -> Array:
        return np.concatenate([zone_map.varies for zone_map in self.maps])

    def plain(self, log_size: float) -> Array:
        return np.concatenate([zone_map.plain(log_size) for zone_map in self.maps])

    def bounded(self, lower: float, upper: float) -> Self:
        return replace(self, maps=tuple(zone_map.bounded(lower, upper) for zone_map in self.maps))

    def _zones(self, points: Array) -> Iterator[tuple[Map, Array, slice]]:
        """Each map that holds at some of the points, with those, and with its coordinates."""
        numbers = self.numbers(points)
        start = 0
        for number, zone_map in enumerate(self.maps):
            place = slice(start, start := start + zone_map.size)
            if len(rows := np.flatnonzero(numbers == number)):
                yield zone_map, rows, place

    def _joined(self, method: str, coordinates: Array, *rest: Array) -> Array:
        *covariances, points = rest
        parts = []
        order = []
        for zone_map, rows, place in self._zones(points):
            blocks = [covariance[rows, place, place] for covariance in covariances]
            parts.append(getattr(zone_map, method)(coordinates[rows, place], *blocks, points[rows]))
            order.append(rows)
        return np.concatenate(parts)[np.argsort(np.concatenate(order))]

    def tensors(self, coordinates: Array, points: Array) -> Array:
        return self._joined("tensors", coordinates, points)

    def derivatives(self, coordinates: Array, points: Array) -> Array:
        jacobian = np.zeros((len(points), self.size, *[points.shape[1]] * 2))
        for zone_map, rows, place in self._zones(points):
            jacobian[rows, place] = zone_map.derivatives(coordinates[rows, place], points[rows])
        return jacobian

    def expected(self, coordinates: Array, covariances: Array, points: Array) -> Array:
        return self._joined("expected", coordinates, covariances, points)

    def deviations(self, coordinates: Array, covariances: Array, points: Array) -> Array:
        return self._joined("deviations", coordinates, covariances, points)

    def material(self, coordinates: Array, covariances: Array, points: Array) -> Array:
        return self._joined("material", coordinates, covariances, points)
