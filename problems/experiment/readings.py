"""Measured values, one to a row, and values of the tensor that are known."""

from dataclasses import dataclass, replace

import numpy as np

from ..tensors import Array

POTENTIAL = -1
"""The `Readings.component` of a potential. That of a derivative is its axis."""
NO_REFERENCE = -1


@dataclass(frozen=True, eq=False)
class Readings:
    """In the order in which they were read. All arrays but `sensors` are ``(readings,)``."""

    sensors: Array
    """``(sensors, dim)``"""
    sensor: Array
    excitation: Array
    component: Array
    reference: Array
    """The sensor whose potential is subtracted, or `NO_REFERENCE`."""
    value: Array
    deviation: Array
    """The standard deviation that the user gave, or NaN."""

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
            np.full(len(sensor), NO_REFERENCE),
            values[sensor, excitation, part],
            np.full(len(sensor), np.nan),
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
    def is_level(self) -> Array:
        """Which readings change if a constant is added to the potential."""
        return (self.component == POTENTIAL) & ~self.is_difference

    @property
    def series(self) -> Array:
        """``(readings,)``: one number for each excitation's potentials, one for its gradients."""
        labels = 2 * self.excitation + (self.component != POTENTIAL)
        return np.unique(labels, return_inverse=True)[1]

    def mean_by_excitation(self, values: Array) -> Array:
        """``(excitations,)``, from one value for each reading."""
        return np.bincount(self.excitation, values) / np.bincount(self.excitation)

    def take(self, rows: Array) -> "Readings":
        return replace(self, **{k: v[rows] for k, v in vars(self).items() if k != "sensors"})

    def with_distinct_sensors(self) -> "Readings":
        """The same readings, with each place that is in use listed once."""
        used = np.union1d(self.sensor, self.reference[self.is_difference])
        sensors, places = np.unique(self.sensors[used], axis=0, return_inverse=True)
        number = np.full(len(self.sensors) + 1, NO_REFERENCE)
        number[used] = places.ravel()
        return replace(
            self, sensors=sensors, sensor=number[self.sensor], reference=number[self.reference]
        )

    def on_grid(self, excitations: int) -> tuple[Array, Array]:
        """The inverse of `of_grid`. Repeats are averaged, and differences have no place in it."""
        own = self.take(~self.is_difference)
        shape = (len(self.sensors), excitations, self.sensors.shape[1] + 1)
        places = np.ravel_multi_index((own.sensor, own.excitation, own.component), shape, "wrap")
        sums, counts = (np.bincount(places, w, int(np.prod(shape))) for w in (own.value, None))
        values = np.where(counts, sums / np.maximum(counts, 1), np.nan).reshape(shape)
        return values[..., POTENTIAL], values[..., :POTENTIAL]


def joined(parts: list[Readings]) -> Readings:
    starts = np.cumsum([0, *(len(part.sensors) for part in parts)])
    moved = [
        replace(
            part,
            sensor=part.sensor + start,
            reference=np.where(part.is_difference, part.reference + start, NO_REFERENCE),
        )
        for part, start in zip(parts, starts)
    ]
    return Readings(**{k: np.concatenate([vars(p)[k] for p in moved]) for k in vars(parts[0])})


@dataclass(frozen=True, eq=False)
class KnownValues:
    """Entries of the tensor at some points, as from cores or a data sheet."""

    points: Array
    entries: Array
    """``(points, entries)``: the upper triangle by rows, with NaN where it is not known."""
    relative_deviation: Array
    """``(points,)``"""
