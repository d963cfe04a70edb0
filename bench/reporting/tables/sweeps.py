"""Grids over options and parameters, as tables with one axis across and the others down."""

import re
from collections import defaultdict
from collections.abc import Iterable, Sequence

from ....problems.registry import split_parameters
from ...store.rows import natural
from ...store.selection import split_label
from ..cases import Case, MethodRuns, percent
from ..published import published_error
from .formats import Cell, Number, Row, Table

Point = tuple[str, ...]
Result = tuple[Case, MethodRuns]
Family = dict[Point, Result]


def _coordinates(case: Case, entry: MethodRuns) -> tuple[str, str, dict[str, str]]:
    problem, parameters = split_parameters(case.problem)
    method, options = split_label(entry.method)
    return problem, method, parameters | options | {"noise": percent(case.noise)}


def _cell(entry: MethodRuns) -> Cell:
    if not entry.finished:
        return entry.records[0].status
    paper = published_error(entry.records[0].identity)
    return Number(entry.error, f"{entry.error:.2e}" + (f" ({paper:.2e})" if paper else ""))


def _row(place: Point, results: Sequence[Result | None]) -> Row:
    cells = [_cell(result[1]) if result else "" for result in results]
    held = [(c.problem, entry.method, percent(c.noise)) for c, entry in filter(None, results)]
    problems, methods, levels = ("\n".join(dict.fromkeys(values)) for values in zip(*held))
    return Row([*place, *cells], problems, methods, levels)


def _values(points: Iterable[Point], axes: list[int]) -> list[Point]:
    found = {tuple(point[axis] for axis in axes) for point in points}
    return sorted(found, key=lambda values: natural(" ".join(values)))


def _by_width_and_depth(axes: Point, entries: Family) -> tuple[Point, Family]:
    """Layers like 4x8 become two axes, where both numbers vary."""
    for i, axis in enumerate(axes):
        shapes = [match for point in entries if (match := re.fullmatch(r"(\d+)x(\d+)", point[i]))]
        both_vary = all(len({shape[part] for shape in shapes}) > 1 for part in (1, 2))
        if len(shapes) == len(entries) and both_vary:
            split = {
                (*point[:i], shape[2], shape[1], *point[i + 1 :]): result
                for shape, (point, result) in zip(shapes, entries.items())
            }
            return (*axes[:i], f"{axis} width", "count", *axes[i + 1 :]), split
    return axes, entries


def sweeps(cases: Sequence[Case]) -> list[Table]:
    families: dict[tuple[str, str, Point], Family] = defaultdict(dict)
    for case in cases:
        for entry in case.entries:
            problem, method, where = _coordinates(case, entry)
            families[problem, method, tuple(where)][tuple(where.values())] = case, entry
    tables = []
    for (problem, method, names), family in families.items():
        axes, entries = _by_width_and_depth(names, family)
        varying = [i for i in range(len(axes)) if len({point[i] for point in entries}) > 1]
        # Random instances have no order, and the table of errors lists them already.
        if not {axes[i] for i in varying} - {"noise", "instance"}:
            continue
        *down, across = varying if len(varying) > 1 else (*varying, len(axes) - 1)
        by_place = {tuple(point[i] for i in (*down, across)): e for point, e in entries.items()}
        columns = _values(entries, [across])
        rows = [
            _row(row, [by_place.get(row + column) for column in columns])
            for row in _values(entries, down)
        ]
        header = [*(axes[i] for i in down), *(f"{axes[across]} {value}" for (value,) in columns)]
        title = f"{method} on {problem}: {' and '.join(axes[i] for i in varying)}"
        caption = "Median error, with the paper's figure in brackets where it has one."
        tables.append(Table(f"sweep-{len(tables) + 1}", title, caption, header, rows, shaded=True))
    return tables
