"""The unified data format of pyGIMLi and BERT: electrodes, then four-electrode readings."""

import logging
import re
from collections.abc import Iterator, Sequence
from itertools import pairwise
from pathlib import Path

import numpy as np

from ...support.errors import InputError
from ...support.omissions import note_unused
from ...support.text import decoded
from ...tensors import Array
from ..tables.columns import Sheet
from ..tables.numbers import sheet_from_rows
from ..tables.units import required_size, size_of
from .quadrupoles import REMOTE, Quadrupoles, without_remote
from .repeats import contradicted, rounding_shares

_TOKENS = {
    "a": "a c1",
    "b": "b c2",
    "m": "m p1",
    "n": "n p2",
    "r": "r rho imp z u/i",
    "rhoa": "rhoa rho_a ra rs rhos",
    "u": "u v",
    "err": "err error std",
    **{name: name for name in ("i", "k", "valid")},
}
_READINGS = {token: name for name, tokens in _TOKENS.items() for token in tokens.split()}
_COORDINATES = {axis: axis for axis in "xyz"}
_KINDS = {"r": "resistance", "rhoa": "resistivity", "u": "voltage", "i": "current"}
_KINDS |= dict.fromkeys("xyzk", "length")
_DIVISORS = {"r": "1", "u": "i", "rhoa": "k"}
"""What each column is divided by to give a resistance."""


def _cells(text: str) -> list[str]:
    """Without the quotation marks and the empty cells that a spreadsheet adds."""
    return re.findall(r'[^\s;"]+', text.rstrip(' \t,;"'))


def _without_title(lines: Sequence[str]) -> list[str]:
    """With the text before the count left blank, if the names of the coordinates follow that."""
    for index, (line, following) in enumerate(pairwise(lines)):
        cells = _cells(line.partition("#")[0])
        if len(cells) == 1 and cells[0].isdecimal():
            names = _cells(following.partition("#")[2].lower())
            if names and all(_token(name, _COORDINATES)[0] for name in names):
                return [*[""] * index, *lines[index:]]
            break
    return list(lines)


def is_unified(lines: Sequence[str]) -> bool:
    """It starts with a count alone on its line, and has rows of coordinates after that."""
    rows = [cells for line in _without_title(lines) if (cells := _cells(line.partition("#")[0]))]
    return len(rows) > 2 and len(rows[0]) == 1 and rows[0][0].isdecimal() and len(rows[1]) <= 4


def _token(word: str, known: dict[str, str]) -> tuple[str | None, str]:
    """The column that a word of the header means, and its unit."""
    found = re.fullmatch(r"(u/i|[^/\[(]*)[/\[(]?(.*?)[\])]?", word)
    assert found is not None
    return known.get(found[1]), found[2]


def _block(
    path: Path, lines: Iterator[tuple[int, str]], what: str, known: dict[str, str], usual: str
) -> Sheet:
    """A count, a comment that names the columns, and that many rows."""
    count = None
    comments = []
    rows = []
    for number, line in lines:
        content, _, comment = line.partition("#")
        if cells := _cells(content):
            if count is not None:
                rows.append((number, cells))
            elif len(cells) == 1 and cells[0].isdecimal() and len(cells[0]) < 10:
                count = int(cells[0])
            else:
                raise InputError(f"{path}, row {number}: expected the number of {what} here")
        elif not rows:
            comments.append(_cells(comment.lower()))
        if len(rows) == count:
            break
    if not rows or len(rows) != count:
        raise InputError(f"{path}: it states {count or 'no'} {what}, and holds {len(rows)}")
    needed = {"x", "a", "m"} & {*usual.split()}
    headers = [w for w in comments if needed <= {_token(word, known)[0] for word in w}]
    fitting = [words for words in headers if len(words) == len(rows[0][1])]
    names = (fitting or headers or [usual.split()[: len(rows[0][1])]])[-1]
    for number, cells in rows:
        if len(cells) != len(names):
            raise InputError(f"{path}, row {number}: {len(cells)} values for {' '.join(names)}")
    tokens = [_token(word, known) for word in names]
    places = {name: place for place, (name, _) in reversed([*enumerate(tokens)]) if name}
    note_unused(path, [word for place, word in enumerate(names) if place not in places.values()])
    named = {name: f"{name} ({unit})" for name, p in places.items() if (unit := tokens[p][1])}
    return sheet_from_rows(str(path), places, [], rows, is_bare=True, names=named)


