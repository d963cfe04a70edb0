"""A survey and its readings as arrays over points, which is how methods that smooth take them."""

from dataclasses import dataclass, fields
from functools import cached_property
from typing import Literal

import numpy as np

from ..geometry.box import Box
from ..geometry.point_cloud import PointCloud
from ..tensors import Array, Structure
from .readings import Readings

BY_EXCITATION = (
    "gradient",
    "potential",
    "source",
    "flux",
    "boundary_potential",
    "boundary_gradient",
)
"""The arrays whose second axis is the excitation, but for the privileged ``start_flux``."""


def read_only(array: Array) -> Array:
    frozen = np.ascontiguousarray(array, dtype=float).view()
    frozen.flags.writeable = False
    return frozen


@dataclass(frozen=True, eq=False)
class PointTable:
    """NaN means "not measured". The arrays are read-only."""

    domain: Box
    """The domain if ``is_box``, else its bounding box."""
    points: Array
    """``(points, dim)``, inside the domain."""
    gradient: Array
    """``(points, excitations, dim)``"""
    potential: Array
    """``(points, excitations)``"""
    source: Array
    """``(points, excitations)``"""
    boundary_points: Array
    """``(boundary points, dim)``"""
    normals: Array
    """``(boundary points, dim)``, outward and of unit length."""
    flux: Array
    """``(boundary points, excitations)``: ``n . A grad u``."""
    boundary_potential: Array
    """``(boundary points, excitations)``"""
    boundary_gradient: Array
    """``(boundary points, excitations, dim)``"""
    boundary_tensor: Array | None = None
    """``(boundary points, dim, dim)``. Privileged: ``boundary-tensor``."""
    start_tensor: Array | None = None
    """``(points, dim, dim)``. Privileged: ``truth-start``."""
    start_flux: Array | None = None
    """``(points, excitations, dim)``. Privileged: ``truth-start``."""
    is_box: bool = True
    structure: Structure = "full"
    exact_drives: bool = False
    """Whether the sources and boundary values were stated, and so have no noise."""
    relative_surface: float | None = None
    """As in `PointCloud`."""

    def __post_init__(self) -> None:
        for name, array in self.arrays().items():
            object.__setattr__(self, name, read_only(array))

    @property
    def dim(self) -> int:
        return self.domain.dim

    @property
    def excitations(self) -> int:
        return self.source.shape[1]

    @property
    def measured(self) -> Literal["gradient", "potential"]:
        return "gradient" if np.isfinite(self.gradient).any() else "potential"

    @cached_property
    def body(self) -> PointCloud:
        wall = (self.boundary_points, self.normals, self.relative_surface)
        return PointCloud(self.domain, self.is_box, *wall)

    def readings(self) -> Readings:
        """A potential that is a boundary condition is no reading."""
        beside_flux = np.where(np.isfinite(self.flux), self.boundary_potential, np.nan)
        return Readings.of_grid(
            np.concatenate([self.points, self.boundary_points]),
            np.concatenate([self.potential, beside_flux]),
            np.concatenate([self.gradient, self.boundary_gradient]),
        )

    def arrays(self) -> dict[str, Array]:
        values = {field.name: getattr(self, field.name) for field in fields(self)}
        return {name: value for name, value in values.items() if isinstance(value, np.ndarray)}
