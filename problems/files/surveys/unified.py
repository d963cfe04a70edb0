"""The unified data format of pyGIMLi and BERT: electrodes, then four-electrode readings."""

import re
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from ...support.errors import InputError
from ...support.text import decoded
from ...tensors import Array
from ..tables.columns import Sheet
from ..tables.numbers import sheet_from_rows
from .quadrupoles import Quadrupoles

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
_UNITS = {"": 1, "ohm": 1, "ohmm": 1, "m": 1, "v": 1, "a": 1, "%": 1e-2, "cm": 1e-2}
_UNITS |= {"mv": 1e-3, "ma": 1e-3, "mm": 1e-3}


def is_unified(lines: Sequence[str]) -> bool:
    """It starts with a count alone on its line, and has rows of coordinates after that."""
    rows = [cells for line in lines if (cells := line.partition("#")[0].split())]
    return len(rows) > 2 and len(rows[0]) == 1 and rows[0][0].isdecimal() and len(rows[1]) <= 4


def _token(word: str, known: dict[str, str]) -> tuple[str | None, str]:
    """The column that a word of the header means, and its unit."""
    found = re.fullmatch(r"(u/i|[^/\[(]*)[/\[(]?(.*?)[\])]?", word)
    assert found is not None
    return known.get(found[1]), found[2]


def _block(
    path: Path, lines: Iterator[tuple[int, str]], what: str, known: dict[str, str], usual: str
) -> tuple[Sheet, dict[str, str]]:
    """A count, a comment that names the columns, and that many rows. Then each column's unit."""
    count = None
    comments = []
    rows = []
    for number, line in lines:
        content, _, comment = line.partition("#")
        if cells := content.split():
            if count is not None:
                rows.append((number, cells))
            elif len(cells) == 1 and cells[0].isdecimal() and len(cells[0]) < 10:
                count = int(cells[0])
            else:
                raise InputError(f"{path}, row {number}: expected the number of {what} here")
        elif not rows:
            comments.append(comment.lower().split())
        if len(rows) == count:
            break
    if not rows or len(rows) != count:
        raise InputError(f"{path}: it states {count or 'no'} {what}, and holds {len(rows)}")
    needed = {*usual.split()[:3:2]} - {"z"}
    headers = [w for w in comments if needed <= {_token(word, known)[0] for word in w}]
    fitting = [words for words in headers if len(words) == len(rows[0][1])]
    names = (fitting or headers or [usual.split()[: len(rows[0][1])]])[-1]
    for number, cells in rows:
        if len(cells) != len(names):
            raise InputError(f"{path}, row {number}: {len(cells)} values for {' '.join(names)}")
    tokens = [_token(word, known) for word in names]
    places = {name: place for place, (name, _) in reversed([*enumerate(tokens)]) if name}
    units = {name: tokens[place][1] for name, place in places.items()}
    for name in (name for name, unit in units.items() if unit not in _UNITS):
        raise InputError(f"{path}: the unit in '{names[places[name]]}' is not known")
    return sheet_from_rows(str(path), places, [], rows, units_row=False), units


def _values(
    rows: Sheet, units: dict[str, str], missing: Sequence[float]
) -> tuple[Array, Array, bool]:
    """Resistances or else apparent resistivities, their deviations, and which of the two."""
    given = {
        name: np.where(np.isin(column, missing), np.nan, column) * _UNITS[units[name]]
        for name, column in rows.columns.items()
        if np.nan_to_num(column).any()  # pyGIMLi writes zeros for what it does not have
    }
    one = np.ones(len(rows.rows))
    ways = [("r", "1"), ("u", "i"), ("rhoa", "k"), ("rhoa", "1")]
    found = [(top, bottom) for top, bottom in ways if top in given and bottom in (*given, "1")]
    if not found:
        raise InputError(f"{rows.source}: it needs a column r, or u and i, or rhoa")
    divisors = {
        name: np.where(given.get(name, one) == 0, np.nan, given.get(name, one)) for name in "1ik"
    }
    value = given[found[0][0]] / divisors[found[0][1]]
    is_apparent = found[0] == ways[-1]
    unit = units.get("err", "")
    error = given.get("err", np.nan * one)
    if unit in ("", "%"):
        return value, error * np.abs(value), is_apparent
    by = {"ohm": "1", "v": "i", "mv": "i", "ohmm": "1" if is_apparent else "k"}.get(unit)
    if by not in (*given, "1") or (is_apparent and unit != "ohmm"):
        raise InputError(f"{rows.source}: its errors are in '{unit}', which its values are not")
    return value, np.abs(error / divisors[by or "1"]), is_apparent


def read_unified(path: Path, missing: Sequence[float]) -> Quadrupoles:
    lines = enumerate(decoded(path).split("\n"), 1)
    listed, lengths = _block(path, lines, "electrodes", _COORDINATES, "x y z")
    rows, units = _block(path, lines, "readings", _READINGS, "a b m n rhoa err")
    for number, line in lines:  # only a count, that of the topography, may follow
        if len(cells := line.partition("#")[0].split()) > 1:
            raise InputError(
                f"{path}, row {number}: it holds more readings than the {len(rows.rows)} that it "
                "states"
            )
        if cells:
            break
    factors = [_UNITS[lengths.get(axis, "")] for axis in "xyz"]
    electrodes = listed.stacked("xyz", absent=0.0) * factors
    listed.refuse(np.isnan(electrodes).any(axis=1), "x", "a position is missing")
    value, deviation, is_apparent = _values(rows, units, missing)
    for name in "abmn":
        column = rows.columns.setdefault(name, np.zeros(len(rows.rows)))
        wrong = ~np.isin(column, np.arange(len(electrodes) + 1))
        rows.refuse(wrong, name, f"the electrodes are numbered from 1 to {len(electrodes)}")
    numbers = rows.stacked("abmn").astype(int) - 1  # electrode 0 lies at infinity
    faults = {"are marked invalid": rows.stacked(["valid"], absent=1.0)[:, 0] == 0}
    return Quadrupoles(
        electrodes, numbers, value, deviation, is_apparent, factors[0], len(lengths), faults
    )
