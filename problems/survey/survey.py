"""A body and its excitations, whether these were stated by formulas or sampled at points."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from ..geometry.body import Body
from ..geometry.point_cloud import PointCloud
from ..geometry.shapes import Ball
from ..geometry.simplices import Mesh
from ..tensors import Array
from .point_table import PointTable
from .readings import KnownValues, Readings
from .record import Experiment, Feature
from .setup import Condition, Kind, Well

OnWall = Callable[[Array, Array], Array]
"""Maps points of the boundary and their normals to ``(points,)``."""
Denoiser = Callable[[PointTable, int], tuple[Array, Array]]
"""Gives one excitation's fluxes and held potentials without their noise. Further columns of the
fluxes are the modes of their error."""


@dataclass(frozen=True)
class Patch:
    """The facets of a mesh on which one condition holds."""

    kind: Kind
    facets: Array
    value: OnWall
    """The potential, the ambient potential, or the flux, to which a current has been spread."""
    transfer: OnWall | None = None
    errors: OnWall | None = None
    """Gives ``(points, modes)``: with normal weights, what noise leaves unknown of the flux."""
    edges: Array | None = None
    """``(edges, 2)``: in place of facets, the vertices of a line through the body."""
    fitted: str = ""
    """The name of any unknown factor on its transfer, or else on its flux."""

    def simplices(self, mesh: Mesh) -> Array:
        return mesh.facets[self.facets] if self.edges is None else self.edges

    def normals(self, mesh: Mesh) -> Array:
        return mesh.normals[self.facets] if self.edges is None else np.zeros(self.edges.shape)


@dataclass(frozen=True)
class Drive:
    """One excitation on one mesh. The boundary is insulated where no patch lies."""

    source: Callable[[Array], Array] | None
    patches: list[Patch]
    wells: tuple[tuple[Array, float], ...] = ()
    """Points that share a rate equally, and that rate for a unit of depth."""


@dataclass(frozen=True)
class Leak:
    """A source ``transfer (ambient - u)`` in every cell."""

    transfer: Callable[[Array], Array] | None
    """For a unit of volume. None is unknown, and the same throughout."""
    ambient: Callable[[Array], Array]
    depth: Callable[[Array], Array]
    """What turns the transfer that a user states into that for a unit of volume, as a divisor."""


@dataclass(frozen=True)
class Medium:
    """All that a forward solver needs of a survey, on one mesh."""

    mesh: Mesh
    """The body's, and after it any cells that carry the body on without end."""
    origin: Array
    """``(vertices,)``: the vertex of the body whose tensor each takes."""
    drives: list[Drive]
    depth: Callable[[Array], Array] | None = None
    """A weight on every integral: a varying thickness, or the way round an axis."""
    leak: Leak | None = None
    terminals: Array = field(default_factory=lambda: np.empty((0, 0)))
    """``(electrodes, dim)``: the places at which wells and sensors are wired to metal."""
    contacts: tuple[Array, ...] = ()
    """The facets under each."""
    impedance: float | None = None
    is_profile: bool = False


class Survey(ABC):
    body: Body | PointCloud
    excitations: int
    has_flux: bool
    """Whether the flux is given anywhere on the boundary."""
    features: frozenset[Feature] = frozenset()
    exact_drives: ClassVar[bool]
    """Stated drives have no noise and no gaps, and may change abruptly between any two points."""

    @cached_property
    def knows_sources(self) -> bool:
        """Without them, nothing can be solved forward."""
        return True

    @abstractmethod
    def mesh(self, vertices: float, sensors: Array) -> Mesh:
        """With about so many vertices, and more at wells and electrodes."""

    @abstractmethod
    def drives(self, mesh: Mesh, denoise: Denoiser | None = None) -> list[Drive]: ...

    @abstractmethod
    def table(self, readings: Readings) -> PointTable: ...

    @abstractmethod
    def drive_key(self, k: int) -> Hashable:
        """Equal for excitations that drive the body in the same way."""

    @abstractmethod
    def take(self, excitations: Array) -> "Survey":
        """With these excitations only."""

    def medium(self, mesh: Mesh, denoise: Denoiser | None = None) -> Medium:
        return Medium(mesh, np.arange(len(mesh.vertices)), self.drives(mesh, denoise))

    def superposed(self) -> "tuple[Survey, Any]":
        """Fewer excitations, if some will do, and the sparse matrix that mixes these from them."""
        from scipy import sparse

        return self, sparse.eye_array(self.excitations, format="csr")

    def wells(self, k: int) -> tuple[Well, ...]:
        return ()

    def electrodes(self, k: int) -> list[tuple[Ball, Condition]]:
        """The conditions of excitation ``k`` that hold within a ball."""
        return []

    def experiment(self, readings: Readings, known: KnownValues | None) -> Experiment | None:
        return None
