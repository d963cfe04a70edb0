"""What is known of an experiment before anything is measured."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Literal

import numpy as np

from ..geometry.body import Body
from ..geometry.shapes import Ball, circle
from ..tensors import Array

Kind = Literal["potential", "unknown", "flux", "current", "electrode", "convection"]
GROUNDING: tuple[Kind, ...] = ("potential", "unknown", "convection")
"""Through these, the body can exchange any net current with its surroundings."""
WELL_POINTS = 96


@dataclass(frozen=True)
class Condition:
    """What holds on a part of the boundary.

    ``current`` spreads a total evenly, and ``electrode`` lets it enter at one common potential.
    """

    on: str | Ball
    kind: Kind
    value: str = "0"
    """A formula: the potential, the flux, the total current, or the ambient potential."""
    transfer: str = "0"
    key: str = field(default="", compare=False)
    """Where the user wrote it, for messages."""


@dataclass(frozen=True)
class Well:
    at: tuple[float, ...]
    rate: float
    """Positive adds."""
    radius: float = 0.0
    """Zero for a point. Otherwise the rate is spread over a circle or sphere."""
    key: str = field(default="", compare=False)

    def points(self, body: Body) -> Array:
        """``(points, dim)``: point sources that share the rate equally."""
        if not self.radius:
            return np.array([self.at])
        if body.dim == 2:
            points = circle(self.at, self.radius, WELL_POINTS)
        else:  # Fibonacci's spiral
            heights = (2 * np.arange(WELL_POINTS) + 1) / WELL_POINTS - 1
            angles, rings = np.pi * (3 - 5**0.5) * np.arange(WELL_POINTS), np.sqrt(1 - heights**2)
            directions = np.stack([rings * np.cos(angles), rings * np.sin(angles), heights], axis=1)
            points = self.at + self.radius * directions
        inside = body.holds(points)
        return points[inside] if inside.any() else np.array([self.at])


@dataclass(frozen=True)
class Excitation:
    source: str = "0"
    wells: tuple[Well, ...] = ()
    conditions: tuple[Condition, ...] = ()
    """Those common to all excitations, then its own. A later one overrides an earlier one."""


@dataclass(frozen=True, eq=False)
class Setup:
    body: Body
    excitations: tuple[Excitation, ...]

    @property
    def conditions(self) -> list[Condition]:
        return list(dict.fromkeys(c for e in self.excitations for c in e.conditions))

    @property
    def wells(self) -> list[Well]:
        return [well for excitation in self.excitations for well in excitation.wells]


def evaluate(formula: str, points: Array, normals: Array | None = None) -> Array:
    """``(points,)``"""
    try:
        return np.full(len(points), float(formula))
    except ValueError:
        return _compiled(formula, points.shape[1], normals is not None)(points, normals)[:, 0]


@lru_cache(maxsize=1024)
def _compiled(formula: str, dim: int, normals: bool) -> Callable[..., Array]:
    from ..support import formulas  # sympy is slow to import, and most experiments need none

    return formulas.compiled([formulas.parse(formula, dim, normals=normals)], dim)
