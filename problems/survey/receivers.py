"""Kinds of reading. Each knows its value from the fields at a sensor, and its derivatives."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np

from ..support.errors import InputError
from ..tensors import Array

SCREEN_POINTS = 8
"""Those of the Gauss rule along a screen."""


class Fields(NamedTuple):
    """At some sensors. What a receiver does not list in `uses` is None."""

    potential: Any = None
    """``(sensors,)``"""
    gradient: Any = None
    """``(sensors, dim)``"""
    tensor: Any = None
    """``(sensors, dim, dim)``"""


class Receiver(ABC):
    quantity: ClassVar[str]
    """Readings of one quantity share a unit, and so a level of noise."""
    uses: ClassVar[tuple[str, ...]]
    """The names of the `Fields` on which the value depends."""

    @abstractmethod
    def value(self, at: Fields) -> Array:
        """``(sensors,)``"""

    @abstractmethod
    def slopes(self, at: Fields) -> Fields:
        """The value's derivative in each field that it uses, in that field's shape."""

    def footprint(self, dim: int) -> tuple[Array, Array]:
        """The reading is a weighted sum of values about its sensor, by default the one there.

        Returns their offsets from the sensor, ``(places, dim)``, and their weights.
        """
        return np.zeros((1, dim)), np.ones(1)


@dataclass(frozen=True)
class Potential(Receiver):
    quantity = "potential"
    uses = ("potential",)

    def value(self, at: Fields) -> Array:
        return at.potential

    def slopes(self, at: Fields) -> Fields:
        return Fields(potential=np.ones_like(at.potential))


@dataclass(frozen=True)
class Screen(Potential):
    """The mean potential along a well's screen, which is centred on the sensor."""

    length: float
    """Along the last axis."""

    def footprint(self, dim: int) -> tuple[Array, Array]:
        places, weights = np.polynomial.legendre.leggauss(SCREEN_POINTS)
        return np.outer(places * self.length / 2, np.eye(dim)[-1]), weights / 2


@dataclass(frozen=True)
class WeightedPotentials(Potential):
    """A sum of potentials whose weights add up to zero, such as one less the mean of all."""

    offsets: tuple[tuple[float, ...], ...]
    """From the sensor to each place that is read."""
    weights: tuple[float, ...]
    quantity = "weighted potentials"

    @classmethod
    def of(cls, offsets: Array, weights: Array) -> "WeightedPotentials":
        """The weights lose their mean, which rounding may have left."""
        return cls(tuple(map(tuple, offsets.tolist())), tuple((weights - weights.mean()).tolist()))

    def footprint(self, dim: int) -> tuple[Array, Array]:
        return np.array(self.offsets), np.array(self.weights)


@dataclass(frozen=True)
class Derivative(Receiver):
    axis: int
    quantity = "gradient"
    uses = ("gradient",)

    def value(self, at: Fields) -> Array:
        return at.gradient[:, self.axis]

    def slopes(self, at: Fields) -> Fields:
        unit = np.eye(at.gradient.shape[1])[self.axis]
        return Fields(gradient=np.broadcast_to(unit, at.gradient.shape))


@dataclass(frozen=True)
class Entry(Receiver):
    """An entry of the tensor itself, as from a core or a data sheet."""

    row: int
    column: int
    quantity = "tensor"
    uses = ("tensor",)

    def value(self, at: Fields) -> Array:
        return at.tensor[:, self.row, self.column]

    def slopes(self, at: Fields) -> Fields:
        unit = np.eye(at.tensor.shape[1])
        entry = np.outer(unit[self.row], unit[self.column])
        return Fields(tensor=np.broadcast_to(entry, at.tensor.shape))


class OfCurrent(Receiver):
    """A reading made of the gradient and the current density ``J = -A grad u`` at its place.

    Both have their components along the first axis, and `read` takes torch's tensors too.
    """

    uses = ("gradient", "tensor")

    @abstractmethod
    def read(self, gradient: Any, current: Any) -> Any: ...

    @abstractmethod
    def rates(self, gradient: Array, current: Array) -> tuple[Array, Array]:
        """The derivatives of `read` in each, in any shapes that broadcast to theirs."""

    def unit(self, gradient: float, conductivity: float) -> float:
        """That of the reading, from those of the gradient and the tensor."""
        one = np.ones((3, 1))
        return float(
            self.read(gradient * one, conductivity * gradient * one)[0] / self.read(one, one)[0]
        )

    def value(self, at: Fields) -> Array:
        return self.read(at.gradient.T, -np.einsum("pab,pb->ap", at.tensor, at.gradient))

    def slopes(self, at: Fields) -> Fields:
        current = -np.einsum("pab,pb->ap", at.tensor, at.gradient)
        direct, by_current = (
            np.broadcast_to(rate, current.shape).T for rate in self.rates(at.gradient.T, current)
        )
        return Fields(
            gradient=direct - np.einsum("pa,pab->pb", by_current, at.tensor),
            tensor=-by_current[:, :, None] * at.gradient[:, None],
        )


@dataclass(frozen=True)
class Current(OfCurrent):
    axis: int
    quantity = "current density"

    def read(self, gradient: Any, current: Any) -> Any:
        return current[self.axis]

    def rates(self, gradient: Array, current: Array) -> tuple[Array, Array]:
        unit = np.eye(len(current), dtype=current.dtype)[:, [self.axis]]
        return 0 * unit, unit


@dataclass(frozen=True)
class CurrentMagnitude(OfCurrent):
    quantity = "current magnitude"

    def read(self, gradient: Any, current: Any) -> Any:
        return ((current**2).sum(0) + 1e-36) ** 0.5

    def rates(self, gradient: Array, current: Array) -> tuple[Array, Array]:
        return np.zeros((len(current), 1), current.dtype), current / self.read(gradient, current)


@dataclass(frozen=True)
class PowerDensity(OfCurrent):
    quantity = "power density"

    def read(self, gradient: Any, current: Any) -> Any:
        return -(gradient * current).sum(0)

    def rates(self, gradient: Array, current: Array) -> tuple[Array, Array]:
        return -current, -gradient


@dataclass(frozen=True)
class MagneticField(Receiver):
    """One component in tesla. The current of the whole body makes it, by Biot and Savart."""

    direction: tuple[float, ...] = (0.0, 0.0, 1.0)
    """That of the scanner's z axis, in the coordinates of the body."""
    quantity = "magnetic field"
    uses = ("gradient", "tensor")

    def value(self, at: Fields) -> Array:
        raise InputError("bz does not follow from the fields at its sensor: it needs a voxel grid")

    def slopes(self, at: Fields) -> Fields:
        return Fields(self.value(at))


USUAL: tuple[Receiver, ...] = (Potential(), Derivative(0), Derivative(1), Derivative(2))
NAMED: dict[str, Receiver] = {
    **dict(zip(("u", "dudx", "dudy", "dudz"), USUAL)),
    **{f"j{name}": Current(axis) for axis, name in enumerate("xyz")},
    "j": CurrentMagnitude(),
    "power": PowerDensity(),
    "bz": MagneticField(),
}
"""By their keys in an experiment file, and in the order of `Readings.receivers`."""
BUILT_IN = {Screen, *map(type, NAMED.values())}
MU_0 = 1.25663706127e-6
