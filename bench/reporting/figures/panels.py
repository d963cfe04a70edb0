"""A grid of small pictures of the domain, with headings, colour bars and notes."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.collections import EllipseCollection
from matplotlib.patches import Rectangle

from ....problems.geometry.box import product_grid
from ....problems.support.errors import InputError
from ....problems.tensors import Array, unpack
from .labels import LINE, SMALL, wrapped
from .style import DisplayedFigure

GAP = 0.04
BAR = 0.55
MARGIN = 0.18
"""In inches: between panels, for the colour bars, and for the labels of the rows."""
SMALLEST_PANEL = 0.35
LARGEST_PANEL = 1.3
USUAL_PANEL = 1.2
TALLEST = 6.3
"""On a page of a given width, panels shrink until they are no taller together than this."""
SHADES = 255
"""Odd, so that rounding cannot flip a constant entry between the two middle ones."""
ELLIPSE_SPACING = 0.18
MARKS: dict[str, dict[str, Any]] = {
    "sensors": {
        "marker": ".",
        "markersize": 2,
        "color": "white",
        "markeredgewidth": 0,
        "zorder": 3,
    },
    "wells": {
        "marker": "o",
        "markersize": 3.5,
        "color": "#D55E00",
        "fillstyle": "none",
        "zorder": 4,
    },
    "electrodes": {"marker": "s", "markersize": 3, "color": "#D55E00", "zorder": 4},
}


class PanelGrid:
    """Panels on one set of axes, in inches from the top left: far faster than an axes each."""

    def __init__(
        self,
        headings: Sequence[str],
        rows: int,
        corners: Array,
        title: str,
        notes: Sequence[str],
        width: float | None = None,
    ) -> None:
        """``width``: that of the figure, or None for panels of the usual size."""
        sides = corners[1, :2] - corners[0, :2]
        aspect = float(np.clip(sides[1] / sides[0], 0.4, 1.6))
        tallest = TALLEST if width else np.inf
        width = width or MARGIN + max(len(headings), 3) * (USUAL_PANEL + GAP) + BAR
        room = (width - MARGIN - BAR) / len(headings) - GAP
        if room < SMALLEST_PANEL:
            raise InputError(
                f"{len(headings) - 1} methods do not fit in {width:g} inches: choose fewer with "
                "--method, or a greater --width"
            )
        self.width = min(room, LARGEST_PANEL, (tallest / rows - GAP) / aspect)
        self.height = aspect * self.width
        self.font_size = SMALL if self.width > 0.9 else SMALL - 1
        self._corners = corners
        self._left = MARGIN + (room - self.width) * len(headings) / 2
        self._headings = [self._wrapped(heading, self.width) for heading in headings]
        title = self._wrapped(title, width - 0.1)
        notes = [self._wrapped(note, width - 0.1) for note in notes]
        self._header = 0.1 + LINE * (_lines(title) + max(map(_lines, self._headings)))
        bottom = self.top(rows)
        height = bottom + 0.05 + LINE * sum(map(_lines, notes))
        self.figure = DisplayedFigure(figsize=(width, height))
        self.axes = self.figure.add_axes(
            (0, 0, 1, 1), xlim=(0, width), ylim=(height, 0), autoscale_on=False
        )
        self.axes.set_axis_off()
        self.text(0.05, 0.02, title, ha="left", va="top")
        self.text(width / 2, bottom + 0.02, "\n".join(notes), va="top")

    def _wrapped(self, text: str, inches: float) -> str:
        return wrapped(text, inches * SMALL / self.font_size)

    def left(self, column: int) -> float:
        return self._left + column * (self.width + GAP)

    def row_label(self, row: int, text: str) -> None:
        self.text(self._left - MARGIN / 2, self.top(row) + self.height / 2, text, rotation=90)

    def tag(self, x: float, row: int, text: str) -> None:
        """Write in the panel's upper left corner."""
        box = {"facecolor": "white", "edgecolor": "none", "pad": 0.8}
        self.text(x + 0.03, self.top(row) + 0.03, text, ha="left", va="top", bbox=box, zorder=6)

    def dots(self, x: float, row: int, points: Array, values: Array) -> None:
        """Values at scattered points, in the colours of the fields."""
        places = self._placed(x, row, points)
        area = float(np.clip(3000 * self.width * self.height / len(points), 1, 14))
        self.axes.scatter(*places.T, s=area, c=values, linewidths=0, rasterized=True)
        size = (self.width, self.height)
        self._frame((x, self.top(row)), size, edgecolor="#bbbbbb", linewidth=0.5)

    def _placed(self, x: float, row: int, points: Array) -> Array:
        shares = ((points - self._corners[0]) / np.diff(self._corners, axis=0))[:, :2]
        return (x, self.top(row) + self.height) + shares * (self.width, -self.height)

    def top(self, row: int) -> float:
        return self._header + row * (self.height + GAP)

    def text(self, x: float, y: float, text: str, **style: object) -> None:
        self.axes.text(x, y, text, {"ha": "center", "va": "center", "size": self.font_size} | style)

    def heading(self, column: int, colour: str) -> None:
        x = self.left(column)
        self.text(x + self.width / 2, self._header - 0.07, self._headings[column], va="bottom")
        self.axes.plot(
            [x, x + self.width],
            [self._header - 0.04] * 2,
            color=colour,
            linewidth=2,
            solid_capstyle="butt",
        )

    def image(
        self,
        x: float,
        row: int,
        values: Array,
        limits: tuple[float, float],
        colours: str,
        width: float | None = None,
    ) -> None:
        extent = (x, x + (width or self.width), self.top(row) + self.height, self.top(row))
        self.axes.imshow(
            values.T,
            cmap=colormaps[colours].resampled(SHADES),
            vmin=limits[0],
            vmax=limits[1],
            extent=extent,
            origin="lower",
            aspect="auto",
            interpolation="none",
        )

    def outline(self, x: float, row: int, edges: list[Array]) -> None:
        """The edge of the unobserved part, within the panel."""
        for line in edges:
            places = (x, self.top(row) + self.height) + line * (self.width, -self.height)
            for colour, dashes in (("black", "-"), ("white", "--")):
                self.axes.plot(*places.T, color=colour, linestyle=dashes, linewidth=0.8)

    def marks(self, x: float, row: int, stored: Mapping[str, Array]) -> None:
        """Sensors, wells and electrodes. In 3D they are projected onto the slice."""
        for name in MARKS.keys() & stored.keys():
            places = self._placed(x, row, stored[name])
            self.axes.plot(*places.T, linestyle="none", **MARKS[name])

    def _frame(self, corner: tuple[float, float], size: Any, **style: Any) -> None:
        self.axes.add_artist(Rectangle(corner, *size, fill=False, **style))

    def bar(self, x: float, row: int, colours: str, low: str, high: str) -> None:
        self.image(x, row, np.linspace(0, 1, 64)[None], (0, 1), colours, width=0.08)
        self.text(x + 0.1, self.top(row) + 0.06, high, ha="left", size=6)
        self.text(x + 0.1, self.top(row) + self.height - 0.06, low, ha="left", size=6)

    def ellipses(self, x: float, row: int, entries: Array, colour: str) -> None:
        """Along the principal directions in the plane, and as elongated as the eigenvalues."""
        across = round(self.width / ELLIPSE_SPACING) + 2
        counts = (across, max(round(across * self.height / self.width), 2))
        shares = product_grid([(np.arange(count) + 0.5) / count for count in counts])
        rows, columns = np.rint(shares * (len(entries) - 1)).astype(int).T
        tensors = unpack(entries[rows, columns].astype(float))[:, :2, :2]
        inside = np.isfinite(tensors).all(axis=(1, 2))
        values, vectors = np.linalg.eigh(tensors[inside])
        largest = np.abs(values).max(axis=1, keepdims=True).clip(1e-300)
        axes = (values / largest).clip(0.04) * 0.9 * self.width / across
        angles = np.degrees(np.arctan2(vectors[:, 1, 1], vectors[:, 0, 1]))
        centres = (x, self.top(row) + self.height) + shares[inside] * (self.width, -self.height)
        glyphs = EllipseCollection(
            axes[:, 1],
            axes[:, 0],
            angles,
            units="inches",
            offsets=centres,
            offset_transform=self.axes.transData,
            facecolors=colour,
            linewidths=0,
        )
        self.axes.add_collection(glyphs, autolim=False)
        size = (self.width, self.height)
        self._frame((x, self.top(row)), size, edgecolor="#bbbbbb", linewidth=0.5)


def _lines(text: str) -> int:
    return len(text.splitlines())
