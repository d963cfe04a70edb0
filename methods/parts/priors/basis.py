"""What a prior's coefficients mean: the fields that they give on the vertices of a mesh."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np

from ....problems.geometry.box import Box, product_grid
from ....problems.geometry.simplices import Mesh
from ....problems.tensors import Array
from ..forward.mesh.elements import rows_matrix

PADDING = 0.2
"""The box extends beyond the body by about this share, as cosines are flat at its ends."""
FINEST_WAVE = 2.8
"""The shortest wavelength, in spacings of the mesh."""
MOST_MODES = 4000
"""For each field. More would hold finer detail, and each step's time grows with them."""
COLUMNS_AT_ONCE = 256
"""More would take more memory, and be no faster."""


class Basis(ABC):
    fields: int
    """How many it gives: one for each coordinate of the map that varies."""

    @abstractmethod
    def constant(self, values: Array) -> Array:
        """The coefficients of fields that have these values, ``(fields,)``, everywhere."""

    @abstractmethod
    def field(self, coefficients: Array) -> Array:
        """``(vertices, fields)``"""

    def jvp(self, coefficients: Array, change: Array) -> Array:
        """The change in `field`. A basis that is not linear must say so here."""
        return self.field(change)

    def moved(self, coefficients: Array, change: Array) -> Array:
        """The coefficients after a step. A basis that is not linear may bend it towards `jvp`."""
        return coefficients + change

    @abstractmethod
    def vjp(self, coefficients: Array, gradients: Array) -> Array:
        """Its transpose: ``(coefficients, columns)`` from ``(vertices, fields, columns)``."""


@dataclass(frozen=True)
class Nodal(Basis):
    """The coefficients are the values at the vertices."""

    vertices: int
    fields: int

    def constant(self, values: Array) -> Array:
        return np.tile(values, self.vertices)

    def field(self, coefficients: Array) -> Array:
        return coefficients.reshape(self.vertices, -1)

    def vjp(self, coefficients: Array, gradients: Array) -> Array:
        return gradients.reshape(-1, gradients.shape[2])


class Cosines(Basis):
    """A cosine series on a box around the body, with the constant as its first mode."""

    def __init__(self, mesh: Mesh, spacing: float, fields: int) -> None:
        box = Box.around(mesh.vertices)
        self.fields = fields
        self.extent = float(box.sides.max())
        dim = box.dim
        padding = PADDING * np.sqrt(self.extent * box.sides)
        sides = box.sides + 2 * padding
        affordable = np.pi * (
            MOST_MODES / np.prod(sides) * (4 / np.pi if dim == 2 else 6 / np.pi)
        ) ** (1 / dim)
        highest = min(2 * np.pi / (FINEST_WAVE * spacing), affordable)
        waves = [
            np.arange(max(int(highest * side / np.pi), 2) + 1) * np.pi / side for side in sides
        ]
        counts = np.ceil(box.sides * highest / np.pi * FINEST_WAVE * 0.6).astype(int).clip(2) + 1
        self._cosines = [
            np.cos(np.outer(np.linspace(0, side, count) + pad, k)) * np.where(k > 0, 2**0.5, 1)
            for side, count, pad, k in zip(box.sides, counts, padding, waves)
        ]
        """For each axis: ``(nodes of a grid, modes)``. The mesh interpolates from that grid."""
        cube = product_grid(waves)
        self._kept = np.flatnonzero(
            (np.linalg.norm(cube, axis=1) <= highest) | ((cube > 0).sum(axis=1) < 2)
        )
        self.waves = cube[self._kept] * self.extent
        """``(modes, dim)``, for a longest side of one."""
        self._from_grid = _multilinear((mesh.vertices - box.lower) / box.sides, counts)
        self._to_grid = self._from_grid.T.tocsr()

    def _along_axes(self, values: Array, factors: list[Array]) -> Array:
        """Apply one matrix along each axis of ``(product of their columns, rest)``."""
        done = 1
        rest = values.shape[1]
        for factor in factors:
            values = factor @ values.reshape(done, factor.shape[1], -1)
            done *= len(factor)
        return values.reshape(-1, rest)

    def _on_grid(self, coefficients: Array, power: int = 1) -> Array:
        """``(nodes, columns)`` from ``(modes, columns)``."""
        cube = np.zeros((math.prod(c.shape[1] for c in self._cosines), coefficients.shape[1]))
        cube[self._kept] = coefficients
        return self._along_axes(cube, [cosines**power for cosines in self._cosines])

    def constant(self, values: Array) -> Array:
        return np.pad(values, (0, (len(self._kept) - 1) * len(values)))

    def field(self, coefficients: Array) -> Array:
        return self.columns(coefficients.reshape(len(self._kept), -1))

    def columns(self, coefficients: Array) -> Array:
        """``(vertices, columns)`` from ``(modes, columns)``."""
        return self._from_grid @ self._on_grid(coefficients)

    def vjp(self, coefficients: Array, gradients: Array) -> Array:
        factors = [cosines.T for cosines in self._cosines]
        rows = np.empty((len(self._kept), *gradients.shape[1:]))
        for start in range(0, gradients.shape[2], COLUMNS_AT_ONCE):
            block = gradients[:, :, start : start + COLUMNS_AT_ONCE]
            cube = self._along_axes(self._to_grid @ block.reshape(len(block), -1), factors)
            rows[:, :, start : start + COLUMNS_AT_ONCE] = cube[self._kept].reshape(
                -1, *block.shape[1:]
            )
        return rows.reshape(-1, gradients.shape[2])

    def covariances(self, variances: Array, roots: Array, rows: Array) -> Array:
        """``(vertices, fields, fields)``, for coefficients with the covariance ``V - R R'``.

        ``variances``: the diagonal of ``V``. ``roots``: the given ``rows`` of ``R``.
        """
        modes = len(self._kept)
        count = self.fields
        total = self._on_grid(variances.reshape(modes, -1), power=2)[:, :, None] * np.eye(count)
        for start in range(0, roots.shape[1], COLUMNS_AT_ONCE):
            block = roots[:, start : start + COLUMNS_AT_ONCE]
            coefficients = np.zeros((len(variances), block.shape[1]))
            coefficients[rows] = block
            fields = self._on_grid(coefficients.reshape(modes, -1)).reshape(len(total), count, -1)
            total -= fields @ fields.swapaxes(1, 2)
        return (self._from_grid @ total.reshape(len(total), -1)).reshape(-1, count, count)


def _multilinear(shares: Array, counts: Array) -> Any:
    """The sparse map from a grid on the unit box, with ``counts`` nodes an axis, to points."""
    steps = shares.clip(0, 1) * (counts - 1)
    first = np.minimum(steps.astype(int), counts - 2)
    corners = product_grid([np.arange(2)] * len(counts))
    weights = np.abs(1 - corners - (steps - first)[:, None]).prod(axis=2)
    nodes = np.ravel_multi_index(tuple(np.moveaxis(first[:, None] + corners, 2, 0)), tuple(counts))
    return rows_matrix(weights, np.asarray(nodes), int(np.prod(counts)))
