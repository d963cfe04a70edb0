"""Four-electrode readings, as every format of a survey holds them."""

import logging
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from ...geometry.simplices import kd_tree
from ...support.errors import InputError
from ...support.omissions import left_out
from ...survey.readings import POTENTIAL, Readings
from ...survey.setup import Well
from ...tensors import Array

REMOTE = -1
"""The number of an electrode at infinity."""
MOST_ROUNDINGS = 16
"""The place of one electrode is expected to be written in at most so many ways."""
NINES = [10.0**digits - 1 for digits in range(3, 10)]
"""Prosys and ResIPy give an electrode at infinity such a coordinate, of either sign."""
FAR_AWAY = 100
"""An electrode that lies so many times the others' spread from them is as good as at infinity."""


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


@dataclass(frozen=True)
class Quadrupoles:
    electrodes: Array
    """``(electrodes, 3)``, in metres."""
    numbers: Array
    """``(readings, 4)``: those of the current electrodes A and B, and then of M and N."""
    value: Array
    """The resistance ``(u(M) - u(N)) / I``, or the apparent resistivity. NaN is a gap."""
    deviation: Array
    is_apparent: bool = False
    unit: float = 1.0
    axes: int = 3
    faults: dict[str, Array] = field(default_factory=dict)
    """Flags for the readings that the file itself rejects, by the cause."""

    def moved_to(self, path: Path, places: Array) -> "Quadrupoles":
        """With the electrodes at these ``(electrodes, 2 or 3)``, in place of the file's."""
        places = places[~is_remote(places)]
        if len(places) != len(self.electrodes):
            raise InputError(
                f"electrodes.at: it lists {len(places)} places, but {path} has "
                f"{len(self.electrodes)} electrodes that are not remote"
            )
        if self.is_apparent:
            raise InputError(
                f"electrodes.at: {path} has apparent resistivities without k, which hold only for "
                "its own places"
            )
        electrodes = places if places.shape[1] == 3 else np.insert(places, 1, 0, axis=1)
        return replace(self, electrodes=electrodes, unit=1.0, axes=places.shape[1])

    def _places(self, path: Path, dim: int | None) -> Array:
        electrodes = self.electrodes
        flat = np.ptp(electrodes, axis=0) == 0
        if dim == 2 and not flat[1:].any():
            raise InputError(f"{path}: the electrodes are 3D, but the domain is 2D")
        if dim == 3 or not flat[1:].any():
            return electrodes
        is_level = flat[1:].all() and not electrodes[:, 1].any()
        return electrodes[:, [0, 1 if flat[2] and not is_level else 2]]

    def survey(self, path: Path, dim: int | None, is_metal: bool) -> ElectrodeSurvey:
        """Without ``dim``, electrodes that lie in a plane of constant y or z are taken as 2D.

        ``is_metal``: whether the electrodes have a width, so that one with a current can be read.
        """
        electrodes = self._places(path, dim)
        # Two numbers for one place are one electrode.
        _, first, place = np.unique(electrodes, axis=0, return_index=True, return_inverse=True)
        twin = first[place.ravel()]
        a, b, m, n = np.append(twin, REMOTE)[self.numbers].T
        shared = ((a == m) | (a == n)) & (a != REMOTE) | ((b == m) | (b == n)) & (b != REMOTE)
        faults = {
            "are missing or zero": ~np.isfinite(self.value) | (self.value == 0),
            **self.faults,
            "use one electrode twice": (a == b) | (m == n) | (shared & (not is_metal)),
        }
        kept = ~left_out(path, faults)
        if not kept.any():
            causes = ", or ".join(cause for cause, found in faults.items() if found.any())
            for number in np.flatnonzero(twin != np.arange(len(twin)))[:1]:
                causes += f". The electrodes {twin[number] + 1} and {number + 1} lie at one place"
            raise InputError(f"{path}: none of its readings is valid, since they {causes}")
        signs = 1 if self.is_apparent else np.where((a == REMOTE) != (m == REMOTE), -1, 1)
        a, b = _remote_last(a[kept], b[kept])
        m, n = _remote_last(m[kept], n[kept])
        order = {pair: k for k, pair in enumerate(dict.fromkeys(zip(a, b)))}
        readings = Readings(
            electrodes,
            m,
            np.array([order[pair] for pair in zip(a, b)]),
            np.full(len(m), POTENTIAL),
            n,
            (signs * self.value)[kept],
            np.where(self.deviation > 0, self.deviation, np.nan)[kept],
        )
        pairs = [
            tuple(
                Well(tuple(electrodes[e].tolist()), rate, key=f"{path}, electrode {e + 1}")
                for e, rate in zip(pair, (1.0, -1.0))
                if e != REMOTE
            )
            for pair in order
        ]
        return ElectrodeSurvey(readings, pairs, self.is_apparent, self.unit, self.axes)


