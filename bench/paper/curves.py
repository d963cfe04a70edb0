"""A quantity against noise, a parameter or CPU time, with bands over the seeds."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from statistics import fmean
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter, NullLocator

from ...problems.support.errors import InputError
from ..reporting.figures.labels import LINE, text_inches, wrapped
from ..reporting.figures.style import LineStyle
from ..reporting.tables.formats import privilege_marks
from .series import Point, Sample, Series

LEGEND_LINE = 0.45
"""The inches in a column of the legend that its text cannot have."""
LOGARITHMIC = 8
"""An axis is logarithmic if its greatest value is this many times its least."""
TIME_POINTS = 150
TIME_NOTE = (
    "A run counts as the best constant until its first iterate. A marker shows the mean time "
    "and error at the end."
)


def _canvas(series: Series, styles: Mapping[str, LineStyle], width: float) -> tuple[Figure, Axes]:
    """The axes, above a legend that has the notes on privileged inputs."""
    stars, notes = privilege_marks(series.given)
    room = width - LEGEND_LINE
    labels = [wrapped(method + stars[method], room) for method in series.points]
    widest = max(text_inches(line) for label in labels for line in label.splitlines() or [""])
    figure = Figure(figsize=(width, 1), layout="constrained")
    lines = [Line2D([], [], **_look(styles[method])) for method in series.points]
    legend = figure.legend(
        lines,
        ["-"] * len(lines),
        loc="lower center",
        ncols=max(int(width / (widest + LEGEND_LINE)), 1),
        frameon=False,
        borderpad=0,
        borderaxespad=0,
        labelspacing=0.3,
        columnspacing=1,
    )
    for text, label in zip(legend.get_texts(), labels):  # set late, or a leading _ would hide it
        text.set_text(label)
    note = "\n".join(wrapped(note, width - 0.1) for note in notes)
    note_height = LINE * len(note.splitlines()) + 0.05
    below = note_height + legend.get_window_extent().height / figure.dpi + 0.03
    height = min(0.68 * width, 2.8) + below
    figure.set_figheight(height)
    legend.set_bbox_to_anchor((0.5, note_height / height))
    figure.text(0.05 / width, 0.02 / height, note, va="bottom")
    engine: Any = figure.get_layout_engine()
    engine.set(rect=(0, below / height, 1, 1 - below / height))
    axes = figure.subplots()
    axes.set_ylabel(series.title)
    axes.grid(color="#e8e8e8", linewidth=0.6)
    return figure, axes


def _look(style: LineStyle) -> dict[str, Any]:
    line = {"color": style.colour, "linestyle": style.dashes, "linewidth": 1.2}
    return line | {"marker": style.marker, "markersize": 4}


def _draw(axes: Axes, x: Any, points: list[Point], style: LineStyle, **changes: Any) -> None:
    axes.plot(x, [point.mean for point in points], **_look(style) | changes)
    low, high = np.transpose([point.band for point in points])
    axes.fill_between(x, low, high, color=style.colour, alpha=0.2, linewidth=0)
    if len(points) == 1:
        axes.vlines(x, low, high, color=style.colour, alpha=0.4)


def _label_logarithmic(axis: Axis) -> None:
    """In plain numbers, since labels are never read as mathematics."""
    low, high = axis.get_view_interval()
    axis.set_major_locator(LogLocator(subs=(1, 2, 5) if high < 300 * low else (1,)))
    axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    axis.set_minor_formatter(NullFormatter())


def _scale_values(axes: Axes) -> None:
    low, high = axes.dataLim.intervaly
    if 0 < LOGARITHMIC * low < high:
        axes.set_yscale("log")
        _label_logarithmic(axes.yaxis)


def against_axis(
    series: Series,
    styles: Mapping[str, LineStyle],
    width: float,
    label: str,
    tick: Callable[[Any], str],
) -> Figure:
    """A method to which the axis does not apply is a level line."""
    values = series.axis
    if len(values) < 2:
        raise InputError(f"a curve needs runs at two values or more of the {label.lower()}")
    figure, axes = _canvas(series, styles, width)
    is_numeric = all(isinstance(value, float) for value in values)
    positive = [value for value in values if is_numeric and value > 0]
    spans_decades = bool(positive) and positive[-1] >= LOGARITHMIC * positive[0]
    is_spaced_evenly = not is_numeric or (spans_decades and positive != values)
    places = dict(zip(values, range(len(values)) if is_spaced_evenly else values))
    for method, points in series.points.items():
        if None in points:
            ends = [places[values[0]], places[values[-1]]]
            _draw(axes, ends, [points[None]] * 2, styles[method])
        else:
            present = [value for value in values if value in points]
            _draw(axes, [places[v] for v in present], [points[v] for v in present], styles[method])
    axes.set_xscale("log" if spans_decades and not is_spaced_evenly else "linear")
    ticked = values[:: 1 + len(values) // int(2.5 * width)]
    axes.set_xticks([places[value] for value in ticked], [tick(value) for value in ticked])
    axes.xaxis.set_minor_locator(NullLocator())
    axes.set_xlabel(label)
    _scale_values(axes)
    return figure


def _after(sample: Sample, seconds: float) -> Sample:
    return replace(sample, value=sample.case.tally.error_after(sample.record, seconds))


def against_time(series: Series, styles: Mapping[str, LineStyle], width: float) -> Figure:
    """The error of the latest iterate. A marker shows the mean time and error at the end."""
    figure, axes = _canvas(series, styles, width)
    for method, points in series.points.items():
        records = [record for record in series.records(method) if record.processor_seconds]
        if not records:
            raise InputError(f"{method} has no timings: leave it out with --method")
        ends = [record.processor_seconds or 0.0 for record in records]
        starts = [row[1] for record in records for row in record.processor_history if row[1] > 0]
        times = np.geomspace(min(starts + ends), max(ends), TIME_POINTS)
        times[-1] = max(ends)
        samples = points[None].samples
        along = [Point([_after(sample, seconds) for sample in samples]) for seconds in times]
        _draw(axes, times, along, styles[method], marker="")
        axes.plot(fmean(ends), points[None].mean, **_look(styles[method]))
    axes.set(xscale="log", xlabel="CPU seconds")
    _label_logarithmic(axes.xaxis)
    _scale_values(axes)
    return figure
