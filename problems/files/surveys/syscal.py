"""The CSV that Prosys exports from an IRIS Syscal: electrodes' places, voltages and currents."""

import logging
import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from ...support.omissions import note_unused
from ...tensors import Array
from ..tables.chosen import ChosenNames, Wanted
from ..tables.columns import Sheet
from ..tables.reading import read_sheet
from ..tables.units import required_size
from .quadrupoles import REMOTE, Quadrupoles, half_space_resistances, numbered, without_remote
from .repeats import contradicted, rounding_shares

SAME_PLACE = 1e-3
"""In the file's unit."""
MOST_STRAYS = 0.25
_PLACES = [f"{axis}{electrode}" for axis in "xyz" for electrode in "abmn"]
"""In the order of the older columns Spa.1 to Spa.12."""


def is_syscal(lines: Sequence[str]) -> bool:
    names = r"\bspa\.4\b|^(?=.*\bxn\b).*\b(vmn|vp|rho)\b"
    return any(re.search(names, line, re.I) for line in lines)


def _sheet(path: Path) -> Sheet:
    wanted = {
        name: Wanted([f"Spa.{number}", name], "readings.file" if number <= 4 else "")
        for number, name in enumerate(_PLACES, 1)
    }
    wanted["u"] = Wanted(["Vp", "VMN"], "readings.file")
    wanted["i"] = Wanted(["In", "IAB"], "readings.file")
    wanted["rho"] = Wanted(["Rho"])
    wanted["overload"] = Wanted(["Overload"])
    return read_sheet(path, ChosenNames(wanted))


def _size(sheet: Sheet, name: str, kind: str, usual: float) -> float:
    """That of a column's unit."""
    unit = sheet.unit(name)
    return required_size(sheet.source, sheet.names[name], unit, kind) if unit else usual


def _places(sheet: Sheet) -> tuple[Array, float]:
    """``(readings, 4, 3)`` in metres, with NaN for a remote electrode. Then the file's unit."""
    for name in (name for name in _PLACES if name in sheet.columns):
        sheet.refuse(np.isnan(sheet.columns[name]), name, "a position is missing")
    unit = _size(sheet, next(filter(sheet.unit, _PLACES), "xa"), "length", 1.0)
    sizes = np.reshape([_size(sheet, name, "length", unit) for name in _PLACES], (3, 4)).T
    places = sheet.stacked(_PLACES, absent=0.0).reshape(-1, 3, 4).swapaxes(1, 2)
    return without_remote(Path(sheet.source), places) * sizes, unit


def _rho_ratios(sheet: Sheet, rho: Array, resistance: Array, places: Array, unit: float) -> Array:
    """`Rho` over what the other columns give, in the way of computing it that agrees best.

    Prosys takes flat ground's factor of the distances. Elevations may have been added since,
    and a `Rho` without a unit may be in ohms times that of the places.
    """
    sloping = np.abs(rho * half_space_resistances(places) / resistance)
    level = np.abs(rho * half_space_resistances(places[..., :2]) / resistance)
    ways = []
    for usual in (1.0, unit):
        size = _size(sheet, "rho", "resistivity", usual)
        is_level = _miss(size * level) < _miss(size * sloping)
        ways.append(size * np.where(is_level, level, sloping))
    return min(ways, key=lambda ratios: float(np.median(_miss(ratios))))


def _miss(ratios: Array) -> Array:
    """How far they are from one. A gap is further than any."""
    return np.nan_to_num(np.abs(np.log(ratios)), nan=np.inf, posinf=np.inf)


def _is_stray(numbers: Array) -> Array:
    """Flags for the rows that share no electrode with another, where that is the exception.

    A row of totals or means is such a row, whatever its label. So is each of a Wenner sounding.
    """
    is_near = numbers != REMOTE
    _, electrode, uses = np.unique(numbers, return_inverse=True, return_counts=True)
    is_shared = is_near & (uses[electrode].reshape(numbers.shape) > 1)
    is_stray = is_near.any(axis=1) & ~is_shared.any(axis=1)
    return is_stray & (is_stray.mean() < MOST_STRAYS)


def _signed(path: Path, resistance: Array, rho: Array, places: Array) -> Array:
    is_reversed = half_space_resistances(places) < 0
    # A few negative Rho confirm their voltages. Prosys writes all of a pole-dipole's so.
    if (rho < 0).mean() < 0.5:
        is_reversed &= ~(rho < 0)
    if (resistance < 0).any() or not is_reversed.any():
        return resistance
    logging.getLogger("anisobench").warning(
        "%s: its voltages have no signs, so they get those that its electrodes' order implies", path
    )
    return np.where(is_reversed, -resistance, resistance)


def read_syscal(path: Path, missing: Sequence[float]) -> Quadrupoles:
    sheet = _sheet(path)
    note_unused(path, sheet.ignored)
    places, unit = _places(sheet)
    given = sheet.stacked(["u", "i", "rho"])
    voltage, current, rho = np.where(np.isin(given, missing), np.nan, given).T
    resistance = voltage / current
    resistance *= _size(sheet, "u", "voltage", 1e-3) / _size(sheet, "i", "current", 1e-3)
    ratios = _rho_ratios(sheet, rho, resistance, places, unit)
    names = "Rho", f"the places, {sheet.names['u']} and {sheet.names['i']}"
    faults = contradicted(path, *names, ratios, rounding_shares(voltage, current, rho))
    faults["share no electrode with another, as a row of totals would"] = _is_stray(
        numbered(places, SAME_PLACE * unit)[1]
    )
    # The places of these rows are in doubt, and would stretch the ground that is mapped.
    places[np.any([*faults.values()], axis=0)] = np.nan
    faults["are marked as overloaded"] = sheet.stacked(["overload"])[:, 0] > 0
    resistance = _signed(path, resistance, rho, places)
    electrodes, numbers = numbered(places, SAME_PLACE * unit)
    axes = 3 if len(np.unique(electrodes[:, 1])) > 1 else 2
    return Quadrupoles(
        electrodes, numbers, resistance, np.nan * resistance, unit=unit, axes=axes, faults=faults
    )
