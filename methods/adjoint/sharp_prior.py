"""A prior that favours pieces of constant tensor with sharp edges between them.

Its penalty on the coordinates ``m`` of log A is ``integral of |grad m|^power``. A power of one
gives total variation, and a lower one sharper edges. Each step replaces that by the Gaussian that
touches it at the current estimate, ``integral of w |grad m|^2`` with
``w = (|grad m|^2 + softness^2)^(power / 2 - 1)``, which is small across an edge. The marginal
likelihood of this Gaussian chooses one factor for the size and one for the anisotropy.
"""

from itertools import pairwise

import numpy as np

from ...problems.geometry.simplices import Mesh
from ...problems.tensors import Array
from ..forward.cholesky import Cholesky, Library
from ..forward.elements import Pattern
from ..forward.uniform import mean_variances
from .posterior import Posterior

SOFTNESS = 0.1
"""Slopes below this share of the mean slope count as flat."""
STEEPEST = 0.99
"""Slopes beyond this quantile cost no less than at it, or single vertices would run away."""
LONGEST_STEP = 1.5
VARIANCE_RANGE = (1e-6, 1e3)


def steepness(mesh: Mesh, field: Array) -> Array:
    """``(cells,)``: the norm of the gradient of ``(vertices, coordinates)``."""
    return np.linalg.norm(mesh.slopes.swapaxes(1, 2) @ field[mesh.cells], axis=(1, 2))


def participation_ratio(mesh: Mesh, field: Array) -> float:
    """The share of the body over which the field varies: near zero if it has only edges."""
    slopes = steepness(mesh, field) + 1e-150
    return float((mesh.volumes @ slopes) ** 2 / (mesh.volumes @ slopes**2) / mesh.volumes.sum())


class SharpPrior:
    name, annealing, cheap_rounds, least_noise = "sharp", 0.4, 1, 3e-4

    def __init__(
        self, mesh: Mesh, start: Array, power: float, weight: float | None, library: Library
    ) -> None:
        """``start``: ``(vertices, coordinates)``, from which the first weights are taken."""
        self._mesh, self._parts, self._fixed = mesh, start.shape[1], weight is not None
        self._power = power
        self._pattern = Pattern(mesh.cells, mesh.cells, (len(mesh.vertices), len(mesh.vertices)))
        extent = np.ptp(mesh.vertices, axis=0).max()
        shares = mesh.volumes / mesh.volumes.sum()
        self._blocks = (
            extent**2 * shares[:, None, None] * (mesh.slopes @ mesh.slopes.swapaxes(1, 2))
        )
        self._groups = [slice(0, 1), slice(1, None)][: self._parts]
        self._solvers = [Cholesky(library, mesh.dim) for _ in self._groups]
        self._masses = mesh.vertex_volumes / mesh.volumes.sum()
        self._diagonal = self._pattern.find(*[np.arange(len(mesh.vertices))] * 2)
        self.linearise(start)
        spreads = np.var(start, axis=0)
        self.variances = np.array(
            [1 / weight if weight else spreads[g].mean() for g in self._groups]
        ).clip(*VARIANCE_RANGE)
        self._matrices, self._grams = [], []

    def linearise(self, coefficients: Array) -> None:
        mesh = self._mesh
        slopes = steepness(mesh, self.field(coefficients))
        slopes = slopes.clip(
            max=np.quantile(slopes, STEEPEST, weights=mesh.volumes, method="inverted_cdf")
        )
        mean = max(np.average(slopes, weights=mesh.volumes), 1e-300)
        weights = ((slopes / mean) ** 2 + SOFTNESS**2) ** (self._power / 2 - 1)
        weights *= np.average(1 / weights, weights=mesh.volumes)
        self._laplacian = self._pattern.sum(self._blocks * weights[:, None, None])

    @property
    def summary(self) -> dict[str, float]:
        return dict(zip(("weight", "anisotropy_weight"), 1 / self.variances))

    def field(self, coefficients: Array) -> Array:
        return coefficients.reshape(-1, self._parts)

    def pull_back(self, gradients: Array) -> Array:
        return gradients.reshape(-1, gradients.shape[2])

    def covariance_times(self, vector: Array) -> Array:
        field = self.field(vector)
        return np.hstack(
            [s.solve(field[:, g]) for s, g in zip(self._solvers, self._groups)]
        ).ravel()

    def precision_times(self, coefficients: Array) -> Array:
        field = self.field(coefficients)
        return np.hstack([m @ field[:, g] for m, g in zip(self._matrices, self._groups)]).ravel()

    def gram(self, rows: Array) -> Array:
        self._matrices, self._grams = [], []
        by_vertex, means = (
            rows.reshape(len(self._masses), self._parts, -1),
            mean_variances(self._parts),
        )
        for group, solver, variance in zip(self._groups, self._solvers, self.variances):
            entries = self._laplacian / variance
            entries[self._diagonal] += self._masses / means[group.start]
            self._matrices.append(self._pattern.matrix(entries))
            solver.factorise(self._matrices[-1])
            blocks = [np.ascontiguousarray(block) for block in by_vertex[:, group].swapaxes(0, 1)]
            self._grams.append(sum(_lower_product(block, solver.solve(block)) for block in blocks))
        return np.asfortranarray(sum(self._grams))

    def adapt(self, posterior: Posterior) -> float:
        """MacKay's update: at rest, the penalty equals the number of directions determined."""
        if self._fixed:
            return 0.0
        field, gain = self.field(posterior.coefficients), 0.0
        laplacian = self._pattern.matrix(self._laplacian)
        for i, (group, gram) in enumerate(zip(self._groups, self._grams)):
            part = field[:, group]
            determined = max(posterior.trace(gram) - part.shape[1], 0.0)
            penalty = np.vdot(part, laplacian @ part) / self.variances[i]
            step = np.clip(np.log((penalty + 1) / (determined + 1)), -LONGEST_STEP, LONGEST_STEP)
            self.variances[i] = np.clip(self.variances[i] * np.exp(step), *VARIANCE_RANGE)
            gain += (penalty - determined) * step / 4
        return gain


def _lower_product(first: Array, second: Array, strips: int = 4) -> Array:
    """The lower triangle of ``first' second``, in strips that leave out most of the upper one."""
    size = first.shape[1]
    product = np.zeros((size, size), order="F")
    edges = np.linspace(0, size, strips + 1).astype(int)
    for start, end in pairwise(edges):
        product[start:, start:end] = first[:, start:].T @ second[:, start:end]
    return product
