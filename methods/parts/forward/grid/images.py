"""What a receiver would read in every cell of a grid, with its derivative and the transpose.

Arrays over cells have their components first, and the layout of `Stencil`.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from .....problems.survey.receivers import (
    Derivative,
    Entry,
    Fields,
    MagneticField,
    OfCurrent,
    Potential,
    Receiver,
)
from .....problems.tensors import Array, entry_index, pack, unpack
from .stencil import Stencil


@dataclass
class CellFields:
    """The fields of one excitation, or changes in them, or gradients with respect to them."""

    potential: Any
    """At the nodes."""
    gradient: Any
    current: Any
    entries: Any
    """Those of the tensor's upper triangle."""
    level: float = 0.0
    """It has been taken out of the potential. The forward solver adds it to nodal images."""


class Image(ABC):
    """By default the image is linear in the fields."""

    is_nodal = False
    uses_current = False
    uses_entries = False

    @abstractmethod
    def value(self, at: CellFields) -> Array: ...

    def linearised(self, at: CellFields) -> "Image":
        """The linear image of changes in the fields."""
        return self

    def add_transpose(self, weights: Array, total: CellFields) -> None:
        """Add the gradient of ``weights . value`` to ``total``. Only a linear image can."""
        raise NotImplementedError


class PotentialImage(Image):
    is_nodal = True

    def value(self, at: CellFields) -> Array:
        return at.potential

    def add_transpose(self, weights: Array, total: CellFields) -> None:
        total.potential += weights


@dataclass
class ComponentImage(Image):
    field: str
    component: int

    def __post_init__(self) -> None:
        self.uses_entries = self.field == "entries"

    def value(self, at: CellFields) -> Array:
        return getattr(at, self.field)[self.component]

    def add_transpose(self, weights: Array, total: CellFields) -> None:
        getattr(total, self.field)[self.component] += weights


@dataclass
class LinearImage(Image):
    """A sum over the components of some fields, each times its rate in that cell."""

    stencil: Stencil
    rates: dict[str, Array]

    def __post_init__(self) -> None:
        self.uses_current = "current" in self.rates
        self.uses_entries = "entries" in self.rates

    def value(self, at: CellFields) -> Array:
        image = np.zeros(self.stencil.size, "f4")
        for name, rate in self.rates.items():
            field = getattr(at, name)
            if name == "potential":
                field = self.stencil.gather(field)
            image += (rate * field).sum(axis=0)
        return image

    def add_transpose(self, weights: Array, total: CellFields) -> None:
        for name, rate in self.rates.items():
            added = rate * weights
            field = getattr(total, name)
            field += self.stencil.scatter(added) if name == "potential" else added


@dataclass
class CurrentImage(Image):
    """The fast path for receivers of the current, which forms no tensors."""

    stencil: Stencil
    receiver: OfCurrent
    uses_current = True

    def value(self, at: CellFields) -> Array:
        return self.receiver.read(at.gradient, at.current)

    def linearised(self, at: CellFields) -> Image:
        by_gradient, by_current = self.receiver.rates(at.gradient, at.current)
        return LinearImage(self.stencil, {"gradient": by_gradient, "current": by_current})


@dataclass
class MagneticImage(Image):
    stencil: Stencil
    magnet: Any
    filled: Array
    uses_current = True

    def value(self, at: CellFields) -> Array:
        current = self.stencil.cells(self.filled * at.current[: self.magnet.components])
        return self.stencil.padded(self.magnet.field(current))

    def add_transpose(self, weights: Array, total: CellFields) -> None:
        pulled = self.magnet.pull_back(self.stencil.cells(weights))
        total.current[: len(pulled)] += self.filled * self.stencil.padded(pulled)


@dataclass
class LocalImage(Image):
    """That of any receiver, from its value and its derivatives in the cells of the body."""

    stencil: Stencil
    receiver: Receiver
    filled: Array

    @cached_property
    def _inside(self) -> Array:
        return np.flatnonzero(self.filled)

    def _means(self, nodal: Array) -> Array:
        return self.stencil.gather(nodal).mean(axis=0)[self._inside]

    def _fields(self, at: CellFields) -> Fields:
        makers = {
            "potential": lambda: np.float64(at.level) + self._means(at.potential),
            "gradient": lambda: at.gradient[:, self._inside].T,
            "tensor": lambda: unpack(at.entries[:, self._inside].T),
        }
        return Fields(**{name: makers[name]().astype(float) for name in self.receiver.uses})

    def _padded(self, values: Array) -> Array:
        """``(components, size)`` from ``(cells in the body, components)``."""
        padded = np.zeros((values.shape[1], self.stencil.size), "f4")
        padded[:, self._inside] = values.T
        return padded

    def value(self, at: CellFields) -> Array:
        return self._padded(self.receiver.value(self._fields(at))[:, None])[0]

    def linearised(self, at: CellFields) -> Image:
        derivatives = self.receiver.slopes(self._fields(at))
        dim = self.stencil.grid.dim
        rates = {}
        if "potential" in self.receiver.uses:
            rates["potential"] = np.repeat(derivatives.potential[:, None] / 2**dim, 2**dim, axis=1)
        if "gradient" in self.receiver.uses:
            rates["gradient"] = derivatives.gradient
        if "tensor" in self.receiver.uses:  # an entry off the diagonal stands in two places
            both = derivatives.tensor + derivatives.tensor.swapaxes(1, 2)
            rates["entries"] = pack(both * (1 - np.eye(dim) / 2))
        return LinearImage(self.stencil, {name: self._padded(r) for name, r in rates.items()})


def image_of(receiver: Receiver, stencil: Stencil, filled: Array, magnet: Any) -> Image:
    """``filled``: the share of each cell that the body fills."""
    match receiver:
        case Receiver() if type(receiver).value is Potential.value:
            return PotentialImage()
        case Derivative(axis):
            return ComponentImage("gradient", axis)
        case Entry(row, column):
            return ComponentImage("entries", entry_index(stencil.grid.dim)[row, column])
        case OfCurrent():
            return CurrentImage(stencil, receiver)
        case MagneticField():
            return MagneticImage(stencil, magnet, filled)
    return LocalImage(stencil, receiver, filled)
