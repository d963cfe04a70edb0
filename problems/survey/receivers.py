"""Kinds of reading. Each knows its value from the fields at a sensor, and its derivatives."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np

from ..tensors import Array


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


@dataclass(frozen=True)
class Potential(Receiver):
    quantity, uses = "potential", ("potential",)

    def value(self, at: Fields) -> Array:
        return at.potential

    def slopes(self, at: Fields) -> Fields:
        return Fields(potential=np.ones_like(at.potential))


@dataclass(frozen=True)
class Derivative(Receiver):
    axis: int
    quantity, uses = "gradient", ("gradient",)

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
    quantity, uses = "tensor", ("tensor",)

    def value(self, at: Fields) -> Array:
        return at.tensor[:, self.row, self.column]

    def slopes(self, at: Fields) -> Fields:
        unit = np.eye(at.tensor.shape[1])
        entry = np.outer(unit[self.row], unit[self.column])
        return Fields(tensor=np.broadcast_to(entry, at.tensor.shape))


USUAL: tuple[Receiver, ...] = (Potential(), Derivative(0), Derivative(1), Derivative(2))
