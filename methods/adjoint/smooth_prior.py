"""A Matern field for each coordinate of log A, as a cosine series on a box around the body.

The mode with the wave vector ``k`` has a variance in proportion to

    (1 + sum_a (k_a length_a)^2 / (2 nu))^-(nu + dim / 2).

The marginal likelihood chooses the smoothness ``nu``, a length for each axis, and separate
amplitudes and lengths for the size and for the anisotropy. The constant mode has a wide prior.
"""

import math
from copy import copy
from typing import Any

import numpy as np
from scipy.linalg import blas

from ...problems.geometry.box import Box, product_grid
from ...problems.geometry.simplices import Mesh
from ...problems.tensors import Array
from ..forward.elements import rows_matrix
from ..forward.uniform import mean_variances
from .posterior import Posterior, evidence_of

PADDING = 0.2
"""The box extends beyond the body by about this share, as cosines are flat at its ends."""
FINEST_WAVE = 2.8
"""The shortest wavelength, in spacings of the mesh."""
MOST_MODES = 4000
NEGLIGIBLE = 1e-4
"""A mode that adds less variance than this to data with unit noise is passed over."""
HYPERPRIOR = {
    "size": (np.log(0.5), 1.5),
    "anisotropy": (np.log(0.2), 1.5),
    "length": (np.log(0.25), 1.0),
    "smoothness": (np.log(2.5), 0.9),
    "anisotropy length": (0.0, 0.5),
    **dict.fromkeys("xyz", (0.0, 0.35)),
}
"""The mean and deviation of each logarithm. Lengths are shares of the longest side, or factors."""
SHORTEST_STEP, LONGEST_STEP = 0.15, 0.8
"""A step in the logarithms of the hyperparameters is halved, between these, after an overshoot."""
CAUTION = 1.0
"""Error bars raise the amplitudes by this many of their own standard deviations."""
ROWS_AT_ONCE = 256


