"""What a method is given: measurements and their set-up, and nothing of the truth."""

import hashlib
from dataclasses import dataclass, fields
from typing import Literal

import numpy as np

from .experiment.readings import Readings
from .experiment.record import Experiment, Feature
from .geometry.box import Box
from .tensors import Array, Structure

Privilege = Literal["boundary-tensor", "boundary-potential", "truth-start"]
"""Inputs taken from the truth. A method gets one only if it declares the need."""


@dataclass(frozen=True)
class Task:
    """The kind of data, which is all a method learns before it says whether it can cope."""

    dim: int
    boundary: Literal["neumann", "dirichlet"]
    measured: Literal["gradient", "potential"] = "gradient"
    is_box: bool = True
    features: frozenset[Feature] = frozenset()
    """What the set-up holds beyond the paper's: wells, electrodes, a structure of the tensor."""
    is_experiment: bool = False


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
    structure: Structure = "full"
    uniform: bool = False
    """Whether one tensor holds for the whole body."""
    experiment: Experiment | None = None
    """The exact set-up and the readings one by one, of which the arrays above are samples."""
    features: frozenset[Feature] = frozenset()
    """Those of the experiment. The arrays cannot show all of them."""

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
        assumed: set[Feature] = set() if self.structure == "full" else {self.structure}
        if self.uniform:
            assumed.add("uniform")
        return Task(
            dim=self.dim,
            boundary="neumann" if np.isfinite(self.flux).any() else "dirichlet",
            measured="gradient" if np.isfinite(self.gradient).any() else "potential",
            is_box=self.is_box,
            features=self.features | assumed,
            is_experiment=self.experiment is not None,
        )

    def readings(self) -> Readings:
        """Every measured value, one to a row. A potential that is a boundary condition is none."""
        if self.experiment is not None:
            return self.experiment.readings
        beside_flux = np.where(np.isfinite(self.flux), self.boundary_potential, np.nan)
        return Readings.of_grid(
            np.concatenate([self.points, self.boundary_points]),
            np.concatenate([self.potential, beside_flux]),
            np.concatenate([self.gradient, self.boundary_gradient]),
        )

    def arrays(self) -> dict[str, Array]:
        values = {field.name: getattr(self, field.name) for field in fields(self)}
        return {name: value for name, value in values.items() if isinstance(value, np.ndarray)}

    def fingerprint(self) -> str:
        digest = hashlib.sha256(repr((self.domain, self.is_box)).encode())
        for name, array in self.arrays().items():
            digest.update(f"{name}{array.shape}".encode())
            digest.update(array.tobytes())
        if self.task.features or self.experiment:
            digest.update(repr(sorted(self.task.features)).encode())
            digest.update(self.experiment.fingerprint() if self.experiment else b"")
        return digest.hexdigest()[:16]
