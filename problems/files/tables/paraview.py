"""What ParaView adds to a table: a mask of the points that it could sample, and time steps."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from ...support.errors import InputError
from ...tensors import Array

MASK = "vtkValidPointMask"
TIMES = ("Time", "TimeStep")
_PLACES = {*"xyz", *(f"Points{mark}{axis}" for mark in ":_" for axis in range(3))}


def needs_care(header: Sequence[str]) -> bool:
    names = {name.strip(' "') for name in header}
    is_paraview = "TimeStep" in names or bool(names & (_PLACES - {*"xyz"}))
    return MASK in names or (is_paraview and bool(names & {*TIMES}))


def at_time(name: str, time: float) -> str:
    return f"{name} @ t={time:.12g}"


def without_invalid(columns: dict[str, Array]) -> dict[str, Array]:
    """ParaView writes 0 where a probe lies outside the mesh."""
    if MASK not in columns:
        return columns
    gaps = np.where(columns[MASK] == 0, np.nan, 1.0)
    return {n: v if n in (*_PLACES, *TIMES) else gaps * v for n, v in columns.items() if n != MASK}


def by_time(path: Path, columns: dict[str, Array]) -> dict[str, Array]:
    """Each array once for each time, in place of one block of rows after another."""
    times = next((columns[name] for name in TIMES if np.ptp(columns.get(name, 0)) > 0), None)
    if times is None:
        return columns
    steps = {float(time): np.flatnonzero(times == time) for time in np.unique(times)}
    found = {n: v[next(iter(steps.values()))] for n, v in columns.items() if n in _PLACES}
    for rows in steps.values():
        if not all(np.array_equal(columns[name][rows], first) for name, first in found.items()):
            raise InputError(f"{path}: its points differ between the times. Save one time alone")
    others = [name for name in columns if name not in (*_PLACES, *TIMES)]
    return found | {at_time(n, t): columns[n][rows] for n in others for t, rows in steps.items()}