class SmoothPrior:
    name, annealing, cheap_rounds, least_noise = "smooth", 0.15, 3, 0.0

    def __init__(
        self,
        mesh: Mesh,
        parts: int,
        spacing: float,
        weight: float | None = None,
        length: float | None = None,
    ) -> None:
        box, self._parts = Box.around(mesh.vertices), parts
        self.mean_variances = mean_variances(parts)
        self.extent, dim = float(box.sides.max()), box.dim
        padding = PADDING * np.sqrt(self.extent * box.sides)
        sides = box.sides + 2 * padding
        affordable = np.pi * (
            MOST_MODES / np.prod(sides) * (4 / np.pi if dim == 2 else 6 / np.pi)
        ) ** (1 / dim)
        highest = min(2 * np.pi / (FINEST_WAVE * spacing), affordable)
        waves = [
            np.arange(max(int(highest * side / np.pi), 2) + 1) * np.pi / side for side in sides
        ]
        counts = np.ceil(box.sides * highest / np.pi * FINEST_WAVE * 0.6).astype(int).clip(2) + 1
        self._cosines = [
            np.cos(np.outer(np.linspace(0, side, count) + pad, k)) * np.where(k > 0, 2**0.5, 1)
            for side, count, pad, k in zip(box.sides, counts, padding, waves)
        ]
        """For each axis: ``(nodes of a grid, modes)``. The mesh interpolates from that grid."""
        cube = product_grid(waves)
        self._kept = np.flatnonzero(
            (np.linalg.norm(cube, axis=1) <= highest) | ((cube > 0).sum(axis=1) < 2)
        )
        self._waves = cube[self._kept] * self.extent
        self._from_grid = _multilinear((mesh.vertices - box.lower) / box.sides, counts)
        self._to_grid = self._from_grid.T.tocsr()
        self._centre, self._spread = np.array(list(HYPERPRIOR.values())[: 5 + dim]).T.copy()
        self.theta, self._last_step, self._radius = (
            self._centre.copy(),
            0 * self._centre,
            LONGEST_STEP,
        )
        if weight is not None:
            for name in ("size", "anisotropy"):
                self._fix(name, weight**-0.5)
        if length is not None:
            for name in list(HYPERPRIOR)[4 : 5 + dim]:
                self._fix(name, 1.0)
            self._fix("length", length / self.extent)
        self._covariance = np.diag(self._spread**2)
        """That of `theta`, as of the last `adapt`."""
        self._used, self._active, self._scaled = self.variances, np.arange(0), np.empty((0, 0))
        """As of the last `gram`: the variances, the modes that count, and their scaled rows."""

    def _fix(self, name: str, value: float) -> None:
        """Hold one of `HYPERPRIOR` at ``value``."""
        place = list(HYPERPRIOR).index(name)
        self._centre[place] = self.theta[place] = np.log(value)
        self._spread[place] = 1e-6

    def hold_mean(self) -> None:
        """The user knows the mean, to about a quarter."""
        self.mean_variances = np.full(self._parts, 0.25**2)

    def _log_variances(self, theta: Array) -> Array:
        """``(modes x coordinates,)``"""
        nu, columns = np.exp(theta[3]), []
        for amplitude, stretch in ((theta[0], 0.0), (theta[1], theta[4])):
            squares = (self._waves[1:] ** 2) @ np.exp(2 * (theta[2] + stretch + theta[5:]))
            shape = -(nu + self._waves.shape[1] / 2) * np.log1p(squares / (2 * nu))
            columns.append(np.maximum(2 * amplitude + shape - np.logaddexp.reduce(shape), -45))
        varying = np.stack([columns[0], *[columns[1]] * (self._parts - 1)], axis=1)
        return np.append(np.log(self.mean_variances), varying)

    @property
    def variances(self) -> Array:
        return np.exp(self._log_variances(self.theta))

    @property
    def summary(self) -> dict[str, float]:
        size, anisotropy, length, smoothness = np.exp(self.theta[:4])
        found = {"weight": size**-2, "length": length * self.extent, "smoothness": smoothness}
        return found | ({"anisotropy_weight": anisotropy**-2} if self._parts > 1 else {})

    def _along_axes(self, values: Array, factors: list[Array]) -> Array:
        """Apply one matrix along each axis of ``(product of their columns, rest)``."""
        done, rest = 1, values.shape[1]
        for factor in factors:
            values = factor @ values.reshape(done, factor.shape[1], -1)
            done *= len(factor)
        return values.reshape(-1, rest)

    def _on_grid(self, coefficients: Array, power: int = 1) -> Array:
        """``(nodes, columns)`` from ``(modes, columns)``."""
        cube = np.zeros((math.prod(c.shape[1] for c in self._cosines), coefficients.shape[1]))
        cube[self._kept] = coefficients
        return self._along_axes(cube, [cosines**power for cosines in self._cosines])

    def field(self, coefficients: Array) -> Array:
        return self._from_grid @ self._on_grid(coefficients.reshape(-1, self._parts))

    def linearise(self, coefficients: Array) -> None:
        """Nothing here depends on the estimate."""

    def pull_back(self, gradients: Array) -> Array:
        factors = [cosines.T for cosines in self._cosines]
        rows = np.empty((len(self._kept), *gradients.shape[1:]))
        for start in range(0, gradients.shape[2], ROWS_AT_ONCE):
            block = gradients[:, :, start : start + ROWS_AT_ONCE]
            cube = self._along_axes(self._to_grid @ block.reshape(len(block), -1), factors)
            rows[:, :, start : start + ROWS_AT_ONCE] = cube[self._kept].reshape(
                -1, *block.shape[1:]
            )
        return rows.reshape(-1, gradients.shape[2])

    def covariance_times(self, vector: Array) -> Array:
        return self._used * vector

    def precision_times(self, coefficients: Array) -> Array:
        return coefficients / self._used

    def gram(self, rows: Array) -> Array:
        self._used = self.variances
        self._active = np.flatnonzero(self._used * np.einsum("ij,ij->i", rows, rows) > NEGLIGIBLE)
        self._active = np.union1d(self._active, np.arange(self._parts))
        self._scaled = rows[self._active] * np.sqrt(self._used[self._active, None])
        return blas.dsyrk(1.0, self._scaled.T, lower=1)

    def adapt(self, posterior: Posterior) -> float:
        """A Newton step with the average of the observed and the expected information."""
        steps = 1e-4 * np.eye(len(self.theta))
        changes = [
            self._log_variances(self.theta + h) - self._log_variances(self.theta - h) for h in steps
        ]
        features = np.stack(changes, axis=1)[self._active] / 2e-4
        whitened = posterior.whitened(self._scaled)
        determined, means = (
            np.einsum("ij,ij->i", whitened, whitened),
            self._scaled @ posterior.residuals,
        )
        gradient = (
            features.T @ (means**2 - determined) / 2 - (self.theta - self._centre) / self._spread**2
        )
        moves = (features.T * means) @ whitened
        # The second part is the diagonal of the expected information, for where the first is small.
        information = moves @ moves.T / 2 + (features.T * determined**2) @ features / 4
        self._covariance = np.linalg.inv(information + np.diag(self._spread**-2))
        step = self._covariance @ gradient
        length = max(np.abs(step).max(), 1e-300)
        overshot = gradient @ self._last_step < 0
        self._radius = min(
            np.abs(self._last_step).max() / 2 if overshot else 2 * max(self._radius, SHORTEST_STEP),
            LONGEST_STEP,
        )
        self._last_step = step = step * min(1.0, max(self._radius, SHORTEST_STEP) / length)
        self.theta = self.theta + step
        return float(gradient @ step / 2)

    def cautious(self) -> "SmoothPrior":
        """For error bars: with the amplitudes at the top of what the evidence allows.

        Few readings leave them uncertain, and an amplitude fitted too low claims knowledge of all
        that the readings do not see.
        """
        wider = copy(self)
        wider.theta = self.theta.copy()
        wider.theta[:2] += CAUTION * np.sqrt(self._covariance.diagonal()[:2])
        return wider

    def without_anisotropy(self, posterior: Posterior) -> float:
        """The log evidence of the same linearised data, were the tensor isotropic."""
        scaled = self._scaled[self._active % self._parts == 0]
        rows = np.concatenate([scaled, posterior.nuisance_rows])
        return evidence_of(blas.dsyrk(1.0, rows.T, lower=1), posterior.targets)[2]

    def covariances(self, posterior: Posterior | None) -> Array:
        """``(vertices, coordinates, coordinates)``: under the posterior, or with None the prior."""
        parts = self._parts
        total = self._on_grid(self._used.reshape(-1, parts), power=2)[:, :, None] * np.eye(parts)
        if posterior is not None:
            roots = posterior.whitened(self._scaled) * np.sqrt(self._used[self._active, None])
            for block in np.array_split(roots, roots.shape[1] // ROWS_AT_ONCE + 1, axis=1):
                coefficients = np.zeros((len(self._used), block.shape[1]))
                coefficients[self._active] = block
                fields = self._on_grid(coefficients.reshape(len(self._kept), -1)).reshape(
                    len(total), parts, -1
                )
                total -= fields @ fields.swapaxes(1, 2)
        return (self._from_grid @ total.reshape(len(total), -1)).reshape(-1, parts, parts)


def _multilinear(shares: Array, counts: Array) -> Any:
    """The sparse map from a grid on the unit box, with ``counts`` nodes an axis, to points."""
    steps = shares.clip(0, 1) * (counts - 1)
    first = np.minimum(steps.astype(int), counts - 2)
    corners = product_grid([np.arange(2)] * len(counts))
    weights = np.abs(1 - corners - (steps - first)[:, None]).prod(axis=2)
    nodes = np.ravel_multi_index(tuple(np.moveaxis(first[:, None] + corners, 2, 0)), tuple(counts))
    return rows_matrix(weights, np.asarray(nodes), int(np.prod(counts)))
