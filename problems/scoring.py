"""Errors of a tensor field, integrated by a Gauss rule that owes nothing to the sample points."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .geometry.box import Box, product_grid
from .simulation.problem import Problem
from .tensors import Array, entry_names, map_eigenvalues, pack

# Cells an axis and Gauss points a cell. Cells are split where they meet an unobserved box.
RULES = {2: (50, 3), 3: (10, 3)}
COARSE_RULES = {2: (20, 3), 3: (5, 3)}
Z_95 = 1.959964
INTERVALS = {"coverage": Z_95, "coverage_80": 1.281552, "coverage_50": 0.674490}
"""The half-width of each interval, in standard deviations."""
ISOTROPIC = 1e-9
"""Eigenvalues that differ by less than this share are equal but for rounding."""
RANDOM_ANGLE = {2: np.pi / 4, 3: 1.0}
"""The mean angle, in radians, between a given axis and one drawn at random."""


@dataclass(frozen=True)
class Scorer:
    """Relative L2 Frobenius errors against one problem's truth."""

    points: Array
    weights: Array
    truth: Array
    observed: Array

    @classmethod
    def of(cls, problem: Problem, coarse: bool = False) -> "Scorer":
        """The coarse rule serves convergence histories, which need many cheap scores."""
        domain = problem.domain
        hole = problem.hole
        cells, order = (COARSE_RULES if coarse else RULES)[domain.dim]
        nodes, weights = np.polynomial.legendre.leggauss(order)
        axes = []
        measures = []
        for axis in range(domain.dim):
            edges = np.linspace(domain.lower[axis], domain.upper[axis], cells + 1)
            if isinstance(hole, Box):
                cuts = np.clip([hole.lower[axis], hole.upper[axis]], edges[0], edges[-1])
                distance = np.abs(cuts[:, None] - edges).min(axis=1)
                edges = np.union1d(edges, cuts[distance > 1e-9 * domain.sides[axis]])
            half = np.diff(edges)[:, None] / 2
            axes.append((edges[:-1, None] + half * (nodes + 1)).ravel())
            measures.append((half * weights).ravel())
        points = product_grid(axes)
        inside = problem.inside(points)
        points = points[inside]
        measure = product_grid(measures).prod(axis=1)[inside]
        return cls(points, measure, problem.tensor(points), problem.observed(points))

    def error(self, tensors: Array, where: Array | None = None) -> float:
        """``tensors``: the field at `points`. NaN if ``where`` selects nothing."""
        weights = self.weights if where is None else self.weights * where
        norm = weights @ (self.truth**2).sum(axis=(1, 2))
        misfit = weights @ ((tensors - self.truth) ** 2).sum(axis=(1, 2))
        return float(np.sqrt(misfit / norm)) if norm > 0 else np.nan

    def log_error(self, tensors: Array) -> float:
        """The root mean square of ``|log A - log truth|_F / sqrt(dim)``; NaN unless A is definite.

        A scalar that is too large or too small by a factor ``q`` everywhere scores ``log q``.
        """
        if np.linalg.eigvalsh(tensors).min() <= 0:
            return np.nan
        gaps = map_eigenvalues(tensors, np.log) - map_eigenvalues(self.truth, np.log)
        return float(
            np.sqrt(np.average((gaps**2).sum(axis=(1, 2)), weights=self.weights) / len(gaps[0]))
        )

    def angle_error(self, tensors: Array) -> float:
        """The mean angle between the principal directions, in degrees; NaN for an isotropic truth.

        The weight is the logarithm of the truth's largest eigenvalue over its second, since the
        direction means little where these are close. A tensor with no principal direction scores
        as a direction at random would.
        """
        true_values, true_axes = np.linalg.eigh(self.truth)
        weights = self.weights * np.log(true_values[:, -1] / true_values[:, -2])
        if weights.sum() <= ISOTROPIC * self.weights.sum():
            return np.nan
        values, axes = np.linalg.eigh(tensors)
        cosines = np.abs((axes[:, :, -1] * true_axes[:, :, -1]).sum(axis=1))
        has_direction = values[:, -1] - values[:, -2] > ISOTROPIC * np.abs(values[:, -1])
        at_random = RANDOM_ANGLE[len(self.truth[0])]
        angles = np.where(has_direction, np.arccos(cosines.clip(max=1)), at_random)
        return float(np.degrees(np.average(angles, weights=weights)))

    def ratio_error(self, tensors: Array) -> float:
        """The root mean square error of ``log(largest / least eigenvalue)``.

        It is NaN unless the tensors are definite.
        """
        values = np.linalg.eigvalsh(np.stack([tensors, self.truth]))
        if values.min() <= 0:
            return np.nan
        found, true = np.log(values[..., -1]) - np.log(values[..., 0])
        return float(np.sqrt(np.average((found - true) ** 2, weights=self.weights)))

    @cached_property
    def _log_constant(self) -> float:
        mean = np.average(map_eigenvalues(self.truth, np.log), axis=0, weights=self.weights)
        return self.log_error(map_eigenvalues(mean[None], np.exp))

    def scores(self, tensors: Array, std: Array | None = None) -> dict[str, float]:
        """Every score of a run.

        An entry's error is relative to the whole tensor, since an entry may vanish.
        """
        mean = np.average(self.truth, axis=0, weights=self.weights)
        misfit = pack(tensors - self.truth)
        norm = self.weights @ (self.truth**2).sum(axis=(1, 2))
        by_entry = np.sqrt(self.weights @ misfit**2 / norm)
        scores = {
            "error": self.error(tensors),
            "error_observed": self.error(tensors, self.observed),
            "error_unobserved": self.error(tensors, ~self.observed),
            **{f"error_{n}": float(e) for n, e in zip(entry_names(len(mean)), by_entry)},
            "error_constant": self.error(mean),
            "error_log": self.log_error(tensors),
            "error_log_constant": self._log_constant,
            "error_angle": self.angle_error(tensors),
            "error_ratio": self.ratio_error(tensors),
        }
        if std is not None:
            scores |= self._coverage(misfit, pack(std))
        return scores

    def _coverage(self, misfit: Array, std: Array) -> dict[str, float]:
        """An entry that is zero by the tensor's structure, and is right, does not count."""
        free = std.any(axis=0) | misfit.any(axis=0)
        misfit, std = (np.abs(a[:, free] if free.any() else a) for a in (misfit, std))
        scores = {
            name: float(np.average((misfit <= z * std).mean(axis=1), weights=self.weights))
            for name, z in INTERVALS.items()
        }
        spread = np.sqrt(np.average((misfit**2).mean(axis=1), weights=self.weights))
        return scores | {"half_width": float(Z_95 * np.median(std) / spread) if spread else np.nan}
