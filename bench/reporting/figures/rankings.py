"""One track's ranking: scores with intervals, a performance profile, and error against time."""

from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, PercentFormatter

from ..ranking import Standing
from .curves import add_legend, label_decades, plot_logs
from .style import LineStyle

MOST_RANKED = 10
_ASIDES = {"ranked": "", "partial": " (skips some)", "given": " (extra inputs)"}


def _in_doublings(axis: Axis) -> None:
    """The axis holds logarithms to the base 2."""
    axis.set_major_locator(MaxNLocator(6, integer=True, min_n_ticks=1))
    axis.set_major_formatter(lambda power, _: f"{2**power:.4g}")


def overview(standings: Sequence[Standing], line_styles: Mapping[str, LineStyle]) -> Figure:
    """Beyond `MOST_RANKED` methods, your own go before others' records."""
    kept = sorted(standings, key=lambda standing: standing.entries[0][1].is_borrowed)[:MOST_RANKED]
    shown = [standing for standing in standings if any(standing is other for other in kept)]
    figure = Figure(figsize=(12, 3.3))
    figure.subplots_adjust(left=0.02, right=0.8, bottom=0.15, top=0.84, wspace=0.3)
    scores, profile, by_time = figure.subplots(1, 3)
    end = max(np.log2(standing.ratios["error"]).max() for standing in shown) + 0.3
    start = min(np.log2(standing.ratios["error"]).min() for standing in shown)
    for place, standing in enumerate(shown):
        style = line_styles[standing.method]
        colour = style.colour
        fill = "full" if standing.section == "ranked" else "none"
        if interval := standing.interval():
            scores.plot(np.log2(interval), [place] * 2, color=colour, linestyle=style.dashes)
        scores.plot(np.log2(standing.score()), place, "o", color=colour, fillstyle=fill)
        steps = np.log2(np.sort(standing.ratios["error"]))
        shares = np.append(np.arange(len(steps) + 1), len(steps)) / standing.track_size
        profile.step([start, *steps, end], shares, where="post", color=colour, ls=style.dashes)
        if pairs := [
            (s, ratio) for s, ratio in zip(standing.seconds, standing.ratios["error"]) if s
        ]:
            seconds, ratios = map(list, zip(*pairs))
            plot_logs(by_time, seconds, ratios, LineStyle(colour, "none"), marker="o", alpha=0.4)
            centre = np.log10(
                [standing.median_seconds or min(seconds), standing.score()]
            )  # as in the table
            by_time.plot(*centre, "o", color=colour, markersize=11, fillstyle=fill, mew=2)
    scores.set(yticks=[], ylim=(len(shown) - 0.4, -0.6), xlabel="score, with its 95% interval")
    scores.spines["left"].set_visible(False)
    profile.set(xlabel="error over the best", ylabel="cases within that factor", ylim=(0, 1.03))
    profile.yaxis.set_major_formatter(PercentFormatter(1.0, decimals=0))
    for axes in (scores, profile):
        _in_doublings(axes.xaxis)
        axes.grid(color="#e8e8e8")
    label_decades(by_time, "CPU seconds", "error over the best")
    for axes, title in zip(figure.axes, ("Ranking", "Performance profile", "Error against time")):
        axes.set_title(title, fontsize=9)
    add_legend(
        figure,
        {
            standing.method + _ASIDES[standing.section]: line_styles[standing.method]
            for standing in shown
        },
    )
    figure.suptitle(f"The {shown[0].track} track, by the L2 error", x=0.02, ha="left")
    return figure
