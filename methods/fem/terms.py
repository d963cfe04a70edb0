"""What the terms of ``fem`` are written in: where they are summed, and the fields there.

A residual is affine in the unknowns. It is written once, on arrays of symbols: those of UFL where
DOLFINx assembles it, and `Affine` elsewhere.
"""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ...problems.tensors import Array, entry_index, entry_pairs, pack, unpack
from ..parts.terms import Term


@dataclass(frozen=True)
class Cells:
    """The whole mesh, over which the backend integrates. The data are the `Coefficients`."""

    density: str | None = None
    """The coefficient that weighs the integrand."""


@dataclass(frozen=True)
class Points:
    probe: Any
    """The sparse map ``(points, nodes)`` from nodal values to what is read at each point."""
    measure: Array
    """``(points,)``"""
    given: Mapping[str, Array] = field(default_factory=dict)
    """Data, each ``(points,)`` or ``(points, dim)``."""
    slopes: tuple[Any, ...] = ()
    """The maps to the derivative along each axis, if the residual needs those."""


@dataclass(frozen=True)
class Fields:
    """A node has the tensor's entries, a flux and perhaps a potential. ``at[name]`` gives data."""

    dim: int
    unknown: Callable[[int, int | None], Any]
    """The symbol of an unknown at a node, or of its derivative along an axis."""
    given: Mapping[str, Any]

    def __getitem__(self, name: str) -> Any:
        return self.given[name]

    @property
    def _entries(self) -> int:
        return len(entry_pairs(self.dim))

    def _tensor(self, axis: int | None) -> Array:
        return unpack(symbols(self.unknown(entry, axis) for entry in range(self._entries)))

    @property
    def a(self) -> Array:
        """``(dim, dim)``"""
        return self._tensor(None)

    @property
    def grad_a(self) -> Array:
        """``(axes, dim, dim)``"""
        return np.stack([self._tensor(axis) for axis in range(self.dim)])

    @property
    def sigma(self) -> Array:
        return symbols(self.unknown(self._entries + axis, None) for axis in range(self.dim))

    @property
    def div_sigma(self) -> Any:
        return symbols(self.unknown(self._entries + axis, axis) for axis in range(self.dim)).sum()

    @property
    def u(self) -> Any:
        return self.unknown(self._entries + self.dim, None)

    @property
    def grad_u(self) -> Array:
        return symbols(self.unknown(self._entries + self.dim, axis) for axis in range(self.dim))


Residual = Callable[[Fields], Any]
"""Gives one symbol, or an array of them."""
FemTerm = Term[Cells | Points, Residual]


def symbols(items: Iterable[Any]) -> Array:
    return np.fromiter(items, object)


def components(residual: Any) -> list[Any]:
    return list(residual.ravel()) if isinstance(residual, np.ndarray) else [residual]


def frobenius(tensors: Array) -> Array:
    """Packed entries, scaled so that their squares sum to the squared Frobenius norm."""
    return pack(tensors) * np.sqrt(np.bincount(entry_index(tensors.shape[-1]).ravel()))


@dataclass(frozen=True)
class Affine:
    """``constant + sum of factor * unknown``, where each number may be an array over points."""

    constant: Any
    factors: Mapping[tuple[int, int | None], Any] = field(default_factory=dict)
    """By the arguments of `Fields.unknown`."""

    @classmethod
    def unknown(cls, place: int, axis: int | None) -> "Affine":
        return cls(0.0, {(place, axis): 1.0})

    def __add__(self, other: "Affine") -> "Affine":
        factors = dict(self.factors)
        for key, factor in other.factors.items():
            factors[key] = factors.get(key, 0.0) + factor
        return Affine(self.constant + other.constant, factors)

    def __sub__(self, other: "Affine") -> "Affine":
        return self + other * -1.0

    def __mul__(self, other: "Affine | float") -> "Affine":
        if not isinstance(other, Affine):
            return Affine(self.constant * other, {k: f * other for k, f in self.factors.items()})
        if self.factors and other.factors:
            raise TypeError("a product of two unknowns must be linearised")
        return other * self.constant if other.factors else self * other.constant
