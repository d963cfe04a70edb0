"""The data files of Res2DInv: its standard arrays and its general array, with topography.

A file has a title, the unit spacing, the array's code, a few flags, the readings, and perhaps a
list of elevations. Its apparent resistivities are those of flat ground, so they are turned back
into resistances with the same factors.
"""

import logging
import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ...support.errors import InputError
from ...support.text import decoded
from ...tensors import Array
from ..tables.columns import require_size
from .quadrupoles import Quadrupoles, half_space_resistances, numbered
from .topography import Topography

GENERAL = 11
STANDARD = {
    1: lambda n: (0, 3, 1, 2),  # Wenner
    2: lambda n: (0, np.nan, 1, np.nan),  # pole-pole
    3: lambda n: (1, 0, n + 1, n + 2),  # dipole-dipole
    4: lambda n: (1, 0, 2, 3),  # Wenner beta
    5: lambda n: (0, 2, 1, 3),  # Wenner gamma
    6: lambda n: (0, np.nan, n, n + np.sign(n)),  # pole-dipole; a negative n reverses it
    7: lambda n: (0, 2 * n + 1, n, n + 1),  # Wenner-Schlumberger
}
"""By the array's code: the places of A, B, M and N in spacings, from its factor n."""
WITH_FACTOR = (3, 6, 7)
NOT_READ = {8: "an equatorial dipole-dipole", 12: "a cross-borehole", 13: "a cross-borehole"}
LISTED = {4: [0, 1, 2, 3], 3: [0, 2, 3], 2: [0, 2]}
"""Which of A, B, M and N a row of the general array has, by their number."""
SAME_PLACE = 0.02
"""Rounded coordinates of one electrode differ by less than this share of the unit spacing."""
_log = logging.getLogger("anisobench")


def _numbers_in(line: str) -> list[float] | None:
    """None for a line of text. A remark may follow the numbers."""
    numbers = []
    for word in re.split(r"[\s,;]+", line.strip(" \t,;")):
        try:
            numbers.append(float(word))
        except ValueError:
            break
    return numbers or None


def is_res2dinv(lines: Sequence[str]) -> bool:
    """After any title come the spacing, the array's code and three whole numbers, one to a line."""
    rows = [_numbers_in(line) for line in lines[1:30] if line.strip() and line[0] != ";"]
    flags = [row[0] for row in rows if row and len(row) == 1]
    if len(flags) < 5 or any(not row or len(row) > 1 for row in rows[:2]):
        return False
    if len(rows) > 2 and rows[2] is None:  # a heading, under which a flag tells what was measured
        del flags[2]
    is_standard = flags[1] in STANDARD and flags[2] > 0 and {*flags[3:5]} <= {0, 1}
    return flags[0] > 0 and (is_standard or flags[1] in (GENERAL, *NOT_READ))


class _Lines:
    """Those after the title, without blank ones and comments."""

    def __init__(self, path: Path) -> None:
        self.path = path
        lines = enumerate(decoded(path).split("\n")[1:], 2)
        self._lines = [(n, line) for n, line in lines if line.strip() and line[0] != ";"][::-1]
        self._number = 1

    def __len__(self) -> int:
        return len(self._lines)

    def fault(self, cause: str) -> InputError:
        return InputError(f"{self.path}, row {self._number}: {cause}")

    def _take(self, what: str) -> str:
        if not self._lines:
            raise InputError(f"{self.path}: it ends where {what} should follow")
        self._number, line = self._lines.pop()
        return line

    def text(self) -> str:
        """The next line in lower case if it is a heading, and else nothing."""
        is_heading = self._lines and _numbers_in(self._lines[-1][1]) is None
        return self._take("").strip().lower() if is_heading else ""

    def numbers(self, what: str, least: int = 1, places: int | None = None) -> list[float]:
        """Those after the first ``places`` may be gaps."""
        found = _numbers_in(line := self._take(what)) or []
        if len(found) < least or np.isinf(found).any() or np.isnan(found[:places]).any():
            raise self.fault(f"expected {what}, and found '{line.strip()[:60]}'")
        return found

    def whole(self, what: str, allowed: Sequence[int]) -> int:
        found = self.numbers(what)
        if len(found) > 1 or not found[0].is_integer() or int(found[0]) not in allowed:
            raise self.fault(f"expected {what}, and found {' '.join(f'{n:g}' for n in found[:9])}")
        return int(found[0])

    def skip(self, count: int, what: str) -> None:
        for _ in range(count):
            self._take(what)


@dataclass
class _Header:
    spacing: float
    array: int
    is_resistance: bool
    count: int
    location: int
    """In a standard array, 1 if x is the midpoint. In the general one, 2 if it follows slopes."""
    has_errors: bool = False
    has_sloping_factors: bool = False


def _header(lines: _Lines) -> _Header:
    spacing = lines.numbers("the unit spacing")[0]
    array = lines.whole("the code of an array", range(1, 14))
    if array not in (GENERAL, *STANDARD):
        kind = NOT_READ.get(array, f"the type {array} of")
        raise lines.fault(f"{kind} array is not read. Export the general array, which is type 11")
    if array == GENERAL:
        lines.whole("the code of the sub-array", range(100))
    is_resistance = False
    if lines.text() or array == GENERAL:
        is_resistance = bool(lines.whole("0 for apparent resistivities, or 1", (0, 1)))
    count = lines.whole("the number of readings", range(1, 10**9))
    location = lines.whole("the type of the x-locations", (0, 1, 2))
    if lines.whole("the flag for induced polarisation", range(100)):
        lines.skip(3, "the description of the induced polarisation")
    header = _Header(spacing, array, is_resistance, count, location)
    while heading := lines.text():
        if heading.startswith("error estimate"):
            lines.text()
            header.has_errors = lines.whole("0, for errors in the data's unit", (0,)) == 0
        elif "geometric factor" in heading:
            header.has_sloping_factors = lines.whole("the type 0 or 1 of factor", (0, 1)) == 1
        else:
            raise lines.fault(f"'{heading[:60]}' is not read. Export the file without that")
    require_size(lines.path, count, 10)
    return header


