"""Tensor fields side by side: entries, principal directions, errors and error bars."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from ....problems.scoring import Z_95
from ....problems.tensors import Array, entry_names, unpack
from ..cases import MethodRuns
from ..tables.formats import privilege_marks
from .holes import hole_edges
from .labels import shortened
from .panels import MARKS, PanelGrid
from .style import LineStyle

Stored = Mapping[str, Array]
"""A run's ``fields.npz``."""
TRUTH_COLOUR = "#555555"
LEAST_DECADES = 2
MOST_DECADES = 4
"""Those of the errors' colour scale."""


def colour_limits(values: Array, size: float) -> tuple[float, float]:
    """A constant entry still gets a range, so that rounding does not show as structure."""
    low = float(np.nanmin(values))
    high = float(np.nanmax(values))
    pad = max(0.05 * size - (high - low), 0) / 2
    return low - pad, high + pad


def largest_eigenvalue(entries: Array) -> float:
    finite = entries[np.isfinite(entries).all(axis=-1)]
    return float(np.linalg.eigvalsh(unpack(finite)[:, :2, :2]).max())


def notes_on(stored: Stored) -> list[str]:
    """What the lines and marks in its panels mean."""
    corners = stored["domain"]
    notes = [f"Slice at z = {corners[:, -1].mean():g}."] * (corners.shape[1] == 3)
    notes += ["Dashed: the edge of the part without readings."] * bool(hole_edges(stored))
    has_marks = not MARKS.keys().isdisjoint(stored)
    return notes + ["Dots: sensors. Rings: wells. Squares: electrodes."] * has_marks


def _at_one_resolution(fields: Mapping[str, Stored]) -> dict[str, dict[str, Array]]:
    """Saved results keep every other point, and a finer picture would look the better for it."""
    cells = min(len(stored["tensor"]) for stored in fields.values()) - 1
    thinned = {}
    for method, stored in fields.items():
        step = (len(stored["tensor"]) - 1) // cells
        names = stored.keys() & {"tensor", "error", "std"}
        thinned[method] = {**stored, **{name: stored[name][::step, ::step] for name in names}}
    return thinned


def _norms(entries: Array) -> Array:
    return np.linalg.norm(unpack(entries), axis=(2, 3))


def _decades(errors: list[Array]) -> tuple[float, float]:
    """The powers of ten between which the errors of all methods can be seen."""
    top = np.ceil(np.log10(max(np.nanquantile(error, 0.995) for error in errors) + 1e-30))
    low = np.floor(np.log10(min(np.nanmedian(error) for error in errors) + 1e-30))
    return float(np.clip(low, top - MOST_DECADES, top - LEAST_DECADES)), float(top)


def comparison(
    title: str,
    fields: Mapping[str, Stored],
    line_styles: Mapping[str, LineStyle],
    runs: Mapping[str, MethodRuns] | None = None,
    width: float | None = None,
) -> Figure:
    """A column for the truth and for each method. The panels of a row share a colour scale.

    ``runs`` give each method's error and its privileged inputs.
    """
    runs = runs or {}
    sharpest = max(fields, key=lambda method: len(fields[method]["tensor"]))
    fields = _at_one_resolution(fields)
    first = fields[sharpest]
    truth = first["tensor"] - first["error"]
    names = entry_names(first["domain"].shape[1])
    sizes: dict[str, dict[int, Any]] = {"|error|": {}, "95% bar": {}}
    for column, stored in enumerate(fields.values(), 1):
        sizes["|error|"][column] = _norms(stored["error"])
        sizes["95% bar"] |= {column: Z_95 * _norms(stored["std"])} if "std" in stored else {}
    sizes = {name: panels for name, panels in sizes.items() if panels}
    stars, notes = privilege_marks(
        {method: method_runs.given for method, method_runs in runs.items()}
    )
    grid = PanelGrid(
        ["truth", *(method + stars.get(method, "") for method in fields)],
        len(names) + 1 + len(sizes),
        first["domain"],
        shortened(title, 100),
        [*notes, *notes_on(first)],
        width,
    )
    tensors = [truth, *(stored["tensor"] for stored in fields.values())]
    colours = [TRUTH_COLOUR, *(line_styles[method].colour for method in fields)]
    edges = hole_edges(first)
    largest = largest_eigenvalue(truth)
    bars = grid.left(len(tensors))
    for row, name in enumerate(names):
        limits = colour_limits(truth[..., row], largest)
        grid.row_label(row, name)
        grid.bar(bars, row, "viridis", *(f"{limit:.3g}" for limit in limits))
        grid.marks(grid.left(0), row, first)
        for column, tensor in enumerate(tensors):
            grid.image(grid.left(column), row, tensor[..., row], limits, "viridis")
            grid.outline(grid.left(column), row, edges)
    grid.row_label(len(names), "axes")
    for column, (tensor, colour) in enumerate(zip(tensors, colours)):
        grid.heading(column, colour)
        grid.ellipses(grid.left(column), len(names), tensor, colour)
        grid.outline(grid.left(column), len(names), edges)
    decades = _decades(list(sizes["|error|"].values()))
    for row, (name, panels) in enumerate(sizes.items(), len(names) + 1):
        grid.row_label(row, name)
        grid.bar(bars, row, "magma", *(f"{10.0**power:g}" for power in decades))
        for column, size in panels.items():
            grid.image(grid.left(column), row, np.log10(size + 1e-30), decades, "magma")
            grid.outline(grid.left(column), row, edges)
    for column, method in enumerate(fields, 1):
        if method in runs:
            error = runs[method].typical.scores["error"]
            grid.tag(grid.left(column), len(names) + 1, f"{error:.2g}")
    return grid.figure
