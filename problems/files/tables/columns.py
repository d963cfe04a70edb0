"""Which columns a table may have, and what a header's names mean."""

import re
import unicodedata
import zipfile
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from difflib import get_close_matches
from pathlib import Path
from typing import Protocol

import numpy as np

from ...support.errors import InputError
from ...tensors import Array
from .units import require_one_unit

MAX_BYTES = 2_000_000_000
MAX_ROWS = 5_000_000
MAX_CELLS = 150_000_000
MAX_COLUMNS = 5000
MAX_EXCITATIONS = 1000

_KNOWN = re.compile(r"n?[xyz]|(std_)?a[123][123]|(dud[xyz]|[ufg])_[1-9]\d*")
LONGEST_NAME = 300
"""The rest of a name is ignored, since matching takes time as the square of its length."""
_UNIT = re.compile(r"\s*[\[(]([^\])]*)[\])]$")
_STEMS = ("dudx", "dudy", "dudz", "u", "f", "g")


@dataclass
class Sheet:
    """The known columns of a file, as numbers, with NaN for a gap."""

    source: str
    columns: dict[str, Array]
    rows: Array
    """Each row's number as the user's editor shows it."""
    ignored: list[str] = field(default_factory=list)
    labels: dict[str, list[str]] = field(default_factory=dict)
    """For a column of text: its distinct cells. The column holds their numbers in this list."""

    names: dict[str, str] = field(default_factory=dict)
    """What the file calls a column, where that differs, with any unit from a row of units."""

    def unit(self, column: str) -> str:
        return unit_of(self.names.get(column)) or ""

    def fault(self, index: int, column: str, cause: str) -> InputError:
        name = self.names.get(column, column)
        return InputError(f"{self.source}, row {self.rows[index]}, column {name}: {cause}")

    def refuse(self, where: Array, column: str, cause: str) -> None:
        for index in np.flatnonzero(where)[:1]:
            raise self.fault(int(index), column, cause)

    def stacked(self, names: Sequence[str], absent: float = np.nan) -> Array:
        filler = np.full(len(self.rows), absent)
        return np.stack([self.columns.get(name, filler) for name in names], axis=1)

    def positions(self) -> Array:
        names = "xyz" if np.isfinite(self.columns.get("z", np.nan)).any() else "xy"
        for name in names:
            self.refuse(np.isnan(self.columns[name]), name, "a position is missing")
        return self.stacked(names)


class Naming(Protocol):
    """A way to recognise a table's header, and to tell which of its columns are wanted."""

    @property
    def text_columns(self) -> Collection[str]: ...

    @property
    def found(self) -> Mapping[str, str]:
        """After `interpret`: the file's name for each wanted column, where that may differ."""
        ...

    def score(self, cells: Sequence[object]) -> int:
        """The higher, the more these cells look like the header; zero if they cannot be it."""
        ...

    def interpret(
        self, source: str | Path, header: Sequence[object]
    ) -> tuple[dict[str, int], list[str]]:
        """The place of each wanted column, and the other names."""
        ...


@dataclass(frozen=True)
class StandardNames:
    """The names of the measurement table. ``strict`` refuses those that look misspelt."""

    strict: bool = True
    text_columns: Collection[str] = ()
    found: Mapping[str, str] = field(default_factory=dict)

    def score(self, cells: Sequence[object]) -> int:
        return _header_score(cells)

    def interpret(
        self, source: str | Path, header: Sequence[object]
    ) -> tuple[dict[str, int], list[str]]:
        return _interpret(source, header, self.strict)


def normalised(name: object) -> str:
    text = unicodedata.normalize("NFKC", "" if name is None else str(name).strip()[:LONGEST_NAME])
    return text.replace("\u200b", "").strip(" \t\ufeff\"'").lower()


def unit_of(name: object) -> str | None:
    found = _UNIT.search(normalised(name))
    return found[1].strip() if found else None


def bare(name: object) -> str:
    """Without case, padding or a unit in brackets, and with ``_`` for a space before a number."""
    return re.sub(r"(?<=[a-z])\s+(?=\d+$)", "_", _UNIT.sub("", normalised(name)))


def _header_score(cells: Sequence[object]) -> int:
    """How many names are known; zero unless the cells could be a header."""
    names = [bare(cell) for cell in cells[:MAX_COLUMNS]]
    known = sum(_KNOWN.fullmatch(name) is not None for name in names)
    return known if known >= 3 or {"x", "y"} <= set(names) else 0


def _meant(name: str) -> str | None:
    """The known name that this one looks like a slip for."""
    squeezed = re.sub(r"[\W_]", "", name)
    if re.fullmatch(r"n?[xyz]|a[123][123]", squeezed):
        return squeezed
    if match := re.fullmatch(r"([xn])([123])", squeezed):
        return match[1].strip("x") + "xyz"[int(match[2]) - 1]
    stem = re.sub(r"\d+$", "", squeezed)
    number = re.sub(r"^.*\D", "", "_" + squeezed)
    if stem in ("ux", "uy", "uz"):
        stem = f"dud{stem[1]}"
    elif len(stem) >= 3:
        swapped = [known for known in _STEMS if sorted(known) == sorted(stem)]
        stem = next(iter(swapped or get_close_matches(stem, _STEMS, cutoff=0.74)), "")
    elif number and len(set(stem)) == 1:
        stem = stem[0]
    if re.fullmatch(r"[ufg]_[lio]", name):
        stem = name[0]
    return f"{stem}_{max(int(number[:9] or 1), 1)}" if stem in _STEMS else None


def _interpret(
    source: str | Path, header: Sequence[object], strict: bool
) -> tuple[dict[str, int], list[str]]:
    if len(header) > MAX_COLUMNS:
        raise InputError(f"{source}: more than {MAX_COLUMNS} columns")
    places: dict[str, int] = {}
    ignored = []
    for place, cell in enumerate(header):
        name = bare(cell)
        where = f"{source}, column {place + 1} ('{str(cell).strip()}')"
        if _KNOWN.fullmatch(name):
            if places.setdefault(name, place) != place:
                raise InputError(f"{where}: column {places[name] + 1} has the same name")
        elif strict and (meant := _meant(name)):
            raise InputError(
                f"{where}: did you mean '{meant}'? If it is no measurement, rename it to "
                f"something else, such as 'note_{place + 1}'"
            )
        elif name:
            ignored.append(str(cell).strip())
    require_one_unit(source, {name: unit_of(header[place]) for name, place in places.items()})
    for name in "xy":
        if name not in places:
            others = f"; not recognised: {', '.join(ignored[:10])}" if ignored else ""
            raise InputError(f"{source}: there is no column '{name}'{others}")
    return places, ignored


def require_unpacked_size(path: Path) -> None:
    with zipfile.ZipFile(path) as archive:
        if sum(member.file_size for member in archive.infolist()) > MAX_BYTES:
            raise InputError(f"{path}: unpacks to more than the limit of {MAX_BYTES:,} bytes")


def require_size(source: str | Path, rows: int, columns: int) -> None:
    if rows > MAX_ROWS or rows * columns > MAX_CELLS:
        raise InputError(f"{source}: over the limit of {MAX_ROWS:,} rows or {MAX_CELLS:,} cells")
