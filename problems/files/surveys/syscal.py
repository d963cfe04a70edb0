"""The CSV that Prosys exports from an IRIS Syscal: electrodes' places, voltages and currents."""

import logging
import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from ...support.errors import InputError
from ...tensors import Array
from ..tables.chosen import ChosenNames, Wanted
from ..tables.columns import Sheet, unit_of
from ..tables.delimited import read_delimited
from .quadrupoles import Quadrupoles, half_space_resistances, numbered

FAR_AWAY = (9999, 99999, 999999, 9999999)
"""Prosys gives a remote electrode such a place, of either sign."""
SAME_PLACE = 1e-3
"""In metres."""
_UNITS = {"v": 1.0, "a": 1.0, "mv": 1e-3, "ma": 1e-3, "uv": 1e-6, "μv": 1e-6, "ua": 1e-6}
_PLACES = [f"{axis}{electrode}" for axis in "xyz" for electrode in "abmn"]
"""In the order of the older columns Spa.1 to Spa.12."""


def is_syscal(lines: Sequence[str]) -> bool:
    names = r"\bspa\.4\b|\bxn ?\(m\)"
    return any(re.search(names, line, re.I) for line in lines[:5])


def _sheet(path: Path) -> Sheet:
    wanted = {
        name: Wanted([f"Spa.{number}", name], "readings.file" * (number <= 4))
        for number, name in enumerate(_PLACES, 1)
    }
    wanted["u"] = Wanted(["Vp", "VMN"], "readings.file")
    wanted["i"] = Wanted(["In", "IAB"], "readings.file")
    wanted["rho"] = Wanted(["Rho"])
    wanted |= {"x": wanted["xa"], "y": wanted["xb"]}  # the reader finds a row of units by these
    return read_delimited(path, ChosenNames(wanted))


def _in_base_units(sheet: Sheet, name: str, usual: str, missing: Sequence[float]) -> Array:
    unit = unit_of(sheet.names[name]) or usual
    if unit not in _UNITS:
        raise InputError(f"{sheet.source}: the unit in '{sheet.names[name]}' is not known")
    column = sheet.columns[name]
    return np.where(np.isin(column, missing), np.nan, column) * _UNITS[unit]


def read_syscal(path: Path, missing: Sequence[float]) -> Quadrupoles:
    sheet = _sheet(path)
    for name in (name for name in _PLACES if name in sheet.columns):
        sheet.refuse(np.isnan(sheet.columns[name]), name, "a position is missing")
    places = sheet.stacked(_PLACES, absent=0.0).reshape(-1, 3, 4).swapaxes(1, 2).copy()
    places[np.isin(np.abs(places), FAR_AWAY).any(axis=2)] = np.nan
    if np.isnan(places).all():
        raise InputError(f"{path}: all of its electrodes are remote")
    current = _in_base_units(sheet, "i", "ma", missing)
    resistance = _in_base_units(sheet, "u", "mv", missing) / np.where(current, current, np.nan)
    signs = np.sign(half_space_resistances(places) * sheet.stacked(["rho"], absent=1.0)[:, 0])
    if not (resistance < 0).any() and (signs < 0).any():
        logging.getLogger("anisobench").warning(
            "%s: its voltages have no signs, so they get those that its electrodes' order implies",
            path,
        )
        resistance = np.where(signs < 0, -resistance, resistance)
    electrodes, numbers = numbered(places, SAME_PLACE)
    axes = 3 if np.ptp(electrodes[:, 1]) else 2
    return Quadrupoles(electrodes, numbers, resistance, np.nan * resistance, axes=axes)
