"""The unified data format of pyGIMLi and BERT: electrodes, then four-electrode readings."""

import re
from collections.abc import Iterator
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

_ALIASES = {
    "c1": "a",
    "c2": "b",
    "p1": "m",
    "p2": "n",
    "rho_a": "rhoa",
    "ra": "rhoa",
    "error": "err",
}
_UNITS = {"": 1, "ohm": 1, "ohmm": 1, "m": 1, "v": 1, "a": 1, "%": 1e-2, "cm": 1e-2}
_UNITS |= {"mv": 1e-3, "ma": 1e-3, "mm": 1e-3}
_USED = ("x", "y", "z", "a", "b", "m", "n", "r", "rhoa", "k", "u", "i", "err", "valid")
LINE_WIDTH = 0.15
"""Electrodes that spread across by less than this share of their length lie along a line."""


@dataclass(frozen=True)
class ElectrodeSurvey:
    readings: Readings
    """Resistances, which are the voltages of a unit current."""
    pairs: list[tuple[Well, ...]]
    """For each excitation: where the unit current enters, and where it leaves."""

    @property
    def is_line(self) -> bool:
        electrodes = self.readings.sensors
        spread = np.linalg.svd(electrodes - electrodes.mean(axis=0), compute_uv=False)
        return bool(spread[1] < LINE_WIDTH * spread[0])


def is_unified(path: Path) -> bool:
    """It starts with a count alone on its line, and has rows of coordinates after that."""
    with path.open("rb") as file:
        start = file.read(8192)
    text = start.decode(encoding_of(start), errors="replace").lstrip("\ufeff")
    rows = [cells for line in text.splitlines() if (cells := line.partition("#")[0].split())]
    return len(rows) > 2 and len(rows[0]) == 1 and rows[0][0].isdecimal() and len(rows[1]) <= 4


def _block(path: Path, lines: Iterator[tuple[int, str]], what: str, usual: list[str]) -> Sheet:
    """A count, a comment that names the columns, and that many rows."""
    count, names, rows = None, [], []
    for number, line in lines:
        content, _, comment = line.partition("#")
        words = [_ALIASES.get(word, word) for word in comment.lower().split()]
        if cells := content.split():
            if count is not None:
                rows.append((number, cells))
            elif len(cells) == 1 and cells[0].isdecimal():
                count = int(cells[0])
            else:
                raise InputError(f"{path}, row {number}: expected the number of {what} here")
        elif not rows and usual[0] in (word.partition("/")[0] for word in words):
            names = words
        if len(rows) == count:
            break
    if not rows or len(rows) != count:
        raise InputError(f"{path}: it states {count or 'no'} {what}, and holds {len(rows)}")
    names = names or usual[: len(rows[0][1])]
    for number, cells in rows:
        if len(cells) != len(names):
            raise InputError(f"{path}, row {number}: {len(cells)} values for {' '.join(names)}")
    split = [re.split(r"[/\[(]", name.rstrip("])") + "/")[:2] for name in names]
    places = {name: place for place, (name, _) in enumerate(split) if name in _USED}
    sheet = sheet_from_rows(str(path), places, [], rows, units_row=False)
    for name, place in places.items():
        if (unit := split[place][1]) not in _UNITS:
            raise InputError(f"{path}: the unit in '{names[place]}' is not known")
        sheet.columns[name] = sheet.columns[name] * _UNITS[unit]
    return sheet


def _resistances(rows: Sheet) -> Array:
    """pyGIMLi writes a column of zeros for what it does not have."""
    given = {name: column for name, column in rows.columns.items() if np.nan_to_num(column).any()}
    if "r" in given:
        return given["r"]
    for top, bottom in (("u", "i"), ("rhoa", "k")):
        if top in given and bottom in given:
            return given[top] / np.where(given[bottom] == 0, np.nan, given[bottom])
    raise InputError(
        f"{rows.source}: it needs a column r, or u and i, or rhoa together with the geometric "
        "factor k that was used for it"
    )


def read_unified(path: Path, dim: int | None = None) -> ElectrodeSurvey:
    """Without ``dim``, electrodes that lie in a plane of constant y or z are taken as 2D."""
    lines = enumerate(decoded(path).split("\n"), 1)
    listed = _block(path, lines, "electrodes", ["x", "y", "z"])
    rows = _block(path, lines, "readings", ["a", "b", "m", "n", "rhoa", "err"])
    electrodes = listed.stacked("xyz", absent=0.0)
    listed.refuse(np.isnan(electrodes).any(axis=1), "x", "a position is missing")
    flat = np.ptp(electrodes, axis=0) == 0
    if dim == 2 and not flat[1:].any():
        raise InputError(f"{path}: the electrodes are 3D, but the domain is 2D")
    if dim != 3 and flat[1:].any():
        electrodes = electrodes[:, [0, 1 if flat[2] else 2]]
    for name in "abmn":
        column = rows.columns.setdefault(name, np.zeros(len(rows.rows)))
        wrong = ~np.isin(column, np.arange(name in "am", len(electrodes) + 1))
        rows.refuse(wrong, name, f"the electrodes are numbered from 1 to {len(electrodes)}")
    value = _resistances(rows)
    kept = np.isfinite(value) & (rows.columns.get("valid", 1) != 0)
    if not kept.any():
        raise InputError(f"{path}: none of its readings is valid")
    a, b, m, n = rows.stacked("abmn")[kept].astype(int).T - 1  # electrode 0 lies at infinity
    order = {pair: k for k, pair in enumerate(dict.fromkeys(zip(a, b)))}
    deviation = (rows.columns.get("err", np.nan) * np.abs(value))[kept]
    readings = Readings(
        electrodes,
        m,
        np.array([order[pair] for pair in zip(a, b)]),
        np.full(len(m), POTENTIAL),
        n,
        value[kept],
        np.where(deviation > 0, deviation, np.nan),
    )
    pairs = [
        tuple(
            Well(tuple(electrodes[e].tolist()), rate, key=f"{path}, electrode {e + 1}")
            for e, rate in zip(pair, (1.0, -1.0))
            if e >= 0
        )
        for pair in order
    ]
    return ElectrodeSurvey(readings, pairs)
