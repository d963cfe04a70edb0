"""What is known of an experiment before anything is measured."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Literal

import numpy as np

from ..geometry.body import Body
from ..geometry.box import Box
from ..geometry.shapes import Ball, Line, circle
from ..tensors import Array

Kind = Literal["potential", "unknown", "flux", "current", "electrode", "convection", "far"]
Place = str | Ball | Box | Line
Section = Literal["sheet", "axisymmetric", "profile"]
"""What a 2D domain is a section of."""
GROUNDING: tuple[Kind, ...] = ("potential", "unknown", "convection", "far")
"""Through these, the body can exchange any net current with its surroundings."""
WELL_POINTS = 96


@dataclass(frozen=True)
class Condition:
    """What holds on a part of the boundary.

    ``current`` spreads a total evenly, and ``electrode`` lets it enter at one common potential.
    """

    on: Place
    kind: Kind
    value: str = "0"
    """A formula: the potential, the flux, the total current, or the ambient potential."""
    transfer: str = "0"
    key: str = field(default="", compare=False)
    """Where the user wrote it, for messages."""
    fitted: str = field(default="", repr=False)
    """The key of its transfer or flux, if that is an unknown constant. Its formula is then 1."""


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
            angles = np.pi * (3 - 5**0.5) * np.arange(WELL_POINTS)
            rings = np.sqrt(1 - heights**2)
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


@dataclass(frozen=True)
class Leakage:
    """A source ``transfer (ambient - u)``, for a unit of a sheet's area or else of volume."""

    transfer: str | None
    """None is unknown."""
    ambient: str = "0"


@dataclass(frozen=True)
class Electrodes:
    """Metal on the boundary. A well or a sensor at the centre of one is wired to it."""

    centres: tuple[tuple[float, ...], ...]
    width: float
    impedance: float | None = None
    """Of the contact, times its area. None is unknown."""

    @property
    def balls(self) -> list[Ball]:
        return [Ball(centre, self.width / 2) for centre in self.centres]


@dataclass(frozen=True, eq=False)
class Setup:
    body: Body
    excitations: tuple[Excitation, ...]
    section: Section = "sheet"
    thickness: str | None = None
    """A formula, where it varies. That of the body is then 1."""
    leakage: Leakage | None = None
    electrodes: Electrodes | None = None

    def depth(self, points: Array) -> Array:
        """``(points,)``: the extent out of the plane, over the body's thickness."""
        if self.section == "axisymmetric":
            return 2 * np.pi * np.abs(points[:, 0])
        within = np.clip(points, self.body.bounds.lower, self.body.bounds.upper)
        return evaluate(self.thickness or "1", within)

    @property
    def conditions(self) -> list[Condition]:
        lists = dict.fromkeys(excitation.conditions for excitation in self.excitations)
        return list(dict.fromkeys(condition for conditions in lists for condition in conditions))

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
