"""Excitations of a problem, and those whose potentials are known in closed form."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Literal

import numpy as np

from ..geometry.box import Box
from ..geometry.simplices import Mesh
from ..support.errors import InputError
from ..survey.survey import Drive, Patch
from ..tensors import Array, entry_index, unpack

Boundary = Literal["neumann", "dirichlet"]

_HARMONICS = {
    2: [
        *("X", "Y", "X*Y", "(X^2 - Y^2)/2", "(X^3 - 3*X*Y^2)/3", "(3*X^2*Y - Y^3)/3"),
        *("X^3*Y - X*Y^3", "(X^4 - 6*X^2*Y^2 + Y^4)/4"),
        *("(X^5 - 10*X^3*Y^2 + 5*X*Y^4)/5", "(5*X^4*Y - 10*X^2*Y^3 + Y^5)/5"),
    ],
    3: [
        *("X", "Y", "Z", "X*Y", "Y*Z", "X*Z", "(X^2 - Y^2)/2", "(X^2 + Y^2 - 2*Z^2)/4", "X*Y*Z"),
        *("Z*(X^2 - Y^2)/2", "X*(Y^2 - Z^2)/2", "Y*(Z^2 - X^2)/2"),
    ],
}


def harmonic_patterns(domain: Box, count: int) -> tuple[str, ...]:
    """The first ``count`` harmonic polynomials about the centre, with gradients of order one."""
    patterns = _HARMONICS[domain.dim]
    if count > len(patterns):
        raise InputError(f"at most {len(patterns)} excitations can be added in {domain.dim}D")
    radius = float(domain.sides.max()) / 2
    shifted = {
        ord(name): f"(({name.lower()} - {float(centre)!r})/{radius!r})"
        for name, centre in zip("XYZ", domain.centre)
    }
    return tuple(f"{radius!r}*({pattern.translate(shifted)})" for pattern in patterns[:count])


def formula_field(texts: tuple[str, ...], dim: int, normals: bool = False) -> Callable[..., Array]:
    from ..support import formulas

    return formulas.compiled([formulas.parse(text, dim, normals=normals) for text in texts], dim)


@dataclass(frozen=True)
class FormulaTensor:
    """A tensor field given by one formula for each entry of the upper triangle, by rows."""

    entries: tuple[str, ...]

    @property
    def dim(self) -> int:
        return {3: 2, 6: 3}[len(self.entries)]

    @cached_property
    def _evaluate(self) -> Callable[[Array], Array]:
        return formula_field(self.entries, self.dim)

    def __call__(self, points: Array) -> Array:
        return unpack(self._evaluate(points))


class Excitations(ABC):
    """Sources and boundary data, with the potentials they produce."""

    boundary: Boundary

    @property
    @abstractmethod
    def count(self) -> int: ...

    @abstractmethod
    def potential(self, points: Array) -> Array:
        """``(points, excitations)``"""

    @abstractmethod
    def gradient(self, points: Array) -> Array:
        """``(points, excitations, dim)``"""

    @abstractmethod
    def source(self, points: Array) -> Array:
        """``(points, excitations)``"""

    @abstractmethod
    def boundary_data(self, points: Array, normals: Array) -> Array:
        """``(points, excitations)``: the normal flux (Neumann) or the potential (Dirichlet)."""

    @abstractmethod
    def resized(self, count: int, domain: Box) -> "Excitations":
        """The first ``count`` excitations, continued with harmonic patterns if there are fewer."""

    @property
    def simulation_seconds(self) -> float:
        return 0.0

    def draft(self) -> "Excitations":
        return self

    def drives(self, mesh: Mesh) -> list[Drive]:
        kind = "flux" if self.boundary == "neumann" else "potential"
        wall = np.arange(len(mesh.facets))
        return [
            Drive(
                lambda points, k=k: self.source(points)[:, k],
                [Patch(kind, wall, lambda *at, k=k: self.boundary_data(*at)[:, k])],
            )
            for k in range(self.count)
        ]


@dataclass(frozen=True)
class Manufactured(Excitations):
    """Given potentials, from which sources and boundary data are derived symbolically."""

    tensor: FormulaTensor
    potentials: tuple[str, ...]
    boundary: Boundary

    @property
    def count(self) -> int:
        return len(self.potentials)

    @cached_property
    def _fields(self) -> dict[str, Callable[[Array], Array]]:
        from ..support import formulas

        dim = self.tensor.dim
        entries = [formulas.parse(text, dim) for text in self.tensor.entries]
        potentials = [formulas.parse(text, dim) for text in self.potentials]
        gradients = [formulas.gradient(potential, dim) for potential in potentials]

        def source(gradient: list[Any]) -> Any:
            flux: list[Any] = [
                sum(entries[i] * slope for i, slope in zip(row, gradient))
                for row in entry_index(dim)
            ]
            return -sum(part.diff(x) for part, x in zip(flux, formulas.COORDINATES))

        return {
            "potential": formulas.compiled(potentials, dim),
            "gradient": formulas.compiled([slope for g in gradients for slope in g], dim),
            "source": formulas.compiled([source(gradient) for gradient in gradients], dim),
        }

    def potential(self, points: Array) -> Array:
        return self._fields["potential"](points)

    def gradient(self, points: Array) -> Array:
        return self._fields["gradient"](points).reshape(len(points), self.count, self.tensor.dim)

    def source(self, points: Array) -> Array:
        return self._fields["source"](points)

    def boundary_data(self, points: Array, normals: Array) -> Array:
        if self.boundary == "dirichlet":
            return self.potential(points)
        return np.einsum("pa,pab,pkb->pk", normals, self.tensor(points), self.gradient(points))

    def resized(self, count: int, domain: Box) -> "Manufactured":
        added = harmonic_patterns(domain, max(count - self.count, 0))
        return replace(self, potentials=(*self.potentials, *added)[:count])
