"""Error and loss against time, iteration and noise, and coverage against its nominal level."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator, PercentFormatter

from ..calibration import LEVELS, Calibration
from ..cases import Case, MethodRuns, rate
from .labels import LINE, SMALL, shortened, wrapped
from .style import MOST_METHODS, LineStyle

GUIDE = LineStyle("#777777", ":")
LEGEND_LINE = 0.65
"""The inches of a legend's width that its text cannot have."""


def plot_logs(
    axes: Axes, x: Sequence[Any], y: Sequence[Any], line_style: LineStyle, **style: Any
) -> None:
    """Logarithms on linear axes, which draw several times faster than logarithmic ones."""
    points = np.array([x, y], dtype=float)
    logs = np.log10(points[:, (points > 0).all(axis=0)])
    axes.plot(*logs, color=line_style.colour, linestyle=line_style.dashes, markersize=4, **style)


def label_decades(axes: Axes, x_label: str, y_label: str) -> None:
    for axis, limits, set_limits in (
        (axes.xaxis, axes.get_xlim(), axes.set_xlim),
        (axes.yaxis, axes.get_ylim(), axes.set_ylim),
    ):
        if np.floor(limits[1]) - np.ceil(limits[0]) < 1:  # show two labelled decades at least
            set_limits(
                np.floor(limits[0] + 0.1) - 0.1,
                max(np.ceil(limits[1] - 0.1), np.floor(limits[0] + 0.1) + 1) + 0.1,
            )
        axis.set_major_locator(MaxNLocator(6, integer=True))
        axis.set_major_formatter(
            lambda power, _: f"{10**power:g}" if abs(power) < 3 else f"1e{power:.0f}"
        )
    axes.set(xlabel=x_label, ylabel=y_label)
    axes.grid(color="#e8e8e8")


def add_legend(figure: Figure, line_styles: Mapping[str, LineStyle]) -> None:
    """To the right of the axes. The figure grows if the labels need more height."""
    left = figure.subplotpars.right + 0.005
    labels = [
        wrapped(label, (1 - left) * figure.get_figwidth() - LEGEND_LINE) for label in line_styles
    ]
    needed = sum(LINE * label.count("\n") + 0.19 for label in labels) + 0.7
    figure.set_figheight(max(figure.get_figheight(), needed))
    lines = [
        Line2D([], [], color=line_style.colour, linestyle=line_style.dashes)
        for line_style in line_styles.values()
    ]
    legend = figure.legend(
        lines,
        ["-"] * len(lines),
        loc="center left",
        bbox_to_anchor=(left, 0.5),
        fontsize=SMALL,
        frameon=False,
    )
    for text, label in zip(legend.get_texts(), labels):  # set late, or a leading _ would hide it
        text.set_text(label)


def histories(
    case: Case, entries: Sequence[MethodRuns], line_styles: Mapping[str, LineStyle]
) -> Figure:
    """Each method's run with the median error. A dot marks the final result."""
    figure = Figure(figsize=(12, 3.1))
    figure.subplots_adjust(left=0.06, right=0.79, bottom=0.15, top=0.88, wspace=0.33)
    by_time, by_iteration, loss = figure.subplots(1, 3)
    for entry in entries:
        record = entry.typical
        line_style = line_styles[entry.method]
        history = record.processor_history
        iterations, seconds, losses, errors = zip(*history) if history else [()] * 4
        plot_logs(
            by_time,
            [*seconds, record.processor_seconds],
            [*errors, record.scores["error"]],
            line_style,
            marker="o",
            markevery=slice(-1, None),
        )
        lone = {"marker": "o"} if len(iterations) < 10 else {}
        plot_logs(by_iteration, iterations, errors, line_style, **lone)
        plot_logs(loss, iterations, losses, line_style, **lone)
    if case.constant_error:
        for axes in (by_time, by_iteration):
            axes.axhline(np.log10(case.constant_error), color=GUIDE.colour, linestyle=GUIDE.dashes)
    label_decades(by_time, "CPU seconds", "error")
    label_decades(by_iteration, "iteration", "error")
    label_decades(loss, "iteration", "each method's own loss")
    shown = {entry.method: line_styles[entry.method] for entry in entries}
    add_legend(figure, shown | {"best constant tensor": GUIDE})
    figure.suptitle(shortened(case.title, 110), x=0.06, ha="left")
    return figure


def against_noise(
    problem: str, curves: Mapping[str, dict[float, float]], line_styles: Mapping[str, LineStyle]
) -> Figure:
    figure = Figure(figsize=(7.5, 3.3))
    figure.subplots_adjust(left=0.1, right=0.58, bottom=0.15, top=0.88)
    axes = figure.subplots()
    shown = {}
    for method, curve in list(curves.items())[:MOST_METHODS]:
        plot_logs(axes, list(curve), list(curve.values()), line_styles[method], marker="o")
        shown[f"{method}: rate\N{NO-BREAK SPACE}{rate(curve):z.2f}"] = line_styles[method]
    levels = np.array(sorted({level for curve in curves.values() for level in curve}))
    top = 2 * max(max(curve.values()) for curve in curves.values())
    plot_logs(axes, list(levels), list(top * np.sqrt(levels / levels[-1])), GUIDE)
    label_decades(axes, "relative noise", "error")
    add_legend(figure, shown | {"slope 1/2, the paper's bound": GUIDE})
    figure.suptitle(shortened(problem, 80), x=0.1, ha="left")
    return figure


def coverage_against_level(
    found: Sequence[Calibration], line_styles: Mapping[str, LineStyle]
) -> Figure:
    """A dot for each run, and a line through each method's means."""
    figure = Figure(figsize=(7.5, 3.6))
    figure.subplots_adjust(left=0.1, right=0.68, bottom=0.14, top=0.95)
    axes = figure.subplots()
    found = found[:MOST_METHODS]
    axes.plot([0.45, 1], [0.45, 1], color=GUIDE.colour, linestyle=GUIDE.dashes)
    for place, calibration in enumerate(found):
        style = line_styles[calibration.method]
        shift = 0.012 * (place - (len(found) - 1) / 2)
        for score, level in LEVELS.items():
            values = calibration.values(score)
            axes.plot([level + shift] * len(values), values, ".", color=style.colour, alpha=0.4)
        means = np.array([calibration.mean(score) for score in LEVELS], dtype=float)
        axes.plot(list(LEVELS.values()), means, color=style.colour, linestyle=style.dashes)
    axes.set(xlabel="nominal level", ylabel="share of the truth within", ylim=(0, 1.03))
    axes.set_xticks(list(LEVELS.values()))
    axes.grid(color="#e8e8e8")
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_formatter(PercentFormatter(1.0, decimals=0))
    add_legend(
        figure,
        {calibration.method: line_styles[calibration.method] for calibration in found}
        | {"as claimed": GUIDE},
    )
    return figure
