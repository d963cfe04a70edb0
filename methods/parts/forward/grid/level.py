"""One grid of a multilevel fit: its readings, its map, and the error of its discretisation."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from .....problems.geometry.grid import Grid
from .....problems.survey.readings import Readings, joined
from .....problems.tensors import Array
from ...maps.map import Map
from .forward import GridForward
from .linearisation import DirectionalJacobian, GridLinearisation
from .stencil import along_axes

MOST_REFINED = 2_200_000
"""A grid's error is measured on one of half the spacing, if that has no more cells than this."""
RICHARDSON = 4 / 3
"""The error falls with the square of the spacing, so it is this times the change."""
LEFT_OVER = 0.25
"""This share of that correction counts as noise."""


def binned(readings: Readings, grid: Grid) -> Readings:
    """The means over the grid's cells, each two voxels long, that were read throughout."""
    if readings.voxel is None or readings.is_mean is None:
        return readings
    voxels = readings.take(readings.is_mean)
    cells = grid.indices(readings.sensors).astype(int)
    cells = np.asarray(np.ravel_multi_index(cells.T, grid.shape, "clip"))
    kinds = voxels.excitation * len(voxels.receivers) + voxels.component + 1
    keys = (np.cumsum(np.bincount(kinds) > 0) - 1)[kinds] * grid.size + cells[voxels.sensor]
    counts = np.bincount(keys)
    last = np.zeros(keys.max() + 1, int)
    whole = counts >= 2**grid.dim
    last[keys] = np.arange(len(keys))
    means = replace(
        voxels.take(last[whole]),
        sensors=grid.centroids,
        sensor=np.flatnonzero(whole) % grid.size,
        value=np.bincount(keys, voxels.value)[whole] / counts[whole],
        deviation=np.sqrt(np.bincount(keys, voxels.deviation**2)[whole]) / counts[whole],
        voxel=grid.edges,
    )
    rest = readings.take(~readings.is_mean)
    return joined([means, rest.with_distinct_sensors()]) if len(rest) else means


def resampling(old: Grid, new: Grid, taps: int) -> list[Array]:
    """For each axis, the map to the cells of another grid with the same corner and directions."""
    factors = []
    for count, wanted, ratio in zip(old.shape, new.shape, new.spacings / old.spacings):
        line = Grid(np.zeros(1), np.eye(1), (count,))
        places = (np.arange(wanted) + 0.5) * ratio
        factors.append(line.interpolation(places[:, None], taps).toarray().astype("f4"))
    return factors


def refined(fields: Array, old: Grid, new: Grid, taps: int) -> Array:
    """Each cell keeps its mean, or correcting a grid by a finer one would sharpen the field."""
    factors = []
    for factor in resampling(old, new, taps):
        unit = np.eye(factor.shape[1], dtype="f4")
        parent = unit[np.arange(len(factor)) // 2]
        factors.append(factor + parent @ (unit - (parent / parent.sum(axis=0)).T @ factor))
    return along_axes(fields, factors)


class Level:
    """A grid's forward solver behind a map, whose coordinates are ``(coordinates, *cells)``."""

    def __init__(self, forward: GridForward, tensor_map: Map) -> None:
        self.forward = forward
        self.map = tensor_map
        self.grid = forward.grid
        self.inside = forward.fractions > 0

    def _at_points(self, coordinates: Array) -> tuple[Array, Array]:
        by_cell = coordinates.reshape(len(coordinates), -1)
        return by_cell[:, self.forward.cells].T.astype(float), self.forward.points

    def uniform(self, coordinates: Array) -> Array:
        """The same ``(coordinates,)`` in every cell."""
        shaped = coordinates.astype("f4").reshape(-1, *[1] * self.grid.dim)
        return np.broadcast_to(shaped, (len(coordinates), *self.grid.shape))

    def linearise(self, coordinates: Array) -> GridLinearisation:
        return self.forward.linearise(self.map.tensors(*self._at_points(coordinates)))

    def jacobian(self, coordinates: Array, at: GridLinearisation) -> DirectionalJacobian:
        """The derivative in the coordinates, from the linearisation at them."""
        return at.along(self.map.derivatives(*self._at_points(coordinates)))

    @cached_property
    def _finer(self) -> "Level":
        coarse = self.forward
        grid = self.grid.scaled(0.5)
        return Level(
            GridForward(coarse.observations, coarse.boundary, grid, coarse.readings), self.map
        )

    def corrected(
        self, coordinates: Array, at: GridLinearisation, is_smooth: bool
    ) -> GridLinearisation:
        """Measure the grid's error at these coordinates, and correct all predictions for it."""
        if 2**self.grid.dim * self.grid.size > MOST_REFINED:
            return at
        forward = self.forward
        plain = at.value - forward.correction
        finer = refined(coordinates, self.grid, self._finer.grid, 4 if is_smooth else 1)
        forward.correction = RICHARDSON * (self._finer.linearise(finer).value - plain)
        forward.model_error = (LEFT_OVER * forward.correction) ** 2
        return replace(at, value=plain + forward.correction)
