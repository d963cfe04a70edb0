"""Boxes: sampling, grids and quadrature."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..support.errors import InputError
from ..tensors import Array


def product_grid(axes: Sequence[Array]) -> Array:
    """``(points, dim)``: every combination, the last axis varying fastest."""
    return np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, len(axes))


@dataclass(frozen=True)
class Box:
    """An axis-aligned box in two or three dimensions."""

    lower: tuple[float, ...]
    upper: tuple[float, ...]

    def __post_init__(self) -> None:
        if len(self.lower) != len(self.upper) or self.dim not in (2, 3):
            raise InputError("a box needs two corners with 2 or 3 coordinates each")
        if not (np.isfinite(self.sides).all() and (self.sides > 0).all()):
            raise InputError(f"the box from {self.lower} to {self.upper} has no volume")

    @classmethod
    def unit(cls, dim: int) -> "Box":
        return cls((0.0,) * dim, (1.0,) * dim)

    @classmethod
    def around(cls, points: Array) -> "Box":
        return cls(tuple(points.min(axis=0).tolist()), tuple(points.max(axis=0).tolist()))

    @property
    def dim(self) -> int:
        return len(self.lower)

    @property
    def sides(self) -> Array:
        return np.subtract(self.upper, self.lower, dtype=float)

    @property
    def centre(self) -> Array:
        return np.add(self.upper, self.lower) / 2

    @property
    def volume(self) -> float:
        return float(np.prod(self.sides))

    @property
    def surface(self) -> float:
        return float(2 * np.sum(self.volume / self.sides))

    def shrunk(self, fraction: float) -> "Box":
        """The box with the same centre and ``fraction`` of each side."""
        half = fraction * self.sides / 2
        return Box.around(np.stack([self.centre - half, self.centre + half]))

    def to_reference(self, points: Array) -> Array:
        """Coordinates in which the box is ``[-1, 1]^dim``."""
        return 2 * (points - self.centre) / self.sides

    def encloses(self, points: Array) -> Array:
        """True strictly inside."""
        return ((points > self.lower) & (points < self.upper)).all(axis=1)

    def signed_distance(self, points: Array) -> Array:
        """``(points,)``: the distance to the surface, negative inside."""
        beyond = np.abs(points - self.centre) - self.sides / 2
        return np.linalg.norm(beyond.clip(0), axis=1) + np.minimum(beyond.max(axis=1), 0)

    def sample_interior(self, count: int, rng: np.random.Generator) -> Array:
        return self.lower + self.sides * rng.random((count, self.dim))

    def sample_boundary(self, count: int, rng: np.random.Generator) -> tuple[Array, Array]:
        """Uniform points on the surface, and their outward normals."""
        areas = self.volume / self.sides
        axis = rng.choice(self.dim, size=count, p=areas / areas.sum())
        at_upper = rng.random(count) < 0.5
        points = self.sample_interior(count, rng)
        rows = np.arange(count)
        points[rows, axis] = np.where(
            at_upper, np.take(self.upper, axis), np.take(self.lower, axis)
        )
        normals = np.zeros_like(points)
        normals[rows, axis] = np.where(at_upper, 1.0, -1.0)
        return points, normals

    def grid(self, per_axis: int) -> Array:
        """Evenly spaced points, the boundary included."""
        return product_grid([np.linspace(a, b, per_axis) for a, b in zip(self.lower, self.upper)])

    def quadrature(self, cells: int, order: int) -> tuple[Array, Array]:
        """Points and weights of the Gauss rule with ``order`` points on ``cells`` cells an axis."""
        nodes, weights = np.polynomial.legendre.leggauss(order)
        nodes = ((np.arange(cells)[:, None] + (nodes + 1) / 2) / cells).ravel()
        weights = np.tile(weights / (2 * cells), cells)
        return (
            self.lower + self.sides * product_grid([nodes] * self.dim),
            self.volume * product_grid([weights] * self.dim).prod(axis=1),
        )
