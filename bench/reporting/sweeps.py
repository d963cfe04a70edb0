"""Grids over options and parameters, as tables with one axis across and the others down."""

import re
from collections import defaultdict
from collections.abc import Iterable, Sequence

from ...problems.registry import split_parameters
from ..published import published_error
from ..results import natural
from .summary import Contest, Entry, percent
from .table import Cell, Number, Row, Table


def _coordinates(contest: Contest, entry: Entry) -> tuple[str, str, dict[str, str]]:
    problem, parameters = split_parameters(contest.problem)
    match = re.fullmatch(r"(.*)\[(\w+=.*)\]", entry.method)
    method, options = split_parameters(f"{match[1]}:{match[2]}") if match else (entry.method, {})
    return problem, method, parameters | options | {"noise": percent(contest.noise)}


def _cell(entry: Entry | None) -> Cell:
    if entry is None or not entry.finished:
        return "" if entry is None else entry.records[0].status
    paper = published_error(entry.records[0].identity)
    return Number(entry.error, f"{entry.error:.2e}" + (f" ({paper:.2e})" if paper else ""))


def _values(points: Iterable[tuple[str, ...]], axes: list[int]) -> list[tuple[str, ...]]:
    found = {tuple(point[axis] for axis in axes) for point in points}
    return sorted(found, key=lambda values: natural(" ".join(values)))


def sweeps(contests: Sequence[Contest]) -> list[Table]:
    families: dict[tuple[str, str, tuple[str, ...]], dict[tuple[str, ...], Entry]] = defaultdict(
        dict
    )
    for contest in contests:
        for entry in contest.entries:
            problem, method, where = _coordinates(contest, entry)
            families[problem, method, tuple(where)][tuple(where.values())] = entry
    tables = []
    for (problem, method, axes), entries in families.items():
        varying = [i for i in range(len(axes)) if len({point[i] for point in entries}) > 1]
        if not set(varying) - {len(axes) - 1}:
            continue
        *down, across = varying if len(varying) > 1 else (*varying, len(axes) - 1)
        by_place = {tuple(point[i] for i in (*down, across)): e for point, e in entries.items()}
        columns = _values(entries, [across])
        rows = [
            Row([*row, *(_cell(by_place.get(row + column)) for column in columns)])
            for row in _values(entries, down)
        ]
        header = [*(axes[i] for i in down), *(f"{axes[across]} {value}" for (value,) in columns)]
        title = f"{method} on {problem}: {' and '.join(axes[i] for i in varying)}"
        caption = "Median error, with the paper's figure in brackets where it has one."
        tables.append(Table(f"sweep-{len(tables) + 1}", title, caption, header, rows, shaded=True))
    return tables
