"""Which data go to a voxel grid, on which grids they are solved, and the memory that takes."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .....problems.geometry.grid import Grid, Mask
from .....problems.support.capacity import require_memory, usable_memory
from .....problems.support.errors import InputError
from .....problems.survey.observations import Observations
from .....problems.survey.readings import Readings
from .....problems.survey.record import FEATURES, Feature
from ...maps.choice import map_for, most_fields
from ...smoothing.caveats import independent
from ..ranks import RANKS
from .boundary import Boundary, fills_voxels
from .forward import GridForward
from .level import MOST_REFINED, binned

HANDLED: set[Feature] = {
    *("wells", "electrodes", "metal-electrodes", "convection", "mixed-boundary", "wall-parts"),
    *("differences", "deviations", "known-values", "zones", "voxels", "currents", "magnetic-field"),
    *("receivers", "screens"),
}
LARGE = 10_000
"""In 3D, so many sensors tell more than a mesh with a dense Jacobian can hold."""
POINT_CELLS = (6_000, 0.55, 250_000)
"""Scattered sensors get the middle number of cells each, within the other two in all."""
ENOUGH_VOXELS = 25_000
"""Methods on a mesh resolve no more than so many, and a mask without images needs no more."""
LEAST_CELLS = 3_000
LEAST_SIDE = 6
"""No coarser grid has fewer cells than these, in all and along an axis."""


def _image_grid(data: Observations) -> Grid | None:
    """That of the readings' voxels, if they lie on one."""
    readings = data.measurements
    if readings.voxel is None or readings.is_mean is None:
        return None
    centres = readings.sensors[np.flatnonzero(np.bincount(readings.sensor[readings.is_mean]))]
    grid = Grid.covering(data.domain, centres[0], readings.voxel)
    return grid if grid.has_centres(centres) else None


def _coarser(grid: Grid, readings: Readings) -> Iterator[tuple[Grid, Readings]]:
    while (grid := grid.scaled(2)).size >= LEAST_CELLS and min(grid.shape) >= LEAST_SIDE:
        coarse = binned(readings, grid)
        if 2 * 2**grid.dim * len(coarse) < len(readings):  # as of single slices
            return
        yield grid, (readings := coarse)


def coarsened(data: Observations) -> Observations:
    """A large image averaged over larger voxels, for methods that resolve no more than those."""
    if len(data.measurements.sensors) > ENOUGH_VOXELS and (grid := _image_grid(data)):
        for _, readings in _coarser(grid, data.measurements):
            data = replace(data, measurements=readings.with_distinct_sensors())
            if len(data.measurements.sensors) <= ENOUGH_VOXELS:
                break
    return data


def obstacle(data: Observations) -> str | None:
    """The part of the set-up that a grid cannot hold, if there is one."""
    if lacking := [text for name, text in FEATURES.items() if name in data.features - HANDLED]:
        return lacking[0]
    if experiment := data.experiment:
        is_open = any(condition.kind == "unknown" for condition in experiment.setup.conditions)
    else:
        drives = data.survey.drives(data.mesh(200))
        is_open = any(patch.kind == "unknown" for drive in drives for patch in drive.patches)
    return "an unknown boundary" if is_open or not data.survey.knows_sources else None


def has_fine_mask(data: Observations) -> bool:
    """Whether the body is a 3D mask whose steps alone give its mesh too many vertices."""
    outline = getattr(data.survey.body, "outline", None)
    return isinstance(outline, Mask) and data.dim == 3 and len(outline.vertices) > LARGE


def suits_grid(data: Observations, points_too: bool = True) -> bool:
    """Images do, unless they are 2D and their voxels would make steps of a smooth wall."""
    readings = data.measurements
    body = data.survey.body
    if "magnetic-field" in data.features:
        return True
    if grid := _image_grid(data):
        is_wanted = fills_voxels(data, grid) or data.dim == 3 or len(readings.sensors) > 4 * LARGE
        is_wanted &= grid.size < 50 * len(readings.sensors)  # else the voxels are mere sensors
    elif has_fine_mask(data):
        is_wanted = True
    else:
        is_plain = body.is_box and data.features.isdisjoint(
            {"wells", "electrodes", "zones", "voxels"}
        )
        is_wanted = points_too and is_plain and data.dim == 3 and readings.uses("gradient").any()
        is_wanted = is_wanted and len(readings.sensors_in_use) >= LARGE
        # With fewer, the prior decides the tensor, and only exact steps follow it that far.
        is_wanted = is_wanted and independent(data) >= most_fields(data)
    return bool(is_wanted) and obstacle(data) is None


@dataclass(frozen=True)
class Plan:
    data: Observations

    def __post_init__(self) -> None:
        if reason := obstacle(self.data):
            raise InputError(f"these data are solved on a voxel grid, which cannot hold {reason}")

    @cached_property
    def _finest(self) -> tuple[Grid, Readings]:
        readings = self.data.measurements
        box = self.data.domain
        if grid := _image_grid(self.data):
            return grid, readings
        least, share, most = POINT_CELLS
        least = ENOUGH_VOXELS if has_fine_mask(self.data) else least
        cells = np.clip(share * len(readings.sensors_in_use), least, most)
        shape = 2 * np.rint(box.sides / (box.volume / cells) ** (1 / box.dim) / 2).astype(int).clip(
            2
        )
        grid = Grid(np.array(box.lower), np.diag(box.sides / shape), tuple(shape.tolist()))
        return grid, replace(readings, voxel=None, is_mean=None)

    @property
    def grid(self) -> Grid:
        return self._finest[0]

    @cached_property
    def stages(self) -> list[tuple[Grid, Readings]]:
        """From the coarsest grid to the finest, each with the readings as it sees them."""
        return [self._finest, *_coarser(*self._finest)][::-1]

    @cached_property
    def boundary(self) -> Boundary:
        self.require_memory()
        return Boundary(self.data, self.grid)

    def forward(self, number: int = -1, vertices: float | None = None) -> GridForward:
        """The solver on one of the `stages`, by default the finest."""
        grid, readings = self.stages[number] if number >= 0 else self._finest
        return GridForward(self.data, self.boundary, grid, readings, vertices)

    @property
    def gigabytes(self) -> float:
        """On each rank. The figures are bytes, as measured on the families of images."""
        data = self.data
        cells = self.grid.size
        count = map_for(self.data).size
        excitations = math.ceil(data.excitations / RANKS.count)
        finer = 2**data.dim * cells * (2**data.dim * cells <= MOST_REFINED)
        by_cell = (
            900 * (2 - fills_voxels(data, self.grid))
            + 420 * count
            + excitations * (110 + 50 * count)
        )
        return (
            3e8 + 420 * len(data.measurements) + by_cell * cells + (600 + 30 * excitations) * finer
        ) / 1e9

    def require_memory(self) -> None:
        require_memory(
            1e9 * self.gigabytes,
            f"a grid of {' x '.join(map(str, self.grid.shape))} voxels",
            "Crop the body, average the images over larger voxels, or share the excitations "
            "among machines",
            RANKS.least(usable_memory(RANKS.on_this_machine)),
        )


def grid_forward(data: Observations, vertices: float | None = None) -> GridForward:
    """The forward solver on a voxel grid. A prior's fields get a mesh of about ``vertices``."""
    return Plan(data).forward(vertices=vertices)
