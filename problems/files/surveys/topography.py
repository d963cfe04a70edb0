"""From distances along the ground, as a tape or a cable gives them, to places in a profile."""

from dataclasses import dataclass

import numpy as np

from ...support.errors import InputError
from ...tensors import Array


@dataclass(frozen=True)
class Topography:
    """The surface as straight stretches between points. Beyond the ends it is level."""

    along: Array
    """The distance of each point along the ground."""
    x: Array
    z: Array

    @classmethod
    def of(cls, source: str, points: Array, is_along_ground: bool) -> "Topography":
        """``points``: each one's elevation, after its distance: along the ground, or horizontal."""
        distance, z = points.T
        steps = np.diff(distance)
        rises = np.abs(np.diff(z))
        if (steps <= 0).any():
            raise InputError(f"{source}: the distances of its topography must increase")
        if not is_along_ground:
            return cls(np.cumsum([distance[0], *np.hypot(steps, rises)]), distance, z)
        for number in np.flatnonzero(rises >= steps)[:1]:
            raise InputError(
                f"{source}: after {distance[number]:g}, the ground rises by {rises[number]:g} "
                f"within {steps[number]:g} along it. Are the distances horizontal ones?"
            )
        return cls(distance, np.cumsum([distance[0], *np.sqrt(steps**2 - rises**2)]), z)

    def at_distance(self, along: Array) -> Array:
        """``(points, 2)``: the places at these distances along the ground."""
        beyond = along - along.clip(self.along[0], self.along[-1])
        x = np.interp(along, self.along, self.x) + beyond
        return np.stack([x, np.interp(along, self.along, self.z)], axis=1)

    def above(self, x: Array) -> Array:
        """``(points, 2)``: the places with these horizontal coordinates."""
        return np.stack([x, np.interp(x, self.x, self.z)], axis=1)