def _size(sheet: Sheet, name: str) -> float:
    """That of a column's unit."""
    if name not in _KINDS or not (unit := sheet.unit(name)):
        return 1.0
    return required_size(sheet.source, sheet.names[name], unit, _KINDS[name])


def _deviations(rows: Sheet, given: dict[str, Array], value: Array, is_apparent: bool) -> Array:
    unit = rows.unit("err")
    error = given.get("err", np.nan * value)
    if unit in ("", "%"):
        return error * np.abs(value) * (0.01 if unit else 1)
    for name, divisor in ({"rhoa": "1"} if is_apparent else _DIVISORS).items():
        if (size := size_of(unit, _KINDS[name])) and divisor in given:
            return np.abs(size * error / given[divisor])
    raise InputError(f"{rows.source}: its errors are in '{unit}', which its values are not")


def _values(
    path: Path, rows: Sheet, missing: Sequence[float]
) -> tuple[Array, Array, bool, dict[str, Array]]:
    """Resistances or apparent resistivities, their deviations, which of the two, and faults."""
    written = {
        name: np.where(np.isin(column, [*missing, 0]), np.nan, column)
        for name, column in rows.columns.items()
        if np.nan_to_num(column).any()  # pyGIMLi writes zeros for what it does not have
    }
    given = {name: column * _size(rows, name) for name, column in written.items()}
    given["1"] = np.ones(len(rows.rows))
    ways = [way for way in _DIVISORS.items() if {*way} <= given.keys()]
    if is_apparent := not ways:
        if "rhoa" not in given:
            raise InputError(f"{path}: it needs a column r, or u and i, or rhoa")
        ways = [("rhoa", "1")]
    value, *repeats = (given[top] / given[bottom] for top, bottom in ways)
    faults = {"are marked invalid": rows.stacked(["valid"], absent=1.0)[:, 0] == 0}
    for way, repeat in zip(ways[1:], repeats):
        names = [name for name in (*way, *ways[0]) if name != "1"]
        rounding = rounding_shares(*(written[name] for name in names))
        faults |= contradicted(path, way[0], " and ".join(names[1:]), repeat / value, rounding)
    return value, _deviations(rows, given, value, is_apparent), is_apparent, faults


def _require_end(path: Path, lines: Iterator[tuple[int, str]], count: int) -> None:
    """Only a list of topography may follow, with its own count."""
    rest = [(number, cells) for number, line in lines if (cells := _cells(line.partition("#")[0]))]
    if rest and len(rest[0][1]) > 1:
        raise InputError(
            f"{path}, row {rest[0][0]}: it holds more readings than the {count} that it states"
        )
    if len(rest) > 1:
        logging.getLogger("anisobench").warning(
            "%s: the rows from %d on are not read. The electrodes alone give the topography",
            *(path, rest[0][0]),
        )


def read_unified(path: Path, missing: Sequence[float]) -> Quadrupoles:
    lines = enumerate(_without_title(decoded(path).split("\n")), 1)
    listed = _block(path, lines, "electrodes", _COORDINATES, "x y z")
    rows = _block(path, lines, "readings", _READINGS, "a b m n rhoa err")
    _require_end(path, lines, len(rows.rows))
    places = listed.stacked("xyz", absent=0.0)
    listed.refuse(np.isnan(places).any(axis=1), "x", "a position is missing")
    unit = _size(listed, next(filter(listed.unit, "xyz"), "x"))
    sizes = [_size(listed, axis) if listed.unit(axis) else unit for axis in "xyz"]
    value, deviation, is_apparent, faults = _values(path, rows, missing)
    for name in "abmn":
        column = rows.columns.setdefault(name, np.zeros(len(rows.rows)))
        wrong = ~np.isin(column, np.arange(len(places) + 1))
        rows.refuse(wrong, name, f"the electrodes are numbered from 1 to {len(places)}")
    places = without_remote(path, places)
    is_near = np.append(False, np.isfinite(places[:, 0]))  # electrode 0 lies at infinity
    numbers = np.where(is_near, np.cumsum(is_near) - 1, REMOTE)[rows.stacked("abmn").astype(int)]
    electrodes = places[is_near[1:]] * sizes
    axes = len(listed.columns)
    return Quadrupoles(electrodes, numbers, value, deviation, is_apparent, unit, axes, faults)
