"""What is known of the tensor beside its values: its shape, and the zones of the body."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from ..geometry.shapes import Shape
from ..geometry.simplices import Mesh
from ..tensors import Array, Structure, entry_pairs, free_entries, map_eigenvalues, pack, unpack
from .setup import evaluate


class Field(Protocol):
    def at(self, points: Array) -> Array: ...


@dataclass(frozen=True)
class Formulas:
    """A vector, or the upper triangle of a tensor by rows."""

    parts: tuple[str, ...]

    def at(self, points: Array) -> Array:
        return np.stack([evaluate(part, points) for part in self.parts], axis=1)


@dataclass(frozen=True, eq=False)
class Voxels:
    """The upper triangle of a tensor. Its logarithm is interpolated, which keeps it definite."""

    logarithms: Array
    """``(*voxels, 3, 3)``"""
    affine: Array
    """``(4, 4)``: from a voxel's indices to its place."""

    def indices(self, points: Array) -> Array:
        return np.linalg.solve(self.affine[:3, :3], (points - self.affine[:3, 3]).T).T

    def at(self, points: Array) -> Array:
        from scipy.ndimage import map_coordinates

        counts = np.array(self.logarithms.shape[:3])
        places = self.indices(points).clip(0, counts - 1)
        entries = (self.logarithms[..., a, b] for a, b in entry_pairs(3))
        there = [map_coordinates(entry, places.T, order=1, mode="nearest") for entry in entries]
        return pack(map_eigenvalues(unpack(np.stack(there, axis=1)), np.exp))


@dataclass(frozen=True)
class TensorShape:
    """A tensor up to its size, or only the direction of its fibres."""

    field: Field
    is_direction: bool = False

    def tensors(self, points: Array) -> Array:
        """``(points, dim, dim)``, with a determinant of one."""
        tensors = unpack(self.field.at(points))
        return tensors / np.linalg.det(tensors)[:, None, None] ** (1 / points.shape[1])

    def directions(self, points: Array) -> Array:
        """``(points, dim)``, of unit length. A tensor gives the one that conducts best."""
        if not self.is_direction:
            return np.linalg.eigh(self.tensors(points))[1][:, :, -1]
        vectors = self.field.at(points)
        return vectors / np.linalg.norm(vectors, axis=1, keepdims=True).clip(1e-300)


@dataclass(frozen=True, eq=False)
class Cells:
    """Some cells of the body's own mesh."""

    mesh: Mesh
    members: Array
    """``(cells,)``: whether each belongs."""


@dataclass(frozen=True)
class Zone:
    """A part of the body with a tensor of its own, which may jump at its rim."""

    name: str
    where: Shape | Cells | None
    """None is the rest of the body."""
    structure: Structure | None = None
    """None is that of the rest."""
    uniform: bool = False
    conductivity: float | None = None
    materials: tuple[float, ...] = ()

    def holds(self, points: Array) -> Array:
        if isinstance(self.where, Cells):
            return self.where.members[self.where.mesh.locate(points)[0]]
        if self.where is None:
            return np.ones(len(points), bool)
        return self.where.signed_distance(points) <= 0

    def allows(self, tensors: Array, points: Array, shape: TensorShape | None) -> bool:
        """Whether these tensors are as the zone says."""
        dim = points.shape[1]
        unit = np.broadcast_to(np.eye(dim), tensors.shape)
        if self.structure == "scaled" and shape:
            spanning = shape.tensors(points)[:, None]
        elif self.structure == "fibres" and shape:
            along = shape.directions(points)
            spanning = np.stack([unit, along[:, :, None] * along[:, None]], axis=1)
        else:
            spanning = unpack(free_entries(dim, self.structure or "full").T) + 0 * unit[:, None]
        spanning = spanning.reshape(len(points), -1, dim**2)
        flat = tensors.reshape(-1, 1, dim**2)
        shares = flat @ np.linalg.pinv(spanning)
        fitted = (shares[:1] if self.uniform else shares) @ spanning
        sizes = np.linalg.det(tensors) ** (1 / dim)
        listed = [self.conductivity] if self.conductivity else self.materials
        is_listed = not listed or np.isclose(sizes[:, None], listed, 1e-9, 0).any(axis=1).all()
        return bool(is_listed) and np.allclose(fitted, flat, 0, 1e-9 * sizes[:, None, None])


def zone_numbers(zones: Sequence[Zone], points: Array) -> Array:
    """``(points,)``: the last zone that holds each, or -1."""
    numbers = np.full(len(points), -1)
    for number, zone in enumerate(zones):
        numbers[zone.holds(points)] = number
    return numbers
