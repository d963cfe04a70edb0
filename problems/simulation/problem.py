"""A problem: the truth, and the way observations are drawn from it."""

from collections.abc import Callable, Collection
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Literal, Self

import numpy as np

from ..geometry.box import Box
from ..geometry.shapes import Balls
from ..matern import MaternLaw
from ..support.errors import InputError
from ..survey.observations import Observations, Privilege, Task
from ..tensors import Array, TensorField, entry_pairs, pack, unpack
from .excitations import Excitations

MAX_SAMPLES = 5_000_000
Hole = Box | Balls
RANK_TOLERANCE = 1e-6


def require_draw(noise: float, seed: int) -> None:
    if not 0 <= noise < np.inf:
        raise InputError(f"the noise level must be zero or positive, not {noise}")
    if seed < 0:
        raise InputError(f"the seed must be zero or positive, not {seed}")


@dataclass(frozen=True)
class Problem:
    """A true tensor on a box, its excitations, and where and what is measured."""

    name: str
    domain: Box
    tensor: TensorField
    excitations: Excitations
    interior_samples: int = 15_000
    boundary_samples: int = 4_000
    hole: Hole | None = None
    """Nothing is measured in here. The source is still known."""
    measured: Literal["gradient", "potential"] = "gradient"
    description: str = ""
    own_scores: Callable[[TensorField], dict[str, float]] | None = None
    """Scores that a published benchmark defines for itself."""
    boundary_noise: float = 0.0
    """The deviation of each boundary flux or potential, over the largest swing of these values.

    The boundary tensor's entries get the same share of its local mean eigenvalue.
    """
    unavailable: str | None = None
    """Why it cannot be run, such as for want of a file. Its runs are then skipped."""
    version: int = 1
    """Raise it when the truth or the data of the family change."""
    files: tuple[Path, ...] = ()
    """Those that it reads. A change in one makes stored runs stale, and a cluster is sent them."""

    @property
    def task(self) -> Task:
        return Task(self.domain.dim, self.excitations.boundary, self.measured)

    @property
    def track(self) -> str:
        """That of its `task`, unless a part of the body has no readings."""
        if self.hole is None:
            return self.task.track
        is_determined = self.independent_excitations >= len(entry_pairs(self.domain.dim))
        return "partial" if is_determined else "underdetermined partial"

    @cached_property
    def independent_excitations(self) -> int:
        """The rank of their sources and boundary data. Each gives one equation for the tensor."""
        rng = np.random.default_rng(0)
        on_boundary = self.excitations.boundary_data(*self.domain.sample_boundary(200, rng))
        inside = self.excitations.source(self.domain.sample_interior(200, rng))
        parts = (on_boundary - on_boundary.mean(axis=0), inside)
        drives = np.vstack([part / (np.linalg.norm(part) or 1.0) for part in parts])
        drives /= np.linalg.norm(drives, axis=0).clip(1e-300)
        return int(np.linalg.matrix_rank(drives, RANK_TOLERANCE))

    @property
    def prior(self) -> MaternLaw | None:
        """The law from which the tensor was drawn, if that is Gaussian."""
        return getattr(self.tensor, "law", None)

    def cannot_give(self, privileges: Collection[Privilege]) -> str | None:
        """The reason why one of these inputs does not exist here, if there is one."""
        if "prior" in privileges and self.prior is None:
            return "it needs the prior of the field, and this family has no Gaussian prior"
        return None

    @property
    def simulation_seconds(self) -> float:
        """A rough guess at how long its data take on one core, if they are not cached."""
        return self.excitations.simulation_seconds

    def draft(self) -> Self:
        """The same problem, simulated on a coarse mesh and never cached: for training data."""
        return replace(self, excitations=self.excitations.draft())

    def inside(self, points: Array) -> Array:
        """Which points of `domain` belong to the body."""
        return np.ones(len(points), bool)

    def segment_scores(
        self, tensor: TensorField, material: Callable[[Array], Array] | None
    ) -> dict[str, float]:
        """Those of a result's division into materials, where the problem has any."""
        return {}

    def observed(self, points: Array) -> Array:
        return np.ones(len(points), bool) if self.hole is None else ~self.hole.encloses(points)

    def require_readings(self, seed: int = 0) -> None:
        """Raise if the hole takes every sample point of this seed."""
        if self.hole is None:
            return
        rng = np.random.default_rng(seed).spawn(1)[0]
        if not self.observed(self.domain.sample_interior(self.interior_samples, rng)).any():
            raise InputError(
                f"none of the {self.interior_samples} sample points lies in the observed part, so "
                "there are no readings: leave less unobserved, or raise the parameter interior"
            )

    @cached_property
    def _amplitude(self) -> Array:
        """``(excitations,)``: what the relative noise level is relative to."""
        grid = self.domain.grid(101 if self.domain.dim == 2 else 21)
        if self.measured == "gradient":
            return np.abs(self.excitations.gradient(grid)).max(axis=(0, 2))
        potential = self.excitations.potential(grid)
        return np.abs(potential - potential.mean(axis=0)).max(axis=0)

    def sample(
        self, noise: float = 0.0, seed: int = 0, privileges: Collection[Privilege] = ()
    ) -> Observations:
        """Draw observations.

        Gaussian noise of standard deviation ``noise * max |grad u_k|`` (the largest component)
        is added independently to every measured value. The points, and the noise up to its
        size, depend on the seed alone; privileges change neither.
        """
        require_draw(noise, seed)
        self.require_readings(seed)
        if reason := self.cannot_give(privileges):
            raise InputError(reason)
        inner, outer, inner_noise, outer_noise, drive_noise = np.random.default_rng(seed).spawn(5)
        points = self.domain.sample_interior(self.interior_samples, inner)
        edge, normals = self.domain.sample_boundary(self.boundary_samples, outer)
        excitations = self.excitations
        dim = self.domain.dim
        neumann = excitations.boundary == "neumann"

        def unmeasured(at: Array, *shape: int) -> Array:
            return np.full((len(at), excitations.count, *shape), np.nan)

        def measure(at: Array, rng: np.random.Generator) -> Array:
            exact = getattr(excitations, self.measured)(at).swapaxes(0, 1)
            errors = [size * rng.standard_normal(exact.shape[1:]) for size in self._amplitude]
            values = (exact + noise * np.stack(errors)).swapaxes(0, 1)
            values[~self.observed(at)] = np.nan
            return values

        gradient = unmeasured(points, dim)
        potential = unmeasured(points)
        boundary_gradient = unmeasured(edge, dim)
        boundary_potential = unmeasured(edge)
        if self.measured == "potential":
            potential = measure(points, inner_noise)
        else:
            gradient = measure(points, inner_noise)
            if not neumann:
                boundary_gradient = measure(edge, outer_noise)
        drive = excitations.boundary_data(edge, normals)
        if self.boundary_noise:
            swing = np.abs(drive if neumann else drive - drive.mean(axis=0)).max(axis=0)
            drive = drive + self.boundary_noise * swing * drive_noise.standard_normal(drive.shape)
        if not neumann:
            boundary_potential = drive
        elif "boundary-potential" in privileges:
            boundary_potential = excitations.potential(edge)
        known = self.tensor(edge) if "boundary-tensor" in privileges else None
        if known is not None and self.boundary_noise:
            sizes = self.boundary_noise * np.einsum("paa->p", known) / dim
            known = known + sizes[:, None, None] * unpack(
                drive_noise.normal(size=pack(known).shape)
            )
        start = self._paper_start(points) if "truth-start" in privileges else None
        return Observations(
            domain=self.domain,
            points=points,
            gradient=gradient,
            potential=potential,
            source=excitations.source(points),
            boundary_points=edge,
            normals=normals,
            flux=drive if neumann else unmeasured(edge),
            boundary_potential=boundary_potential,
            boundary_gradient=boundary_gradient,
            boundary_tensor=known,
            start_tensor=start,
            start_flux=None if start is None else excitations.gradient(points) @ start,
            prior=self.prior if "prior" in privileges else None,
            noise_deviation=tuple(noise * self._amplitude) if "noise-level" in privileges else None,
        )

    def _paper_start(self, points: Array) -> Array:
        """The paper's FEM start: the truth, dented by up to a quarter."""
        x, y = ((points - self.domain.lower) / self.domain.sides).T[:2]
        truth = self.tensor(points)
        start = truth * (1 + x * (x - 1))[:, None, None]
        start[:, -1, -1] = truth[:, -1, -1] * (1 + 4 * x * y * (x - 1) * (1 - y))
        return start
