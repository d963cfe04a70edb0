"""Measured values, one to a row, and values of the tensor that are known."""

from dataclasses import dataclass, replace

import numpy as np

from ..tensors import Array, entry_index, entry_pairs
from .receivers import NAMED, USUAL, Entry, MagneticField, Potential, Receiver, Screen

POTENTIAL = -1
"""The `Readings.component` of a potential. That of a derivative is its axis."""
NO_REFERENCE = -1
COMPONENTS = {name: place + POTENTIAL for place, name in enumerate(NAMED)}
"""That of each named receiver, in readings that list all of them."""
_BY_READING = ("sensor", "excitation", "component", "reference", "value", "deviation")


@dataclass(frozen=True, eq=False)
class Readings:
    """In the order in which they were read. All arrays but `sensors` are ``(readings,)``."""

    sensors: Array
    """``(sensors, dim)``"""
    sensor: Array
    excitation: Array
    component: Array
    """Which receiver made it: the place in `receivers`, less one."""
    reference: Array
    """The sensor whose potential is subtracted, or `NO_REFERENCE`."""
    value: Array
    deviation: Array
    """The standard deviation that the user gave, or NaN."""
    receivers: tuple[Receiver, ...] = USUAL
    """Further kinds of reading follow the usual ones."""
    baseline: Array | None = None
    """The same readings on the uniform body, or at an earlier time."""
    voxel: Array | None = None
    """``(dim, dim)``: its columns are the edges of the cell over which means are taken."""
    is_mean: Array | None = None
    """Which readings are means over such a cell about their sensor. It goes with `voxel`."""

    @classmethod
    def of_grid(cls, sensors: Array, potential: Array, gradient: Array) -> "Readings":
        """From ``(sensors, excitations)`` and ``(sensors, excitations, dim)``, with NaN in gaps."""
        values = np.concatenate([gradient, potential[..., None]], axis=2)
        sensor, excitation, part = np.isfinite(values).nonzero()
        return cls(
            sensors,
            sensor,
            excitation,
            np.where(part == sensors.shape[1], POTENTIAL, part),
            np.broadcast_to(NO_REFERENCE, len(sensor)),
            values[sensor, excitation, part],
            np.broadcast_to(np.nan, len(sensor)),
        )

    def __len__(self) -> int:
        return len(self.value)

    @property
    def points(self) -> Array:
        """``(readings, dim)``"""
        return self.sensors[self.sensor]

    @property
    def is_difference(self) -> Array:
        return self.reference != NO_REFERENCE

    @property
    def is_absolute_potential(self) -> Array:
        """Which readings change if a constant is added to the potential."""
        is_potential = np.array([r.quantity == Potential.quantity for r in self.receivers])
        return is_potential[self.component - POTENTIAL] & ~self.is_difference

    is_level = is_absolute_potential

    @property
    def is_usual(self) -> Array:
        return self.component - POTENTIAL < len(USUAL)

    @property
    def screens(self) -> Array:
        """``(readings,)``: the length along which each is a mean, or zero."""
        lengths = [r.length if isinstance(r, Screen) else 0.0 for r in self.receivers]
        return np.array(lengths)[self.component - POTENTIAL]

    @property
    def sensors_in_use(self) -> Array:
        return np.flatnonzero(
            np.bincount(np.append(self.sensor, self.reference[self.is_difference]))
        )

    @property
    def kinds(self) -> list[Receiver]:
        """The receivers that are in use."""
        return [self.receivers[i] for i in np.flatnonzero(np.bincount(self.component - POTENTIAL))]

    @property
    def magnetic_field(self) -> MagneticField | None:
        """The receiver of any readings of ``bz``."""
        return next((kind for kind in self.kinds if isinstance(kind, MagneticField)), None)

    def uses(self, field: str) -> Array:
        """``(readings,)``: whether each depends on this one of the `Fields`."""
        return np.array([field in r.uses for r in self.receivers])[self.component - POTENTIAL]

    @property
    def quantity(self) -> Array:
        """``(readings,)``: the place of the first receiver that reads the same quantity."""
        names = [receiver.quantity for receiver in self.receivers]
        return np.array([names.index(name) for name in names])[self.component - POTENTIAL]

    @property
    def series(self) -> Array:
        """``(readings,)``: one number for each quantity of each excitation."""
        labels = len(self.receivers) * self.excitation + self.quantity
        return (np.cumsum(np.bincount(labels) > 0) - 1)[labels]

    def mean_by_excitation(self, values: Array) -> Array:
        """``(excitations,)``, from one value for each reading."""
        return np.bincount(self.excitation, values) / np.bincount(self.excitation)

    def take(self, rows: Array) -> "Readings":
        arrays = {name: getattr(self, name) for name in (*_BY_READING, "baseline", "is_mean")}
        return replace(self, **{name: a[rows] for name, a in arrays.items() if a is not None})

    def with_distinct_sensors(self) -> "Readings":
        """The same readings, with each place that is in use listed once."""
        used = self.sensors_in_use
        sensors, places = _distinct_rows(self.sensors[used])
        number = np.full(len(self.sensors) + 1, NO_REFERENCE)
        number[used] = places.ravel()
        return replace(
            self, sensors=sensors, sensor=number[self.sensor], reference=number[self.reference]
        )

    def on_grid(self, excitations: int) -> tuple[Array, Array]:
        """The inverse of `of_grid`. Repeats are averaged. Differences and the readings of further
        receivers have no place in it."""
        plain = self.is_usual & ~self.is_difference
        kept = self if plain.all() else self.take(plain)
        shape = (len(self.sensors), excitations, self.sensors.shape[1] + 1)
        places = np.ravel_multi_index((kept.sensor, kept.excitation, kept.component), shape, "wrap")
        sums, counts = (np.bincount(places, w, int(np.prod(shape))) for w in (kept.value, None))
        values = np.where(counts, sums / np.maximum(counts, 1), np.nan).reshape(shape)
        return values[..., POTENTIAL], values[..., :POTENTIAL]


