"""The figures of the study."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import NullFormatter, ScalarFormatter
from study_runs import GAUSSIAN, METHODS, REGIONS, SWEEPS, TIMED, Ratio, Runs

from anisobench.bench.reporting.figures.style import line_styles
from anisobench.bench.reporting.resampling import geometric_mean

RATIO_TICKS = (0.5, 1, 2, 4, 8)


def _ratio_axis(axes: Axes) -> None:
    axes.set_yscale("log")
    axes.set_yticks(RATIO_TICKS, [f"{tick:g}" for tick in RATIO_TICKS])
    axes.yaxis.set_minor_formatter(NullFormatter())
    axes.axhline(1, color="#777777", linewidth=0.8, zorder=0)


def _plot_ratios(axes: Axes, x: list[float], ratios: list[Ratio], **style: str) -> None:
    means = np.array([ratio.mean for ratio in ratios])
    reaches = np.abs(np.transpose([ratio.interval for ratio in ratios]) - means)
    axes.errorbar(x, means, reaches, elinewidth=0.6, markersize=4, **style)


def _styles(runs: Runs) -> dict[str, dict[str, str]]:
    styles = line_styles(runs.records)
    return {m: {"color": styles[m].colour, "marker": styles[m].marker, "label": m} for m in METHODS}


def _add_legend(figure: Figure, axes: Axes) -> None:
    figure.legend(
        *axes.get_legend_handles_labels(), loc="outside upper center", ncols=5, frameon=False
    )


def against_conditions(runs: Runs) -> Figure:
    figure = Figure(figsize=(8, 6.6), layout="constrained")
    panels = figure.subplots(len(REGIONS), len(SWEEPS), sharex="col", sharey=True)
    for row, (column, region) in zip(panels, REGIONS.items()):
        row[0].set_ylabel(f"{region}:\nerror over the oracle's")
        for axes, sweep in zip(row, SWEEPS):
            conditions = sweep.conditions.values()
            places = np.arange(len(conditions))
            for shift, (method, style) in enumerate(_styles(runs).items(), -2):
                ratios = [runs.ratio(method, "oracle", [each], column) for each in conditions]
                _plot_ratios(axes, list(places + 0.05 * shift), ratios, **style)
            axes.set_xticks(places, list(sweep.conditions))
            _ratio_axis(axes)
    for axes, sweep in zip(panels[-1], SWEEPS):
        axes.set_xlabel(sweep.quantity)
    _add_legend(figure, panels[0, 0])
    return figure


def against_time(runs: Runs) -> Figure:
    """Iterates are scored in the whole body only, so the two parts of it get the final errors."""
    figure = Figure(figsize=(8, 2.9), layout="constrained")
    whole, *parts = figure.subplots(1, len(REGIONS), sharex=True, sharey=True)
    for method, style in _styles(runs).items():
        spent = [runs.of(method, family, TIMED).cpu_seconds or 0 for family in GAUSSIAN]
        times = np.geomspace(1, max(spent), 80)  # until the last run has ended
        curve = [runs.over_oracle_after(method, seconds).mean for seconds in times]
        whole.plot(times, curve, markevery=[-1], markersize=4, **style)
        for axes, column in zip(parts, list(REGIONS)[1:]):
            ratio = runs.ratio(method, "oracle", [TIMED], column)
            _plot_ratios(axes, [geometric_mean(spent)], [ratio], **style)
    for axes, region in zip((whole, *parts), REGIONS.values()):
        axes.set(title=region, xlabel="CPU seconds", xscale="log")
        axes.set_xticks([1, 3, 10, 30, 100])
        axes.xaxis.set_major_formatter(ScalarFormatter())
        _ratio_axis(axes)
    whole.set_ylabel("error over the oracle's")
    _add_legend(figure, whole)
    return figure
