"""A body: an outline or a user's mesh, less any cut-outs."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..tensors import Array
from .box import Box
from .shapes import Ball, Shape, bounding_box
from .simplices import Mesh


@dataclass(frozen=True, eq=False)
class Body:
    outline: Shape | Mesh
    cutouts: tuple[Shape, ...] = ()
    thickness: float = 1.0
    """In 2D, rates and currents are spread over this depth."""

    @property
    def dim(self) -> int:
        return self.outline.dim

    @cached_property
    def bounds(self) -> Box:
        shape = self.outline
        return Box.around(shape.vertices) if isinstance(shape, Mesh) else bounding_box(shape)

    @property
    def is_box(self) -> bool:
        return isinstance(self.outline, Box) and not self.cutouts

    @property
    def round_parts(self) -> list[Ball]:
        return [shape for shape in (self.outline, *self.cutouts) if isinstance(shape, Ball)]

    def distance_outside(self, points: Array) -> Array:
        """``(points,)``: zero or negative inside."""
        if isinstance(self.outline, Mesh):
            return self.outline.distance_outside(points)
        holes = [-shape.signed_distance(points) for shape in self.cutouts]
        return np.max([self.outline.signed_distance(points), *holes], axis=0)

    def holds(self, points: Array) -> Array:
        """True inside and on the boundary."""
        return self.distance_outside(points) <= 1e-9 * self.bounds.sides.max()

    @cached_property
    def volume(self) -> float:
        """To about a percent, which is enough to choose a mesh size."""
        if isinstance(self.outline, Mesh):
            return float(self.outline.volumes.sum())
        points, weights = self.bounds.quadrature(150 if self.dim == 2 else 30, 1)
        return float(weights @ self.holds(points))
