"""Excitations with no closed form: solved forward once, and cached on disk."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from ..geometry.box import Box
from ..geometry.meshing import lattice_mesh
from ..tensors import Array, TensorField
from .excitations import Boundary, Excitations, formula_field, harmonic_patterns
from .problem import Problem

# Primes, so that no method's mesh shares nodes with these.
DEFAULT_CELLS = {2: 127, 3: 23}
DRAFT_CELLS = {2: 23, 3: 11}
SECONDS = {2: 3.0, 3: 15.0}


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
    is_draft: bool = False

    @property
    def simulation_seconds(self) -> float:
        return SECONDS[self.domain.dim]

    def draft(self) -> "Simulated":
        return replace(self, cells=DRAFT_CELLS[self.domain.dim], is_draft=True)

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
    def _evaluate(self) -> Callable[[Array], tuple[Array, Array]]:
        from .cache import cached
        from .forward import Simulator

        cells = self.cells or DEFAULT_CELLS[self.domain.dim]
        simulator = Simulator(mesh := lattice_mesh(self.domain, cells, self.interfaces))

        def solve() -> Array:
            return simulator.solve(self.tensor, self.drives(mesh))

        drives = repr((self.boundary, self.sources, self.values, self.harmonics)).encode()
        solutions = (
            solve() if self.is_draft else cached("potentials", mesh, self.tensor, drives, solve)
        )
        return partial(simulator.evaluate, solutions)

    def potential(self, points: Array) -> Array:
        return self._evaluate(points)[0]

    def gradient(self, points: Array) -> Array:
        return self._evaluate(points)[1]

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
