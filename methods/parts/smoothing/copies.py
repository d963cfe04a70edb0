"""An excitation that is stated twice, with the very same readings, is no new evidence.

A true repeat has other noise. Single readings may agree by chance, as when they are rounded, so
they count as copies only if every reading of their excitation has a twin.
"""

from dataclasses import dataclass, replace

import numpy as np

from ....problems.survey.observations import Observations
from ....problems.survey.readings import Readings
from ....problems.tensors import Array


@dataclass(frozen=True)
class Originals:
    data: Observations
    """Without the copies."""
    reading: Array
    """``(given readings,)``: the place of each, or of its original, in `data`."""
    excitation: Array
    """``(given excitations,)``: the same."""
    copied: dict[int, int]
    """For each given excitation with copies, the given one that holds their originals."""


def _first_twins(readings: Readings, drives: Array) -> Array:
    """``(readings,)``: the first with the same drive, places, component and value."""
    readings = readings.with_distinct_sensors()
    keys = [drives[readings.excitation], readings.sensor, readings.reference, readings.component]
    keys += [readings.value] if readings.baseline is None else [readings.value, readings.baseline]
    first, group = np.unique(np.stack(keys), axis=1, return_index=True, return_inverse=True)[1:]
    return first[group.ravel()]


def _may_have_copies(readings: Readings, drives: Array) -> bool:
    """Tries one value of each excitation, which spares sorting millions of readings."""
    probes = np.full(len(drives), np.nan)
    probes[readings.excitation] = readings.value
    twins = _first_twins(readings.take(np.isin(readings.value, probes)), drives)
    return len(np.unique(twins)) < len(twins)


def originals_of(data: Observations) -> Originals | None:
    """None if there are no copies."""
    readings = data.measurements
    numbers = {}
    keys = map(data.survey.drive_key, range(data.excitations))
    drives = np.array([numbers.setdefault(key, len(numbers)) for key in keys])
    if not len(readings) or not _may_have_copies(readings, drives):
        return None
    # A copy may have gaps, so the fullest excitation is the original.
    counts = np.bincount(readings.excitation, minlength=data.excitations)
    order = np.lexsort((readings.excitation, -counts[readings.excitation]))
    twin = np.empty_like(order)
    twin[order] = order[_first_twins(readings.take(order), drives)]
    has_own = np.isin(readings.excitation, readings.excitation[np.bincount(twin)[twin] == 1])
    origin = np.where(has_own, np.arange(len(twin)), twin)
    is_kept = origin == np.arange(len(twin))
    if is_kept.all():
        return None
    owners = readings.excitation[origin]
    copied = dict(zip(readings.excitation[~is_kept].tolist(), owners[~is_kept].tolist()))
    stand_in = np.arange(data.excitations)
    stand_in[list(copied)] = list(copied.values())
    stand_in[owners] = owners  # one that keeps any reading stands for itself
    kept, excitation = np.unique(stand_in, return_inverse=True)
    rest = replace(readings.take(is_kept), excitation=excitation[owners[is_kept]])
    without = replace(data, survey=data.survey.take(kept), measurements=rest)
    return Originals(without, (np.cumsum(is_kept) - 1)[origin], excitation, copied)
