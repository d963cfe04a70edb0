"""Tables that are narrow enough for one column of a paper."""

from collections.abc import Sequence
from math import floor, log10

from ...problems.support.errors import InputError
from ..reporting.cases import FAILURE_RULE, Case, percent
from ..reporting.ranking import standings
from ..reporting.resampling import geometric_mean
from ..reporting.tables import rankings
from ..reporting.tables.formats import (
    Cell,
    Number,
    Row,
    Table,
    number,
    privilege_marks,
    ratio_cell,
    seconds_cell,
)
from .series import Point, by_noise, series

DIGITS = 3
"""The significant digits of a mean. Its deviation gets the same decimal places."""


def _mean_and_deviation(point: Point, is_best: bool) -> Number:
    size = max(abs(point.mean), point.deviation or 0)
    power = floor(log10(size)) if size else 0
    is_plain = -4 < power < 5
    decimals = max(DIGITS - 1 - power, 0) if is_plain else DIGITS - 1
    unit = 1.0 if is_plain else 10.0**power
    parts = [value for value in (point.mean, point.deviation) if value is not None]
    text = " \N{PLUS-MINUS SIGN} ".join(f"{value / unit:.{decimals}f}" for value in parts)
    if not is_plain:
        text = f"({text})e{power}" if len(parts) > 1 else f"{text}e{power}"
    return Number(point.mean, text + "\N{DAGGER}" * (not point.is_whole), is_best, point.deviation)


def noise_table(cases: Sequence[Case], columns: Sequence[str]) -> Table:
    """A row for each method, and a column for each quantity at each noise level."""
    all_series = [series(cases, column, by_noise) for column in columns]
    given = {method: inputs for one in all_series for method, inputs in one.given.items()}
    stars, footnotes = privilege_marks(given)
    header = ["Method"]
    cells: dict[str, list[Cell]] = {method: [method + stars[method]] for method in given}
    for one in all_series:
        for noise in one.axis:
            parts = [one.title] * (len(columns) > 1 or len(one.axis) == 1)
            header.append(", ".join(parts + [percent(noise)] * (len(one.axis) > 1)))
            points = {m: by_x[noise] for m, by_x in one.points.items() if noise in by_x}
            entrants = [m for m in points if one.records(m)[0].identity.base_method != "oracle"]
            best = min(entrants, key=lambda method: points[method].mean, default=None)
            is_contest = len(entrants) > 1 and one.column.startswith("error")
            for method, row in cells.items():
                point = points.get(method)
                row.append(
                    _mean_and_deviation(point, is_contest and method == best) if point else ""
                )
    if any("\N{DAGGER}" in str(cell) for row in cells.values() for cell in row[1:]):
        footnotes.append("\N{DAGGER} Some runs failed, or have no such value.")
    title = f"{', '.join(one.title for one in all_series)} by noise level"
    notes = list(dict.fromkeys(note for one in all_series for note in one.notes))
    shown = [cell for row in cells.values() for cell in row if isinstance(cell, Number)]
    if any(cell.deviation is not None for cell in shown):
        notes.insert(0, "Cells give the mean and the standard deviation over problems and seeds.")
    caption = " ".join([f"{title}.", *notes])
    rows = [Row(row) for row in cells.values()]
    return Table("noise", title, caption, header, rows, footnotes=footnotes)


def ranking_table(cases: Sequence[Case]) -> Table:
    """The main columns of the report's ranking."""
    ranked = standings(cases)
    if not ranked:
        raise InputError("there is nothing to rank: no case has results from two of these methods")
    given = {
        f"{standing.track} {standing.method}": {
            name for record in standing.records for name in record.given
        }
        for standing in ranked
    }
    stars, footnotes = privilege_marks(given)
    for standing in ranked:
        footnotes += [
            f"{standing.method} was trained on {r.trained_on}."
            for r in standing.records
            if r.trained_on
        ]
    rows = []
    headings: dict[str, str] = {}
    for standing in ranked:
        cells = [
            standing.method + stars[f"{standing.track} {standing.method}"],
            ratio_cell(standing.score(), standing.interval()),
            number(geometric_mean(standing.errors["error"]), "#.3g"),
            seconds_cell(standing.median_seconds, bool(standing.records[0].source)),
            number(standing.failed or None, "d"),
            rankings.tuning_cell(standing, ranked),
        ]
        section = (
            f"The {standing.track} track, {len(standing.entries)} of {standing.track_size} cases"
        )
        section += ", not ranked" * (standing.section != "ranked")
        heading = rankings.heading_of(standing, ranked)
        if headings.setdefault(section, heading) != heading:  # as many cases, but other ones
            section = heading
        rows.append(Row(cells, section=section))
    caption = (
        "A score is the geometric mean, over the cases, of the relative L2 error over the lowest "
        "of a ranked method. Errors are geometric means, and CPU seconds are medians."
    )
    if any(standing.interval() for standing in ranked):
        caption += " Brackets hold 95% intervals over the families of problems."
    if any(standing.records[0].source for standing in ranked):
        caption += " A tilde marks seconds that are scaled from another machine."
    if any(standing.failed for standing in ranked):
        caption += f" {FAILURE_RULE}"
    if any(record.settings_tried for standing in ranked for record in standing.records):
        caption += " Tried is the number of settings that a method declares to have tried."
    header = ("Method", "Score", "Error", "CPU (s)", "Failed", "Tried")
    footnotes = list(dict.fromkeys(footnotes))
    return Table("ranking", "Ranking", caption, header, rows, footnotes=footnotes).trimmed()
