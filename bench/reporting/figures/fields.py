"""Tensor fields as pictures: entries, errors, error bars and principal directions."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.collections import EllipseCollection
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle

from ....problems.geometry.box import product_grid
from ....problems.scoring import Z_95
from ....problems.tensors import Array, entry_names, unpack
from .holes import hole_edges
from .labels import LINE, SMALL, shortened, wrapped
from .style import LineStyle

GAP, BAR, MARGIN, TITLE = 0.06, 0.72, 0.55, 0.4
SHADES = 255
"""Odd, so that rounding cannot flip a constant entry between the two middle ones."""
ELLIPSES = 8
ERROR_DECADES = 4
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


class _PanelGrid:
    """Panels on one set of axes, in inches from the top left: far faster than an axes each."""

    def __init__(
        self, panels: int, bars: int, rows: int, corners: Array, panel: float, lines: int = 1
    ) -> None:
        """``lines``: of the tallest heading."""
        sides = corners[1, :2] - corners[0, :2]
        self.width, self.height = panel, panel * float(np.clip(sides[1] / sides[0], 0.4, 1.6))
        self._corners, self._header = corners, TITLE + lines * LINE
        size = (
            MARGIN + panels * (panel + GAP) + bars * BAR,
            self._header + rows * (self.height + GAP) + 0.1,
        )
        self.figure = Figure(figsize=size)
        self.axes = self.figure.add_axes(
            (0, 0, 1, 1), xlim=(0, size[0]), ylim=(size[1], 0), autoscale_on=False
        )
        self.axes.set_axis_off()

    def top(self, row: int) -> float:
        return self._header + row * (self.height + GAP)

    def text(self, x: float, y: float, text: str, **style: object) -> None:
        self.axes.text(x, y, text, {"ha": "center", "va": "center", **style})

    def heading(self, x: float, text: str, colour: str = "black") -> None:
        self.text(x + self.width / 2, self._header - 0.08, text, va="bottom", fontsize=SMALL)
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
            shares = ((stored[name] - self._corners[0]) / np.diff(self._corners, axis=0))[:, :2]
            places = (x, self.top(row) + self.height) + shares * (self.width, -self.height)
            self.axes.plot(*places.T, linestyle="none", **MARKS[name])

    def _frame(self, corner: tuple[float, float], size: Any, **style: Any) -> None:
        self.axes.add_artist(Rectangle(corner, *size, fill=False, **style))

    def bar(self, x: float, row: int, colours: str, low: str, high: str) -> None:
        self.image(x, row, np.linspace(0, 1, 64)[None], (0, 1), colours, width=0.08)
        self.text(x + 0.11, self.top(row) + 0.07, high, ha="left", fontsize=7)
        self.text(x + 0.11, self.top(row) + self.height - 0.07, low, ha="left", fontsize=7)

    def ellipses(self, x: float, row: int, entries: Array, largest: float, colour: str) -> None:
        """Axes along the principal directions in the plane, in proportion to the eigenvalues."""
        counts = (ELLIPSES, max(round(ELLIPSES * self.height / self.width), 2))
        shares = product_grid([(np.arange(count) + 0.5) / count for count in counts])
        rows, columns = np.rint(shares * (len(entries) - 1)).astype(int).T
        tensors = unpack(entries[rows, columns])[:, :2, :2]
        inside = np.isfinite(tensors).all(axis=(1, 2))
        values, vectors = np.linalg.eigh(tensors[inside])
        axes = np.clip(values / largest, 0.02, 1.3) * self.width / ELLIPSES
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


def _limits(values: Array, size: float) -> tuple[float, float]:
    """A constant entry still gets a range, so that rounding does not show as structure."""
    low, high = float(np.nanmin(values)), float(np.nanmax(values))
    pad = max(0.05 * size - (high - low), 0) / 2
    return low - pad, high + pad


def _largest(entries: Array) -> float:
    finite = entries[np.isfinite(entries).all(axis=-1)]
    return float(np.linalg.eigvalsh(unpack(finite)[:, :2, :2]).max())


def _title(title: str, corners: Array) -> str:
    return title + (f", slice z = {corners[:, 2].mean():g}" if corners.shape[1] == 3 else "")


def comparison(
    title: str, fields: Mapping[str, dict[str, Array]], line_styles: Mapping[str, LineStyle]
) -> Figure:
    """``fields``: each method's ``fields.npz``. A row of panels shares its colour scales."""
    first = next(iter(fields.values()))
    truth, corners = first["tensor"] - first["error"], first["domain"]
    edges = hole_edges(first)
    panel = 1.0
    shown = [
        (wrapped(method, panel), f, line_styles[method].colour) for method, f in fields.items()
    ]
    values = [("truth", truth, "#555555"), *((m, f["tensor"], colour) for m, f, colour in shown)]
    errors = [(f"{m}\n|error|", np.abs(f["error"]), colour) for m, f, colour in shown]
    errors += [(f"{m}\n95% error bar", Z_95 * f["std"], c) for m, f, c in shown if "std" in f]
    names, lines = entry_names(corners.shape[1]), 1 + max(m.count("\n") for m, *_ in errors)
    grid = _PanelGrid(len(values) + len(errors), 2, len(names) + 1, corners, panel, lines)
    grid.text(MARGIN, 0.14, _title(shortened(title, 60), corners), ha="left")
    step, largest = grid.width + GAP, _largest(truth)
    right = MARGIN + len(values) * step + BAR
    top = np.ceil(np.log10(max(np.nanquantile(error, 0.999) for _, error, _ in errors) + 1e-30))
    decades = (top - ERROR_DECADES, top)
    for row, name in enumerate(names):
        grid.text(MARGIN / 2, grid.top(row) + grid.height / 2, name)
        limits = _limits(truth[..., row], largest)
        for column, (_, field, _) in enumerate(values):
            grid.image(MARGIN + column * step, row, field[..., row], limits, "viridis")
            grid.outline(MARGIN + column * step, row, edges)
        grid.marks(MARGIN, row, first)
        for column, (_, field, _) in enumerate(errors):
            logs = np.log10(field[..., row] + 1e-30)
            grid.image(right + column * step, row, logs, decades, "magma")
            grid.outline(right + column * step, row, edges)
        grid.bar(right - BAR, row, "viridis", f"{limits[0]:.3g}", f"{limits[1]:.3g}")
        grid.bar(right + len(errors) * step, row, "magma", *(f"{10.0**d:g}" for d in decades))
    middle = grid.top(len(names)) + grid.height / 2
    grid.text(MARGIN / 2, middle, "principal\naxes", rotation=90, fontsize=SMALL)
    for column, (label, field, colour) in enumerate(values):
        grid.heading(MARGIN + column * step, label, colour)
        grid.ellipses(MARGIN + column * step, len(names), field, largest, colour)
        grid.outline(MARGIN + column * step, len(names), edges)
    for column, (label, _, colour) in enumerate(errors):
        grid.heading(right + column * step, label, colour)
    note = "Errors: logarithmic scale." + ("\nDashed: edge of the hole." if edges else "")
    if MARKS.keys() & first.keys():
        note += "\nOn the truth: dots are sensors,\nrings wells, squares electrodes."
    grid.text(right, grid.top(len(names)) + 0.05, note, ha="left", va="top", fontsize=SMALL)
    return grid.figure


