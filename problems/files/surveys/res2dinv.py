"""The data files of Res2DInv: its standard arrays and its general array, with topography.

A file has a title, the unit spacing, the array's code, a few flags, the readings, and perhaps a
list of elevations. Its apparent resistivities are those of flat ground, so they are turned back
into resistances with the same factors.
"""

import logging
import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from ...support.errors import InputError
from ...support.omissions import note_unused
from ...tensors import Array
from ..tables.columns import require_size
from .lines import Lines, content, numerals
from .quadrupoles import Quadrupoles, half_space_resistances, is_remote, numbered, without_remote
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
FAR = {"c2": 1, "p2": 3}
"""The electrodes that may be remote, and their columns among A, B, M and N."""
LISTED = {"4": [0, 1, 2, 3], "3": [0, 2, 3], "2": [0, 2]}
"""Which of A, B, M and N a row of the general array has, by their number."""
SAME_PLACE = 0.02
"""Rounded coordinates of one electrode differ by less than this share of the unit spacing."""
_log = logging.getLogger("anisobench")


def is_res2dinv(lines: Sequence[str]) -> bool:
    """After any title come the spacing, the array's code and three whole numbers, one to a line."""
    rows = [numerals(line) for _, line in content(lines)[:30]]
    if len(rows) < 5 or any(len(row) != 1 for row in rows[:2]):
        return False
    words = [row[0].replace(",", ".") for row in rows[1:] if len(row) == 1]
    flags = [float(word) for word in words if re.fullmatch(r"\d+(\.0*)?", word)]
    if len(flags) < 4:
        return False
    has_heading = not rows[2]
    is_standard = flags[0] in STANDARD and (has_heading or {*flags[2:4]} <= {0, 1})
    return is_standard or flags[0] in (GENERAL, *NOT_READ)


@dataclass
class _Header:
    spacing: float
    array: int
    is_resistance: bool = False
    count: int = 0
    location: int = 0
    """In a standard array, 1 if x is the midpoint. In the general one, 2 if it follows slopes."""
    has_errors: bool = False
    has_sloping_factors: bool = False
    polarisation: int = 0
    """1 for one value with each reading, and more for a decay curve."""
    far: dict[int, list[float]] = field(default_factory=dict)
    """The stated x, y and z of far electrodes, by their column among A, B, M and N."""
    has_exact_factors: bool = False
    """Whether the apparent resistivities allow for those places."""

    @property
    def values(self) -> int:
        """How many numbers of a reading are its value and its error."""
        return 1 + self.has_errors

    @property
    def spare(self) -> float:
        """How many numbers of induced polarisation may follow those."""
        if self.polarisation > 1:
            return np.inf
        return self.values if self.polarisation else 0


def _read_far_electrodes(lines: Lines, header: _Header) -> None:
    while (heading := lines.text())[:2] in FAR:
        header.far[FAR[heading[:2]]] = lines.numbers("the x, y and z of a remote electrode", 3)
    if "geometric factor" not in heading:
        raise lines.fault("expected C2, P2, or whether the exact geometric factor is used")
    header.has_exact_factors = heading.startswith("exact")


def _header(lines: Lines) -> _Header:
    (spacing,) = lines.numbers("the unit spacing", 1)
    if spacing <= 0:
        raise lines.fault("the unit spacing must be positive")
    array = lines.whole("the code of an array", range(1, 14))
    if array not in (GENERAL, *STANDARD):
        kind = NOT_READ.get(array, f"the type {array} of")
        raise lines.fault(f"{kind} array is not read. Export the general array, which is type 11")
    header = _Header(spacing, array)
    measured = "0 for apparent resistivities, or 1"
    if array == GENERAL:
        lines.whole("the code of the sub-array", range(100))
        if numerals(lines.peek()):  # the flag has lost its heading
            header.is_resistance = bool(lines.whole(measured, (0, 1)))
    while heading := lines.text():
        if heading.startswith("remote electrode"):
            _read_far_electrodes(lines, header)
        else:
            header.is_resistance = bool(lines.whole(f"{measured}, under '{heading[:60]}'", (0, 1)))
    header.count = lines.whole("the number of readings", range(1, 10**9))
    header.location = lines.whole("the type of the x-locations", (0, 1, 2))
    header.polarisation = lines.whole("the flag for induced polarisation", range(100))
    if header.polarisation:
        note_unused(lines.path, ["of induced polarisation"])
        for _ in range(3):
            lines.take("the description of the induced polarisation")
    while heading := lines.text():
        if heading.startswith("error estimate"):
            lines.text()
            lines.whole("0, for errors in the data's unit", (0,))
            header.has_errors = True
        elif "geometric factor" in heading:
            header.has_sloping_factors = lines.whole("the type 0 or 1 of factor", (0, 1)) == 1
        else:
            raise lines.fault(f"'{heading[:60]}' is not read. Export the file without that")
    require_size(lines.path, header.count, 10)
    return header


def _reading(lines: Lines, header: _Header, number: int, lead: int) -> list[float]:
    """The ``lead`` numbers that place it, and then its value and its error."""
    what = f"reading {number} of {header.count}"
    row = lines.numbers(what, lead + header.values, header.values, header.spare)
    return row if header.has_errors else [*row, np.nan]