def _remote_last(one: Array, other: Array) -> tuple[Array, Array]:
    is_swapped = one == REMOTE
    return np.where(is_swapped, other, one), np.where(is_swapped, one, other)


def _has_nines(places: Array) -> Array:
    """Flags for those with a coordinate among `NINES` that lies well beyond all the others."""
    has_nines = np.isin(np.abs(places), NINES)
    others = np.where(has_nines, np.nan, places)
    lower = np.fmin.reduce(others, initial=np.nan)
    upper = np.fmax.reduce(others, initial=np.nan)
    is_beyond = np.maximum(lower - places, places - upper) > np.fmax.reduce(upper - lower)
    return (has_nines & is_beyond).any(axis=1)


def _is_far_away(places: Array) -> Array:
    distinct = np.unique(places[np.isfinite(places).all(axis=1)], axis=0)
    if len(distinct) < 6:
        return np.zeros(len(places), bool)
    centre = np.median(distinct, axis=0)
    # The two furthest may be B and N, so they do not count towards the spread.
    spread = 2 * np.sort(np.linalg.norm(distinct - centre, axis=1))[-3]
    return np.linalg.norm(places - centre, axis=1) > FAR_AWAY * spread


def is_remote(places: Array) -> Array:
    """``(...,)`` from ``(..., axes)``: flags for the places that stand for infinity."""
    flat = places.reshape(-1, places.shape[-1])
    return (_has_nines(flat) | _is_far_away(flat)).reshape(places.shape[:-1])


def without_remote(path: Path, places: Array) -> Array:
    """With NaN for each place that `is_remote`. A note names those."""
    flags = is_remote(places)
    if flags.any():
        x = ", ".join(f"{x:.10g}" for x in np.unique(places[flags][:, 0])[:4])
        logging.getLogger("anisobench").warning(
            "%s: the electrodes far from the others, at x = %s, are taken to be at infinity",
            path,
            x,
        )
    return np.where(flags[..., None], np.nan, places)


def numbered(places: Array, tolerance: float) -> tuple[Array, Array]:
    """The distinct electrodes, and the `Quadrupoles.numbers`, from ``(readings, 4, axes)``.

    NaN marks a remote electrode. Places within ``tolerance`` of one another are the same.
    """
    is_near = np.isfinite(places).all(axis=2)
    distinct, index = np.unique(places[is_near], axis=0, return_inverse=True)
    first = np.arange(len(distinct))
    if len(distinct):
        tree = kd_tree(distinct)
        # A place joins the first within reach, so that joins cannot chain along a line.
        near = tree.query(distinct, MOST_ROUNDINGS, p=np.inf, distance_upper_bound=tolerance)[1]
        first = np.min(near, axis=1)
    kept, electrode = np.unique(first, return_inverse=True)
    numbers = np.full(is_near.shape, REMOTE)
    numbers[is_near] = electrode[index.ravel()]
    return distinct[kept], numbers


def half_space_resistances(places: Array) -> Array:
    """``(readings,)``: those on flat ground of unit resistivity, from ``(readings, 4, axes)``."""
    distances = np.linalg.norm(places[:, :2, None] - places[:, None, 2:], axis=3)
    inverses = np.nan_to_num(1 / np.where(distances > 0, distances, np.nan))
    return (inverses * [[1, -1], [-1, 1]]).sum(axis=(1, 2)) / (2 * np.pi)
