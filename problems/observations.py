"""What a method is given: arrays and a domain, and nothing else."""

import hashlib
from dataclasses import dataclass, fields
from typing import Literal

import numpy as np

from .geometry.box import Box
from .tensors import Array

Privilege = Literal["boundary-tensor", "boundary-potential", "truth-start"]
"""Inputs taken from the truth. A method gets one only if it declares the need."""


@dataclass(frozen=True)
class Task:
    """The kind of data, which is all a method learns before it says whether it can cope."""

    dim: int
    boundary: Literal["neumann", "dirichlet"]
    measured: Literal["gradient", "potential"] = "gradient"
    is_box: bool = True


@dataclass(frozen=True, eq=False)
class Observations:
    """Measurements for ``-div(A grad u_k) = f_k``. NaN means "not measured".

    The arrays are read-only.
    """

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

    def __post_init__(self) -> None:
        for name, array in self.arrays().items():
            frozen = np.ascontiguousarray(array, dtype=float).view()
            frozen.flags.writeable = False
            object.__setattr__(self, name, frozen)

    @property
    def dim(self) -> int:
        return self.domain.dim

    @property
    def excitations(self) -> int:
        return self.source.shape[1]

    @property
    def task(self) -> Task:
        return Task(
            dim=self.dim,
            boundary="neumann" if np.isfinite(self.flux).any() else "dirichlet",
            measured="gradient" if np.isfinite(self.gradient).any() else "potential",
            is_box=self.is_box,
        )

    def arrays(self) -> dict[str, Array]:
        values = {field.name: getattr(self, field.name) for field in fields(self)}
        return {name: value for name, value in values.items() if isinstance(value, np.ndarray)}

    def fingerprint(self) -> str:
        digest = hashlib.sha256(repr((self.domain, self.is_box)).encode())
        for name, array in self.arrays().items():
            digest.update(f"{name}{array.shape}".encode())
            digest.update(array.tobytes())
        return digest.hexdigest()[:16]
