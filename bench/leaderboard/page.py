"""The leaderboard: one page that ranks the entries among the built-in methods."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import groupby
from pathlib import Path

from jinja2 import Environment, FileSystemLoader, StrictUndefined

from ..published.baselines import Baseline, compared, entry_bundle
from ..published.declaration import Declaration
from ..reporting.cases import cases, extra_inputs_of
from ..reporting.ranking import SECTIONS, Standing, standings
from ..reporting.resampling import geometric_mean
from ..reporting.tables.formats import Cell, Number, inputs_text, number, ratio_cell
from .entry import LeaderboardEntry, published_records, published_suites

HEADER = (
    *("Score", "Log score", "L2 error", "CPU seconds", "Cases", "Failed", "Version"),
    *("Extra inputs", "Trained on", "Tuned on", "Settings tried"),
)


@dataclass(frozen=True)
class LeaderboardRow:
    """One method in one track."""

    rank: Cell
    method: str
    declared: Declaration | None
    """None for a built-in method."""
    cells: Sequence[Cell]


@dataclass(frozen=True)
class Board:
    suite: str
    track: str
    sections: list[tuple[str, list[LeaderboardRow]]]
    """Each has a heading, and methods that ran the same cases."""


def _line(standing: Standing, rank: int, declared: Declaration | None) -> LeaderboardRow:
    cells = [
        *(ratio_cell(standing.score(name), standing.interval(name)) for name in standing.errors),
        number(geometric_mean(standing.errors["error"]), "#.3g"),
        number(standing.median_seconds, ".1f"),
        Number(len(standing.entries), f"{len(standing.entries)} of {standing.track_size}"),
        number(standing.failed, "d"),
        number(standing.records[0].version, "d"),
        inputs_text(extra_inputs_of(standing.method, standing.cases)),
        declared.trained_on if declared else "",
        declared.tuned_on if declared else "development cases",
        number(declared.settings_tried, "d") if declared else "not stated",
    ]
    place = number(rank if standing.section == "ranked" else None, "d")
    return LeaderboardRow(place, standing.method, declared, cells)


def _boards(suite: str, by_file: Mapping[Path, LeaderboardEntry]) -> Iterator[Board]:
    entries = {file: entry for file, entry in by_file.items() if entry.declared.suite == suite}
    declared = {entry.name: entry.declared for entry in entries.values()}
    built_in = published_records(suite)
    baselines = [Baseline(entry.name, [entry_bundle(file)]) for file, entry in entries.items()]
    others = [shown.record for shown in compared(built_in, baselines).shown]
    for track, group in groupby(
        standings(cases([*built_in, *others])), lambda ranked: ranked.track
    ):
        sections = []
        for (section, _), same in groupby(group, lambda s: (s.section, [c.title for c in s.cases])):
            lines = [
                _line(ranked, i, declared.get(ranked.method)) for i, ranked in enumerate(same, 1)
            ]
            sections.append(
                (f"Not ranked: {SECTIONS[section]}" if SECTIONS[section] else "", lines)
            )
        yield Board(suite, track, sections)


def leaderboard(files: Sequence[Path]) -> str:
    """The page, as HTML that needs no other file. It raises if an entry is not valid."""
    entries = {file: LeaderboardEntry.verified(file) for file in files}
    boards = [board for suite in published_suites() for board in _boards(suite, entries)]
    environment = Environment(
        loader=FileSystemLoader(Path(__file__).parent),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    return environment.get_template("page.html").render(boards=boards, header=HEADER)
