"""A body that is known only through points of its boundary, and their normals."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from ..tensors import Array
from .body import Body
from .box import Box
from .meshing import CLEARANCE, even_mesh
from .simplices import Mesh, kd_tree, measures

NEIGHBOURS = 6


@dataclass(frozen=True, eq=False)
class PointCloud:
    bounds: Box
    is_box: bool
    points: Array
    normals: Array
    relative_surface: float | None = None
    """If each point stands for an equal part of the boundary: its measure over that of `bounds`."""
    thickness: ClassVar[float] = 1.0
    round_parts: ClassVar[tuple[()]] = ()

    @property
    def dim(self) -> int:
        return self.bounds.dim

    def holds(self, points: Array) -> Array:
        """Which points of the bounding box lie in the body, by the near wall's winding number."""
        if self.is_box:
            return np.ones(len(points), bool)
        count = min(NEIGHBOURS, len(self.points))
        distances, nearest = kd_tree(self.points).query(points, k=range(1, count + 1))
        offsets = self.points[nearest] - points[:, None]
        outward = np.einsum("pna,pna->pn", offsets, self.normals[nearest])
        touching = 1e-9 * self.bounds.sides.max()
        votes = outward / np.maximum(distances, touching) ** self.dim
        return (votes.sum(axis=1) >= 0) | (distances[:, 0] < touching)

    def distance_outside(self, points: Array) -> Array:
        """That from the bounding box, as the wall between the points is only inferred."""
        return self.bounds.signed_distance(points)

    @cached_property
    def areas(self) -> Array:
        """``(points,)``: the length or area that each stands for."""
        count = len(self.points)
        whole = self.bounds.surface
        if self.relative_surface or count <= NEIGHBOURS:
            return np.full(count, (self.relative_surface or 1) * whole / max(count, 1))
        distances = kd_tree(self.points).query(self.points, k=NEIGHBOURS + 1)[0]
        if self.dim == 2:
            weights = distances[:, -2:].sum(axis=1) * 2 / (2 * NEIGHBOURS - 1)
        else:
            weights = np.pi * distances[:, -1] ** 2 / NEIGHBOURS
        return weights * whole / weights.sum() if self.is_box else weights

    @cached_property
    def volume(self) -> float:
        if self.is_box:
            return self.bounds.volume
        points, weights = self.bounds.quadrature(100 if self.dim == 2 else 24, 1)
        return float(weights @ self.holds(points))

    @property
    def surface(self) -> float:
        return self.bounds.surface if self.is_box else float(self.areas.sum())

    def mesh(self, spacing: float) -> Mesh:
        from scipy.spatial import Delaunay

        box = even_mesh(Body(self.bounds), spacing)
        centre = self.bounds.centre
        if self.is_box:
            return box
        wall = self.points - centre
        if self.dim == 2:
            wall = np.concatenate([_corners(wall, self.normals), wall])
        wall = wall[np.unique(np.round(2 * wall / spacing), axis=0, return_index=True)[1]]
        inner = box.vertices[self.holds(box.vertices)] - centre
        # The depth counts, and not the distance, or a point could slip between two rows of wall.
        nearest = kd_tree(self.points - centre).query(inner)[1]
        depths = ((self.points[nearest] - centre - inner) * self.normals[nearest]).sum(axis=1)
        inner = inner[np.minimum(depths, kd_tree(wall).query(inner)[0]) > CLEARANCE * spacing]
        # Points of a grid lie on common spheres, which would give flat cells.
        inner += 0.05 * spacing * np.random.default_rng(0).uniform(-1, 1, inner.shape)
        points = np.concatenate([wall, inner])
        cells = Delaunay(points).simplices
        points = points + centre
        solid = measures(points[cells]) > 1e-6 * spacing**self.dim
        return Mesh.of_cells(points, cells[solid & self.holds(points[cells].mean(1))], {})


def _corners(points: Array, normals: Array) -> Array:
    """Where the tangents meet of boundary rows that lie close together and face different ways."""
    found: Any = kd_tree(points).query(points, k=range(2, min(len(points), 9)))
    one, column = (np.abs(np.einsum("pa,pna->pn", normals, normals[found[1]])) < 0.8).nonzero()
    pairs = np.stack([one, found[1][one, column]], axis=1)
    levels = (normals * points).sum(axis=1)[pairs]
    corners = np.linalg.solve(normals[pairs], levels[..., None])[..., 0]
    return corners[np.linalg.norm(corners - points[one], axis=1) < 1.5 * found[0][one, column]]
