"""The unified data format of pyGIMLi and BERT: electrodes, then four-electrode readings."""

import logging
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ...support.errors import InputError
from ...support.text import decoded, encoding_of
from ...survey.readings import POTENTIAL, Readings
from ...survey.setup import Well
from ...tensors import Array
from ..tables.columns import Sheet
from ..tables.numbers import sheet_from_rows

_log = logging.getLogger("anisobench")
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


@dataclass(frozen=True)
class ElectrodeSurvey:
    readings: Readings
    """Its sensors are the electrodes, in the file's order."""
    pairs: list[tuple[Well, ...]]
    """For each excitation: where its current enters, and where it leaves."""
    is_apparent: bool = False
    """Whether the values are apparent resistivities, and not the voltages of those currents."""
    unit: float = 1.0
    """By which the file's coordinates were multiplied to give metres."""
    axes: int = 3
    """How many coordinates the file gives."""


def is_unified(path: Path) -> bool:
    """It starts with a count alone on its line, and has rows of coordinates after that."""
    with path.open("rb") as file:
        start = file.read(8192)
    text = start.decode(encoding_of(start), errors="replace").lstrip("\ufeff")
    rows = [cells for line in text.splitlines() if (cells := line.partition("#")[0].split())]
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
            elif len(cells) == 1 and cells[0].isdecimal():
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


def read_unified(
    path: Path, dim: int | None = None, missing: Sequence[float] = (), is_metal: bool = False
) -> ElectrodeSurvey:
    """Without ``dim``, electrodes that lie in a plane of constant y or z are taken as 2D.

    ``is_metal``: whether the electrodes have a width, so that one with a current can be read.
    """
    lines = enumerate(decoded(path).split("\n"), 1)
    listed, lengths = _block(path, lines, "electrodes", _COORDINATES, "x y z")
    rows, units = _block(path, lines, "readings", _READINGS, "a b m n rhoa err")
    factors = [_UNITS[lengths.get(axis, "")] for axis in "xyz"]
    electrodes = listed.stacked("xyz", absent=0.0) * factors
    listed.refuse(np.isnan(electrodes).any(axis=1), "x", "a position is missing")
    flat = np.ptp(electrodes, axis=0) == 0
    if dim == 2 and not flat[1:].any():
        raise InputError(f"{path}: the electrodes are 3D, but the domain is 2D")
    if dim != 3 and flat[1:].any():
        is_level = flat[1:].all() and not electrodes[:, 1].any()
        electrodes = electrodes[:, [0, 1 if flat[2] and not is_level else 2]]
    value, deviation, is_apparent = _values(rows, units, missing)
    for name in "abmn":
        column = rows.columns.setdefault(name, np.zeros(len(rows.rows)))
        wrong = ~np.isin(column, np.arange(len(electrodes) + 1))
        rows.refuse(wrong, name, f"the electrodes are numbered from 1 to {len(electrodes)}")
    a, b, m, n = rows.stacked("abmn").astype(int).T - 1  # electrode 0 lies at infinity
    shared = ((a == m) | (a == n)) & (a >= 0) | ((b == m) | (b == n)) & (b >= 0)
    faults = {
        "are missing or zero": ~np.isfinite(value) | (value == 0),
        "are marked invalid": rows.columns.get("valid", 1 + 0 * a) == 0,
        "use one electrode twice": (a == b) | (m == n) | (shared & (not is_metal)),
    }
    kept = np.ones(len(a), bool)
    for cause, found in faults.items():
        if count := (found & kept).sum():
            _log.warning("%s: %d of %d readings %s, and are left out", path, count, len(a), cause)
        kept &= ~found
    if not kept.any():
        raise InputError(f"{path}: none of its readings is valid")
    value *= 1 if is_apparent else np.where((a < 0) != (m < 0), -1, 1)
    a, b, m, n = (
        part[kept]
        for one, other in ((a, b), (m, n))
        for part in (np.where(one < 0, other, one), np.where(one < 0, one, other))
    )
    order = {pair: k for k, pair in enumerate(dict.fromkeys(zip(a, b)))}
    numbers = np.array([order[pair] for pair in zip(a, b)])
    stated = np.where(deviation > 0, deviation, np.nan)[kept]
    readings = Readings(electrodes, m, numbers, np.full(len(m), POTENTIAL), n, value[kept], stated)
    pairs = [
        tuple(
            Well(tuple(electrodes[e].tolist()), rate, key=f"{path}, electrode {e + 1}")
            for e, rate in zip(pair, (1.0, -1.0))
            if e >= 0
        )
        for pair in order
    ]
    return ElectrodeSurvey(readings, pairs, is_apparent, factors[0], len(lengths))