def _value_and_error(lines: _Lines, rest: list[float], header: _Header) -> list[float]:
    if len(rest) < 1 + header.has_errors:
        raise lines.fault("the reading lacks its value" + ", or its error" * header.has_errors)
    return [rest[0], rest[1] if header.has_errors else np.nan]


def _standard_rows(lines: _Lines, header: _Header) -> tuple[Array, Array]:
    """The places ``(readings, 4, 2)``, and the values with their errors."""
    lead = 3 if header.array in WITH_FACTOR else 2
    rows = []
    for number in range(1, header.count + 1):
        row = lines.numbers(f"reading {number} of {header.count}", lead + 1, lead)
        factor = row[2] if lead == 3 else 1.0
        if row[1] <= 0 or factor == 0 or (factor < 0 and header.array != 6):
            raise lines.fault("the spacing and the factor n must be positive")
        rows.append([*row[:2], factor, *_value_and_error(lines, row[lead:], header)])
    x, spacing, factor, *values = np.transpose(rows)
    offsets = np.stack(np.broadcast_arrays(*STANDARD[header.array](factor), x)[:4]) * spacing
    ends = np.nanmin(offsets, axis=0), np.nanmax(offsets, axis=0)
    along = (x + offsets - (np.mean(ends, axis=0) if header.location == 1 else ends[0])).T
    return np.stack([along, 0 * along], axis=2), np.array(values)


def _general_rows(lines: _Lines, header: _Header) -> tuple[Array, Array]:
    """As `_standard_rows`."""
    places = []
    values = []
    for number in range(1, header.count + 1):
        used, *row = lines.numbers(f"reading {number} of {header.count}", 6, 1)
        if used not in LISTED or len(row) < 2 * used or np.isnan(row[: 2 * int(used)]).any():
            raise lines.fault("a reading starts with 2, 3 or 4, and the places of those electrodes")
        listed = LISTED[int(used)]
        places.append(np.full((4, 2), np.nan))
        places[-1][listed] = np.reshape(row[: 2 * len(listed)], (-1, 2))
        values.append(_value_and_error(lines, row[2 * len(listed) :], header))
    return np.array(places), np.transpose(values)


def _topography(lines: _Lines) -> tuple[Topography, bool, int] | None:
    """With whether its distances were along the ground, and the first electrode's point, or 0."""
    lines.text()
    flag = lines and lines.whole("the flag for topography; are there more readings?", (0, 1, 2))
    if not flag:
        return None
    count = lines.whole("the number of points of the topography", range(1, 10**7))
    points = [lines.numbers("a distance and an elevation", 2)[:2] for _ in range(count)]
    first = lines.whole("the point of the first electrode", range(count + 1)) if lines else 0
    return Topography.of(str(lines.path), np.array(points), flag == 2), flag == 2, first


def _on_the_ground(lines: _Lines, header: _Header, electrodes: Array) -> Array:
    """``(electrodes, 2)``: their horizontal places and elevations."""
    is_along_ground = header.array != GENERAL or header.location == 2
    distances = electrodes[:, 0]
    if (listed := _topography(lines)) is None:
        if not is_along_ground:
            return electrodes
        return Topography.of(str(lines.path), electrodes, True).at_distance(distances)
    ground, is_listed_along_ground, first = listed
    if electrodes[:, 1].any():
        raise InputError(
            f"{lines.path}: it gives elevations with the readings, and in a list too. Keep one"
        )
    if not is_along_ground:
        return ground.above(distances)
    if first and not is_listed_along_ground:
        distances = distances - distances.min() + ground.along[first - 1]
    return ground.at_distance(distances)


def read_res2dinv(path: Path, missing: Sequence[float]) -> Quadrupoles:
    lines = _Lines(path)
    header = _header(lines)
    read_rows = _general_rows if header.array == GENERAL else _standard_rows
    places, (value, error) = read_rows(lines, header)
    value = np.where(np.isin(value, missing), np.nan, value)
    electrodes, numbers = numbered(places, SAME_PLACE * header.spacing)
    factors = 1.0
    if not header.is_resistance:
        if len(np.unique(electrodes[:, 0])) < len(electrodes):
            raise InputError(
                f"{path}: some electrodes lie below others, where apparent resistivities depend on "
                "the program that made them. Export resistances"
            )
        factors = half_space_resistances(places * [1, header.has_sloping_factors])
    x, z = _on_the_ground(lines, header, electrodes).T
    while lines:
        if lines.text() or any(lines.numbers("the closing flags")):
            _log.warning(
                "%s: its closing sections, such as fixed regions or water, are not read", path
            )
            break
    electrodes = np.stack([x, 0 * x, z], axis=1)
    return Quadrupoles(electrodes, numbers, value * factors, np.abs(error * factors), axes=2)