def _standard_rows(lines: Lines, header: _Header) -> tuple[Array, Array]:
    """The places ``(readings, 4, 2)``, and the values with their errors."""
    lead = 3 if header.array in WITH_FACTOR else 2
    rows = []
    for number in range(1, header.count + 1):
        row = _reading(lines, header, number, lead)
        factor = row[2] if lead == 3 else 1.0
        if row[1] <= 0 or factor == 0 or (factor < 0 and header.array != 6):
            raise lines.fault("the spacing and the factor n must be positive")
        rows.append([*row[:2], factor, *row[lead:]])
    x, spacing, factor, *values = np.transpose(rows)
    offsets = np.stack(np.broadcast_arrays(*STANDARD[header.array](factor), x)[:4]) * spacing
    ends = np.nanmin(offsets, axis=0), np.nanmax(offsets, axis=0)
    along = (x + offsets - (np.mean(ends, axis=0) if header.location == 1 else ends[0])).T
    return np.stack([along, 0 * along], axis=2), np.array(values)


def _general_rows(lines: Lines, header: _Header) -> tuple[Array, Array]:
    """As `_standard_rows`."""
    places = np.full((header.count, 4, 2), np.nan)
    values = []
    for number in range(1, header.count + 1):
        listed = LISTED.get(lines.peek().lstrip(' \t"')[:1], LISTED["4"])
        used, *row, value, error = _reading(lines, header, number, 1 + 2 * len(listed))
        if used != len(listed):
            raise lines.fault("a reading starts with 2, 3 or 4, and the places of those electrodes")
        places[number - 1, listed] = np.reshape(row, (-1, 2))
        values.append([value, error])
    return without_remote(lines.path, places), np.transpose(values)


def _topography(lines: Lines, readings: int) -> tuple[Topography, bool, int] | None:
    """With whether its distances were along the ground, and the first electrode's point, or 0."""
    lines.text()
    what = f"the flag for topography after reading {readings}, which it states as the last"
    flag = lines.whole(what, (0, 1, 2)) if lines else 0
    if not flag:
        return None
    count = lines.whole("the number of points of the topography", range(1, 10**7))
    points = np.array([lines.numbers("a distance and an elevation", 2) for _ in range(count)])
    first = lines.whole("the point of the first electrode", range(count + 1)) if lines else 0
    is_near = ~is_remote(points)
    ground = Topography.of(str(lines.path), points[is_near], flag == 2)
    return ground, flag == 2, int(is_near[:first].sum())


def _on_the_ground(lines: Lines, header: _Header, electrodes: Array) -> Array:
    """``(electrodes, 2)``: their horizontal places and elevations."""
    is_along_ground = header.array != GENERAL or header.location == 2
    distances = electrodes[:, 0]
    if (listed := _topography(lines, header.count)) is None:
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
    places = ground.at_distance(distances)
    if header.array == GENERAL and is_listed_along_ground and np.ptp(places[:, 1]):
        _log.warning(
            "%s: by its flags, x follows the ground, so its %.4g m are %.4g m on the map. ResIPy "
            "writes these flags for a horizontal x. For its files, change both from 2 to 1",
            *(lines.path, np.ptp(distances), np.ptp(places[:, 0])),
        )
    return places


def _to_infinity(path: Path, header: _Header, places: Array) -> Array:
    """The factors that move the far electrodes to infinity, at the same apparent resistivities.

    A profile has no electrode beside its line, and a map that reached them would be too coarse.
    """
    stated = np.insert(places, 1, 0, axis=2)
    for column, (x, y, _) in header.far.items():
        is_far = np.isnan(places[:, column, 0])
        stated[is_far, column] = x, y, 0
    factors = half_space_resistances(places) / half_space_resistances(stated)
    _log.warning(
        "%s: its remote electrodes are moved to infinity, at the same apparent resistivities. That "
        "changes the resistances by up to %.0f%%",
        *(path, 100 * np.abs(factors - 1).max()),
    )
    is_allowed_for = header.has_exact_factors and not header.is_resistance
    return np.ones(len(places)) if is_allowed_for else factors


def read_res2dinv(path: Path, missing: Sequence[float]) -> Quadrupoles:
    lines = Lines(path)
    header = _header(lines)
    read_rows = _general_rows if header.array == GENERAL else _standard_rows
    places, (value, error) = read_rows(lines, header)
    value = np.where(np.isin(value, missing), np.nan, value)
    factors = _to_infinity(path, header, places) if header.far else np.ones(len(places))
    if not header.is_resistance:
        factors *= half_space_resistances(places if header.has_sloping_factors else places[..., :1])
    electrodes, numbers = numbered(places, SAME_PLACE * header.spacing)
    if not len(electrodes):
        raise InputError(f"{path}: all of its electrodes are remote")
    if not header.is_resistance and len(np.unique(electrodes[:, 0])) < len(electrodes):
        raise InputError(
            f"{path}: some electrodes lie below others, where apparent resistivities depend on "
            "the program that made them. Export resistances"
        )
    x, z = _on_the_ground(lines, header, electrodes).T
    lines.converter.finish()
    closing = [lines.take("") for _ in range(len(lines))]
    if any(re.search(r"[1-9a-z]", line, re.I) for line in closing):
        _log.warning("%s: its closing sections, such as fixed regions or water, are not read", path)
    electrodes = np.stack([x, 0 * x, z], axis=1)
    return Quadrupoles(electrodes, numbers, value * factors, np.abs(error * factors), axes=2)
