"""Excitations with no closed form: solved forward once, and cached on disk."""

import hashlib
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from ..geometry.box import Box
from ..problem import Problem
from ..support.storage import cached_arrays
from ..tensors import Array, TensorField
from .excitations import Boundary, Excitations, formula_field, harmonic_patterns

if TYPE_CHECKING:
    from .forward import Potentials

# Primes, so that no method's mesh shares nodes with these.
DEFAULT_CELLS = {2: 127, 3: 23}


@dataclass(frozen=True)
class Simulated(Excitations):
    """Given sources and boundary data, as formulas; the potentials come from finite elements."""

    domain: Box
    tensor: TensorField
    boundary: Boundary
    sources: tuple[str, ...] = ()
    values: tuple[str, ...] = ()
    """The flux, which may use ``nx, ny, nz``, or the potential, on the boundary."""
    harmonics: int = 0
    """Further excitations: no source, and the boundary data of a harmonic polynomial."""
    cells: int | None = None
    interfaces: Callable[[float], Array] | None = None
    """Points on the tensor's jumps, at a given spacing, for the mesh to follow (2D)."""

    @property
    def count(self) -> int:
        return len(self.values) + self.harmonics

    @cached_property
    def _source(self) -> Callable[[Array], Array]:
        return formula_field((*self.sources, *("0",) * self.harmonics), self.domain.dim)

    @cached_property
    def _boundary_data(self) -> Callable[[Array, Array], Array]:
        from ..support import formulas

        dim = self.domain.dim
        neumann = self.boundary == "neumann"
        added = [formulas.parse(p, dim) for p in harmonic_patterns(self.domain, self.harmonics)]
        if neumann:
            added = [np.dot(formulas.gradient(p, dim), formulas.NORMALS[:dim]) for p in added]
        given = [formulas.parse(text, dim, normals=neumann) for text in self.values]
        return formulas.compiled(given + added, dim)

    @cached_property
    def _potentials(self) -> "Potentials":
        import skfem

        from . import forward

        cells = self.cells or DEFAULT_CELLS[self.domain.dim]
        mesh = forward.build_mesh(self.domain, cells, self.interfaces)
        digest = hashlib.sha256(Path(forward.__file__).read_bytes())
        digest.update(repr((skfem.__version__, self.boundary, self.sources, self.values)).encode())
        for array in (mesh.p, self.tensor(mesh.p[:, mesh.t].mean(axis=1).T), [self.harmonics]):
            digest.update(np.ascontiguousarray(array).tobytes())
        arrays = cached_arrays(
            f"forward-{digest.hexdigest()[:24]}", lambda: forward.solve(mesh, self.tensor, self)
        )
        return forward.Potentials(mesh, arrays["cell_dofs"], arrays["coefficients"])

    def potential(self, points: Array) -> Array:
        return self._potentials.evaluate(points)[0]

    def gradient(self, points: Array) -> Array:
        return self._potentials.evaluate(points)[1]

    def source(self, points: Array) -> Array:
        return self._source(points)

    def boundary_data(self, points: Array, normals: Array) -> Array:
        return self._boundary_data(points, normals)

    def resized(self, count: int, domain: Box) -> "Simulated":
        return replace(
            self,
            sources=self.sources[:count],
            values=self.values[:count],
            harmonics=max(count - len(self.values), 0),
        )

    def discretisation_error(self) -> float:
        """The worst relative L2 distance of a gradient from that on a mesh half as fine.

        This bounds the error of the data as long as halving the mesh at least halves it.
        """
        coarse = replace(self, cells=(self.cells or DEFAULT_CELLS[self.domain.dim]) // 2)
        points = self.domain.sample_interior(20_000, np.random.default_rng(0))
        fine = self.gradient(points)
        squared = ((coarse.gradient(points) - fine) ** 2).sum(axis=(0, 2))
        return float(np.sqrt(squared / (fine**2).sum(axis=(0, 2))).max())


def simulated_problem(
    tensor: TensorField,
    domain: Box,
    *,
    excitations: int = 6,
    boundary: Boundary = "neumann",
    description: str = "",
) -> Problem:
    """A problem from any tensor field: no sources, and harmonic patterns on the boundary."""
    drive = Simulated(domain, tensor, boundary, harmonics=excitations)
    return Problem("", domain, tensor, drive, description=description)