def _distinct_rows(rows: Array) -> tuple[Array, Array]:
    """As ``np.unique(rows, axis=0, return_inverse=True)``, which is slow on millions of voxels."""
    order = np.lexsort(rows.T[::-1])
    places = np.empty(len(rows), int)
    is_new = np.append(True, np.diff(rows[order], axis=0).any(axis=1))[: len(rows)]
    places[order] = np.cumsum(is_new) - 1
    return rows[order[is_new]], places


def joined(parts: list[Readings]) -> Readings:
    starts = np.cumsum([0, *(len(part.sensors) for part in parts)])
    receivers = list(dict.fromkeys(receiver for part in parts for receiver in part.receivers))
    moved = [
        replace(
            part,
            component=np.array([receivers.index(r) for r in part.receivers])[
                part.component - POTENTIAL
            ]
            + POTENTIAL,
            sensor=part.sensor + start,
            reference=np.where(part.is_difference, part.reference + start, NO_REFERENCE),
        )
        for part, start in zip(parts, starts)
    ]
    arrays = {k: np.concatenate([vars(p)[k] for p in moved]) for k in ("sensors", *_BY_READING)}
    voxel = next((part.voxel for part in parts if part.voxel is not None), None)
    means = [np.zeros(len(p), bool) if p.is_mean is None else p.is_mean for p in parts]
    is_mean = None if voxel is None else np.concatenate(means)
    return Readings(**arrays, receivers=tuple(receivers), voxel=voxel, is_mean=is_mean)


@dataclass(frozen=True, eq=False)
class KnownValues:
    """Entries of the tensor at some points, as from cores or a data sheet."""

    points: Array
    entries: Array
    """``(points, entries)``: the upper triangle by rows, with NaN where it is not known."""
    relative_deviation: Array
    """``(points,)``"""

    @property
    def sizes(self) -> Array:
        """``(known entries,)``: the mean of the diagonal beside each; NaN if none is known."""
        places = entry_index(self.points.shape[1]).diagonal()
        diagonal = np.ma.masked_invalid(self.entries[:, places])
        sizes = diagonal.mean(axis=1).filled(diagonal.mean() if diagonal.count() else np.nan)
        return sizes[np.isfinite(self.entries).nonzero()[0]]

    def as_readings(self) -> Readings:
        point, entry = np.isfinite(self.entries).nonzero()
        return Readings(
            self.points,
            point,
            np.zeros_like(point),
            len(USUAL) + POTENTIAL + entry,
            np.full(len(point), NO_REFERENCE),
            self.entries[point, entry],
            self.relative_deviation[point] * self.sizes,
            (*USUAL, *(Entry(*pair) for pair in entry_pairs(self.points.shape[1]))),
        )