def side_by_side(
    title: str,
    fields: Mapping[str, dict[str, Array]],
    errors: Mapping[str, float],
    line_styles: Mapping[str, LineStyle],
) -> Figure:
    """The truth and the reconstructions, a row for each entry, and last the size of the error."""
    first = next(iter(fields.values()))
    truth, corners = first["tensor"] - first["error"], first["domain"]
    edges = hole_edges(first)
    panel, names = 1.35, entry_names(corners.shape[1])
    columns = [("truth", "#555555", truth)]
    for method, stored in fields.items():
        label = f"{wrapped(method, panel)}\nerror {errors[method]:.2g}"
        columns.append((label, line_styles[method].colour, stored["tensor"]))
    lines = 1 + max(label.count("\n") for label, *_ in columns)
    grid = _PanelGrid(len(columns), 1, len(names) + 1, corners, panel, lines)
    grid.text(MARGIN, 0.14, _title(shortened(title, 60), corners), ha="left")
    *lefts, right = MARGIN + (grid.width + GAP) * np.arange(len(columns) + 1)
    for left, (label, colour, _) in zip(lefts, columns):
        grid.heading(left, label, colour)
    for row, name in enumerate(names):
        grid.text(MARGIN / 2, grid.top(row) + grid.height / 2, name)
        limits = _limits(truth[..., row], _largest(truth))
        for left, (*_, field) in zip(lefts, columns):
            grid.image(left, row, field[..., row], limits, "viridis")
            grid.outline(left, row, edges)
        grid.bar(right, row, "viridis", f"{limits[0]:.3g}", f"{limits[1]:.3g}")
    row = len(names)
    sizes = [np.linalg.norm(unpack(own["error"]), axis=(2, 3)) for own in fields.values()]
    most = max(float(np.nanquantile(size, 0.995)) for size in sizes) or 1.0
    for left, size in zip(lefts[1:], sizes):
        grid.image(left, row, size, (0, most), "magma")
        grid.outline(left, row, edges)
    grid.bar(right, row, "magma", "0", f"{most:.2g}")
    note = "Size of the error\n\nThe dashed line is the\nedge of the part that\nhas no readings."
    grid.text(lefts[0] + panel / 2, grid.top(row) + grid.height / 2, note, fontsize=SMALL)
    return grid.figure
