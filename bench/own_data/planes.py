"""The planes on which a body is drawn: itself in 2D, and three cuts through its middle in 3D."""

from dataclasses import dataclass

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ...problems.geometry.box import Box
from ...problems.survey.observations import Observations
from ...problems.tensors import Array

PANEL_WIDTH = 4.1


@dataclass(frozen=True)
class Plane:
    data: Observations
    axes: tuple[int, int]

    @property
    def box(self) -> Box:
        domain = self.data.domain
        return Box.around(np.array([domain.lower, domain.upper])[:, self.axes])

    @property
    def name(self) -> str:
        normal = 3 - sum(self.axes)
        return (
            ""
            if self.data.dim == 2
            else f"\nat {'xyz'[normal]} = {self.data.domain.centre[normal]:.8g}"
        )

    def lifted(self, flat: Array) -> tuple[Array, Array]:
        """Points of the plane as points in space, and which of them lie in the body."""
        points = np.tile(self.data.domain.centre, (len(flat), 1))
        points[:, self.axes] = flat
        return points, self.data.survey.body.holds(points)

    def frame(self, axes: Axes, title: str, margin: float = 0.0) -> None:
        box = self.box
        across, up = self.axes
        pad = margin * box.sides.max()
        limits = [(low - pad, high + pad) for low, high in zip(box.lower, box.upper)]
        names = [axis + f" ({self.data.units[0]})" * bool(self.data.units[0]) for axis in "xyz"]
        axes.set(
            xlim=limits[0], ylim=limits[1], xlabel=names[across], ylabel=names[up], title=title
        )
        axes.set_aspect("equal" if 0.15 < box.sides[1] / box.sides[0] < 6 else "auto")
        axes.locator_params(nbins=4)
        axes.ticklabel_format(useOffset=False, scilimits=(-3, 8))


def planes_of(data: Observations) -> list[Plane]:
    return [Plane(data, axes) for axes in ([(0, 1)] if data.dim == 2 else [(0, 1), (0, 2), (1, 2)])]


def panel_height(plane: Plane) -> float:
    return 0.9 + 2.8 * float(np.clip(plane.box.sides[1] / plane.box.sides[0], 0.3, 1.3))


def figure_for(heights: list[float], columns: int, scale: float = 1.0) -> tuple[Figure, Array]:
    figure = Figure(
        figsize=(scale * PANEL_WIDTH * columns, scale * sum(heights)), layout="compressed"
    )
    return figure, figure.subplots(len(heights), columns, squeeze=False)
