"""From a map's coordinates on a mesh, and their covariance, to the tensor and its error bars."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ....problems.tensors import Array
from ..maps.map import Map

WIDE = 0.6
"""An entry whose relative deviation exceeds this is not known to within a factor of three."""
UNTOUCHED = 0.85
NOTICEABLE = 0.15
"""An entry that keeps this share of its prior deviation, itself above the second, is not seen."""
ENTRIES_AT_ONCE = 2_000_000
"""Covariances are interpolated in parts of this size. Larger ones cost memory, and save no time."""
DRAWS = 4000
"""For the errors of principal values, which these give to about a percent."""


@dataclass(frozen=True)
class Estimate:
    mesh: Any
    """A mesh, or anything else that has `centroids` and an `interpolation`."""
    map: Map
    coordinates: Array
    """``(vertices, coordinates)``"""
    covariances: Array
    """``(vertices, coordinates, coordinates)``"""
    variation: Array
    """The same under the prior, without the part of the mean."""
    extra_covariance: Array | float = 0.0
    """What the error bars add to `covariances`, for a prior that may be the wrong one."""
    segments: Array | None = None
    """``(vertices,)``: above 1 in an inclusion that conducts better, and below -1 in others."""

    @classmethod
    def of(
        cls, mesh: Any, tensor_map: Map, coordinates: Array, covariance: Array | float
    ) -> "Estimate":
        """With the same covariance at every vertex, and perhaps the same coordinates."""
        shape = (len(mesh.vertices), tensor_map.size)
        after = np.broadcast_to(covariance, (*shape, shape[1]))
        before = np.broadcast_to(0.0, after.shape)
        return cls(mesh, tensor_map, np.broadcast_to(coordinates, shape), after, before)

    def widened(self, factor: float) -> "Estimate":
        """With the posterior's part of the error bars multiplied by this factor."""
        added = (factor**2 - 1) * self.covariances
        return replace(self, extra_covariance=self.extra_covariance + added)

    def reaching(self, coordinates: Array) -> "Estimate":
        """With error bars that reach other ``(vertices, coordinates)``."""
        gaps = coordinates - self.coordinates
        extra = self.extra_covariance + gaps[:, :, None] * gaps[:, None]
        return replace(self, extra_covariance=extra)

    def at(self, points: Array, function: Callable[..., Array], *fields: Array) -> Array:
        """``function(coordinates, *fields, points)``, with all interpolated to the points."""
        parts = []
        count = len(points) * max(self.map.size, 6) ** 2 // ENTRIES_AT_ONCE + 1
        for chunk in np.array_split(np.asarray(points, float), count):
            weights = self.mesh.interpolation(chunk)
            there = [
                (weights @ nodal.reshape(len(nodal), -1)).reshape(len(chunk), *nodal.shape[1:])
                for nodal in (self.coordinates, *fields)
            ]
            parts.append(function(*there, chunk))
        return np.concatenate(parts)

    def tensor(self, points: Array) -> Array:
        return self.at(points, self.map.expected, self.covariances)

    def std(self, points: Array) -> Array:
        return self.at(points, self.map.deviations, self.covariances + self.extra_covariance)

    def material(self, points: Array) -> Array:
        if self.segments is not None:
            return np.trunc(self.mesh.interpolation(points) @ self.segments).clip(-1, 1).astype(int)
        return self.at(points, self.map.material, self.covariances)

    def unseen(self, points: Array) -> Array:
        def decide(coordinates: Array, covariances: Array, variation: Array, at: Array) -> Array:
            diagonal = np.sqrt(np.diagonal(self.map.tensors(coordinates, at), axis1=1, axis2=2))
            sizes = diagonal[:, :, None] * diagonal[:, None, :]
            after, before = (
                self.map.deviations(coordinates, part, at) / sizes
                for part in (covariances, variation)
            )
            return (after > WIDE) | ((after > UNTOUCHED * before) & (before > NOTICEABLE))

        return self.at(points, decide, self.covariances, self.variation)

    def draws(self, point: Array) -> Array:
        """``(draws, dim, dim)``: tensors from the posterior at one point."""

        def draw(coordinates: Array, covariances: Array, at: Array) -> Array:
            drawn = np.random.default_rng(0).multivariate_normal(
                coordinates[0], covariances[0], DRAWS, check_valid="ignore"
            )
            return self.map.tensors(drawn, np.repeat(at, DRAWS, axis=0))

        return self.at(point[None], draw, self.covariances + self.extra_covariance)
