"""The problem on one grid: its readings, its noise, and the grid's own error."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from ....problems.geometry.grid import Grid
from ....problems.survey.observations import Observations
from ....problems.survey.readings import Readings, joined
from ....problems.tensors import Array
from ..forward.forward import known_values
from ..maps.choice import map_for
from .forward import GridForward, Linearised
from .stencil import along_axes
from .walls import Walls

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
    own = readings.take(readings.is_mean)
    cells = grid.indices(readings.sensors).astype(int)
    cells = np.asarray(np.ravel_multi_index(cells.T, grid.shape, "clip"))
    kinds = own.excitation * len(own.receivers) + own.component + 1
    keys = (np.cumsum(np.bincount(kinds) > 0) - 1)[kinds] * grid.size + cells[own.sensor]
    counts = np.bincount(keys)
    last = np.zeros(keys.max() + 1, int)
    whole = counts >= 2**grid.dim
    last[keys] = np.arange(len(keys))
    means = replace(
        own.take(last[whole]),
        sensors=grid.centroids,
        sensor=np.flatnonzero(whole) % grid.size,
        value=np.bincount(keys, own.value)[whole] / counts[whole],
        deviation=np.sqrt(np.bincount(keys, own.deviation**2)[whole]) / counts[whole],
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
    """Its `data` are the readings, and after them the known entries of the tensor."""

    def __init__(
        self,
        observations: Observations,
        walls: Walls,
        grid: Grid,
        readings: Readings,
        bounds: tuple[float, float],
    ) -> None:
        """``bounds``: those of the logarithms of the tensor's eigenvalues."""
        self.observations = observations
        self.grid = grid
        self.readings = readings
        self._bounds = bounds
        known = known_values(observations)
        self.map = map_for(observations).bounded(*bounds)
        self.data = joined([readings, known.as_readings()])
        self.known_sizes = known.sizes
        self.forward = GridForward(walls, grid, self.data)
        self.inside = self.forward.fractions > 0
        self.correction, self.model_error = np.zeros((2, len(self.data)))

    def _at_points(self, coordinates: Array) -> tuple[Array, Array]:
        return coordinates.reshape(len(coordinates), -1)[:, self.forward.own].T.astype(
            float
        ), self.forward.points

    def predict(self, coordinates: Array) -> Array:
        """``(data,)`` from ``(coordinates, *cells)``."""
        return (
            self.forward.predict(self.map.tensors(*self._at_points(coordinates))) + self.correction
        )

    def linearised(self, coordinates: Array) -> Linearised:
        """At the coordinates of the last prediction."""
        return Linearised(self.forward, self.map.derivatives(*self._at_points(coordinates)))

    @cached_property
    def _finer(self) -> "Level":
        grid = self.grid.scaled(0.5)
        walls = self.forward.walls
        return Level(self.observations, walls, grid, self.readings, self._bounds)

    def correct(self, coordinates: Array, predicted: Array, is_smooth: bool) -> Array:
        """Measure the grid's error at these coordinates, and return their new prediction."""
        if 2**self.grid.dim * self.grid.size > MOST_REFINED:
            return predicted
        finer = self._finer
        plain = predicted - self.correction
        after = finer.predict(refined(coordinates, self.grid, finer.grid, 4 if is_smooth else 1))
        self.correction = RICHARDSON * (after - plain)
        self.model_error = (LEFT_OVER * self.correction) ** 2
        return plain + self.correction
