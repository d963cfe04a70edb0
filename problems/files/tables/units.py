"""The units that headers name, and their sizes."""

import re
from collections.abc import Mapping

from ...support.errors import InputError

_LENGTHS = {"m": 1.0, "km": 1e3, "dm": 0.1, "cm": 1e-2, "mm": 1e-3, "um": 1e-6}
_LENGTHS |= {"ft": 0.3048, "in": 0.0254}
SIZES = {
    "length": _LENGTHS,
    "voltage": {"v": 1.0, "kv": 1e3, "mv": 1e-3, "uv": 1e-6},
    "current": {"a": 1.0, "ma": 1e-3, "ua": 1e-6},
    "resistance": {"ohm": 1.0, "kohm": 1e3},
    "resistivity": {f"ohm{name}": size for name, size in _LENGTHS.items()},
    "temperature": {"k": 1.0, "°c": 1.0, "mk": 1e-3, "°f": 5 / 9},
    "pressure": {"pa": 1.0, "hpa": 1e2, "kpa": 1e3, "mbar": 1e2, "bar": 1e5},
}
"""By the kind of quantity: each unit's size in the SI unit."""
_SPELLINGS = {
    r"[\s.*·_-]": "",
    "milli": "m",
    "centi": "c",
    "kilo": "k",
    "micro|μ": "u",
    "met(re|er)s?": "m",
    "feet|foot": "ft",
    "inch(es)?": "in",
    "volts?": "v",
    "amp(ere)?s?": "a",
    "ohms|ω": "ohm",
}
_SHARING = {
    "coordinates": re.compile(r"[xyz](_ref)?|screen"),
    "potentials and their deviations": re.compile(r"(u|deviation)_\d+"),
}
"""Columns that must have one unit, since nothing says which of two the set-up is in."""


def _symbol(unit: str) -> str:
    unit = unit.lower()
    for spelling, symbol in _SPELLINGS.items():
        unit = re.sub(spelling, symbol, unit)
    return unit


def size_of(unit: str, kind: str) -> float | None:
    """None if it is no known unit of this kind."""
    return SIZES[kind].get(_symbol(unit))


def required_size(source: object, column: str, unit: str, kind: str) -> float:
    if (size := size_of(unit, kind)) is None:
        raise InputError(
            f"{source}: the unit in '{column}' is not known as a {kind}. Use one of "
            + ", ".join(SIZES[kind])
        )
    return size


def differ(*units: str) -> bool:
    """Whether some are known units of one kind, and of different sizes."""
    return any(len({size_of(unit, kind) for unit in units} - {None}) > 1 for kind in SIZES)


def require_one_unit(source: object, units: Mapping[str, str | None]) -> None:
    """``units``: by the standard name of each column."""
    axes = {_symbol(unit) for name, unit in units.items() if unit and name in ("x", "y", "z")}
    for what, names in _SHARING.items():
        stated = sorted({unit for name, unit in units.items() if unit and names.fullmatch(name)})
        if len(axes) > 1 or differ(*stated):
            raise InputError(
                f"{source}: the {what} have different units: {', '.join(stated)}. Convert them to "
                "the unit of the set-up"
            )
