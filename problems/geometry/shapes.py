"""Balls and polygons. With `Box`, they are the outlines of bodies and of their cut-outs."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from ..support.errors import InputError
from ..tensors import Array
from .box import Box

LEAST_CIRCLE_SEGMENTS = 64
"""A polygon with this many sides misses its circle's area by 0.16%."""


@dataclass(frozen=True)
class Ball:
    """A disc in 2D."""

    centre: tuple[float, ...]
    radius: float

    def __post_init__(self) -> None:
        if self.dim not in (2, 3) or not self.radius > 0:
            raise InputError("a centre needs 2 or 3 coordinates, and a radius must be positive")

    @property
    def dim(self) -> int:
        return len(self.centre)

    def signed_distance(self, points: Array) -> Array:
        """``(points,)``: negative inside."""
        return np.linalg.norm(points - self.centre, axis=1) - self.radius

    def project(self, points: Array) -> Array:
        """The nearest points of the surface."""
        offsets = points - self.centre
        return self.centre + self.radius * offsets / np.linalg.norm(offsets, axis=1)[:, None]


@dataclass(frozen=True)
class Balls:
    """The union of several balls, which may overlap."""

    balls: tuple[Ball, ...]

    def signed_distance(self, points: Array) -> Array:
        """``(points,)``: negative inside."""
        return np.min([ball.signed_distance(points) for ball in self.balls], axis=0)

    def encloses(self, points: Array) -> Array:
        """True strictly inside."""
        return self.signed_distance(points) < 0


@dataclass(frozen=True)
class Polygon:
    corners: tuple[tuple[float, ...], ...]

    def __post_init__(self) -> None:
        if len(set(self.corners)) < 3 or any(len(corner) != 2 for corner in self.corners):
            raise InputError("a polygon needs three or more corners, each [x, y]")
        following = (*self.corners[1:], self.corners[0])
        distinct = tuple(a for a, b in zip(self.corners, following) if a != b)
        object.__setattr__(self, "corners", distinct)
        corners = np.array(distinct) - distinct[0]
        if len(crossings(corners, corners)[0]):
            raise InputError("the polygon crosses itself: list its corners in order round it")
        if abs(cross(corners, np.roll(corners, -1, axis=0)).sum()) <= 1e-9 * np.ptp(corners) ** 2:
            raise InputError("the polygon has no area")

    @property
    def dim(self) -> int:
        return 2

    def signed_distance(self, points: Array) -> Array:
        """``(points,)``: negative inside, by the even-odd rule."""
        corners = np.array(self.corners)
        nearest = np.full(len(points), np.inf)
        inside = np.zeros(len(points), bool)
        for start, end in zip(corners, np.roll(corners, -1, axis=0)):
            side = end - start
            offsets = points - start
            along = np.clip(offsets @ side / (side @ side), 0, 1)
            nearest = np.minimum(nearest, np.linalg.norm(offsets - along[:, None] * side, axis=1))
            straddles = (start[1] > points[:, 1]) != (end[1] > points[:, 1])
            inside ^= straddles & ((cross(side, offsets) > 0) == (side[1] > 0))
        return np.where(inside, -nearest, nearest)


@dataclass(frozen=True)
class Line:
    """An open line of straight stretches, in 2D."""

    corners: tuple[tuple[float, ...], ...]

    def __post_init__(self) -> None:
        if len(set(self.corners)) < 2 or any(len(corner) != 2 for corner in self.corners):
            raise InputError("a line needs two or more points, each [x, y]")

    @property
    def stretches(self) -> Array:
        """``(stretches, 2, 2)``"""
        return np.array([pair for pair in pairwise(self.corners) if pair[0] != pair[1]])


def runs_along(edges: Array, stretch: Array, tolerance: Array | float) -> Array:
    """``(edges,)``: whether each of ``(edges, 2, 2)`` lies on the stretch, to within a distance."""
    length = np.linalg.norm(side := stretch[1] - stretch[0])
    along = (edges - stretch[0]) @ side / length
    across = cross(side, edges - stretch[0]) / length
    is_parallel = np.ptp(across, axis=1) < 0.5 * np.ptp(along, axis=1)
    is_between = np.abs(along.mean(axis=1) - length / 2) < length / 2
    return is_parallel & is_between & (np.abs(across).max(axis=1) < tolerance)


Shape = Box | Ball | Polygon


def bounding_box(shape: Shape) -> Box:
    if isinstance(shape, Ball):
        return Box.around(np.add(shape.centre, [[-shape.radius], [shape.radius]]))
    return shape if isinstance(shape, Box) else Box.around(np.array(shape.corners))


def outline(shape: Shape, spacing: float) -> Array:
    """``(corners, 2)``: a 2D shape as a closed line. A circle gets sides of ``spacing`` at most."""
    if isinstance(shape, Ball):
        count = max(4 * int(np.ceil(np.pi * shape.radius / (2 * spacing))), LEAST_CIRCLE_SEGMENTS)
        return circle(shape.centre, shape.radius, count)
    if isinstance(shape, Polygon):
        return np.array(shape.corners, dtype=float)
    left, bottom = shape.lower
    right, top = shape.upper
    return np.array([[left, bottom], [right, bottom], [right, top], [left, top]], dtype=float)


def circle(centre: tuple[float, ...] | Array, radius: float, count: int, turn: float = 0) -> Array:
    angles = 2 * np.pi * (np.arange(count) + turn) / count
    return centre + radius * np.stack([np.cos(angles), np.sin(angles)], axis=1)


def cross(first: Array, second: Array) -> Array:
    return first[..., 0] * second[..., 1] - first[..., 1] * second[..., 0]


def crossings(line: Array, other: Array) -> tuple[Array, Array]:
    """Where two closed lines cross: the sides of ``line``, and the share of the way along each."""
    sides, others = (np.roll(corners, -1, axis=0) - corners for corners in (line, other))
    offsets = other - line[:, None]
    areas = cross(sides[:, None], others)
    with np.errstate(all="ignore"):
        along = cross(offsets, others) / areas
        across = cross(offsets, sides[:, None]) / areas
    lengths = np.outer(np.linalg.norm(sides, axis=1), np.linalg.norm(others, axis=1))
    met = (np.abs(along - 0.5) < 0.5 - 1e-9) & (np.abs(across - 0.5) <= 0.5 + 1e-9)
    met &= np.abs(areas) > 1e-9 * lengths
    return met.nonzero()[0], along[met]
