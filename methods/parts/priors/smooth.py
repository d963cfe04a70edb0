"""A Matern field for each coordinate of a map, as a cosine series on a box around the body.

The mode with the wave vector ``k`` has a variance in proportion to

    (1 + sum_a (k_a length_a)^2 / (2 nu))^-(nu + dim / 2).

The marginal likelihood chooses the smoothness ``nu``, a length for each axis, and separate
amplitudes and lengths for the size and for the anisotropy. The constant mode has a wide prior.
"""

from copy import copy

import numpy as np
from scipy.linalg import blas

from ....problems.tensors import Array
from ..forward.interface import ForwardSolver
from ..maps.map import Map
from .basis import Cosines
from .posterior import Posterior, Prior, evidence_of

NEGLIGIBLE = 1e-4
"""A mode that adds less variance than this to data with unit noise is passed over."""
HYPERPRIOR = {
    "size": (np.log(0.5), 2.0),
    "anisotropy": (np.log(0.2), 2.0),
    "length": (np.log(0.25), 1.5),
    "smoothness": (np.log(2.0), 1.3),
    "anisotropy length": (0.0, 0.75),
    **dict.fromkeys("xyz", (0.0, 0.6)),
}
"""The mean and deviation of each logarithm. Lengths are shares of the longest side, or factors."""
SHORTEST_STEP = 0.15
LONGEST_STEP = 0.8
"""A step in the logarithms of the hyperparameters is halved, between these, after an overshoot."""
LEAST_SMOOTHNESS = 1.0
"""A rougher field would imitate the errors of the model at each sensor, with speckle."""
CAUTION = 1.0
"""Error bars raise the amplitudes, and lower the smoothness, by so many of their deviations."""


class SmoothPrior(Prior):
    name = "smooth"
    cheap_rounds = 3
    basis: Cosines

    def __init__(
        self,
        forward: ForwardSolver,
        tensor_map: Map,
        weight: float | None = None,
        length: float | None = None,
    ) -> None:
        """``weight``: one over the variance of each field. None is chosen by the evidence."""
        self.is_size = tensor_map.is_size[tensor_map.varies]
        dim = forward.mesh.dim
        self.basis = Cosines(forward.mesh, forward.spacing, len(self.is_size))  # pyright: ignore[reportIncompatibleVariableOverride]
        self.mean_variances = tensor_map.spreads[tensor_map.varies] ** 2
        self._centre, self._spread = np.array(list(HYPERPRIOR.values())[: 5 + dim]).T.copy()
        self.theta = self._centre.copy()
        self._last_step = 0 * self._centre
        self._radius = LONGEST_STEP
        if weight is not None:
            for name in ("size", "anisotropy"):
                self._fix(name, weight**-0.5)
        if length is not None:
            for name in list(HYPERPRIOR)[4 : 5 + dim]:
                self._fix(name, 1.0)
            self._fix("length", length / self.basis.extent)
        self._covariance = np.diag(self._spread**2)
        """That of `theta`, as of the last `adapt`."""
        self._used = self.variances
        self._active = np.arange(0)
        self._scaled = np.empty((0, 0))
        """As of the last step: the variances, the modes that count, and their scaled rows."""

    def _fix(self, name: str, value: float) -> None:
        """Hold one of `HYPERPRIOR` at ``value``."""
        place = list(HYPERPRIOR).index(name)
        self._centre[place] = self.theta[place] = np.log(value)
        self._spread[place] = 1e-6

    def _log_variances(self, theta: Array) -> Array:
        """``(modes x coordinates,)``"""
        nu = np.exp(theta[3])
        columns = []
        for amplitude, stretch in ((theta[0], 0.0), (theta[1], theta[4])):
            squares = (self.basis.waves[1:] ** 2) @ np.exp(2 * (theta[2] + stretch + theta[5:]))
            shape = -(nu + self.basis.waves.shape[1] / 2) * np.log1p(squares / (2 * nu))
            columns.append(np.maximum(2 * amplitude + shape - np.logaddexp.reduce(shape), -45))
        varying = np.stack([columns[not is_size] for is_size in self.is_size.tolist()], axis=1)
        return np.append(np.log(self.mean_variances), varying)

    @property
    def variances(self) -> Array:
        return np.exp(self._log_variances(self.theta))

    @property
    def stretch(self) -> Array:
        """``(dim,)``: the correlation length along each axis, over their geometric mean."""
        return np.exp(self.theta[5:] - self.theta[5:].mean())

    @property
    def summary(self) -> dict[str, float]:
        size, anisotropy, length, smoothness = np.exp(self.theta[:4])
        found = {"weight": size**-2, "length": length * self.basis.extent, "smoothness": smoothness}
        return found | ({"anisotropy_weight": anisotropy**-2} if not self.is_size.all() else {})

    def linearise(self, coefficients: Array) -> None:
        self._used = self.variances

    def covariance_times(self, vector: Array) -> Array:
        return self._used * vector

    def precision_times(self, coefficients: Array) -> Array:
        return coefficients / self._used

    def gram(self, rows: Array) -> Array:
        self._active = np.flatnonzero(self._used * np.einsum("ij,ij->i", rows, rows) > NEGLIGIBLE)
        self._active = np.union1d(self._active, np.arange(len(self.is_size)))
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
        effective_dof = np.einsum("ij,ij->i", whitened, whitened)
        means = self._scaled @ posterior.residuals
        gradient = (
            features.T @ (means**2 - effective_dof) / 2
            - (self.theta - self._centre) / self._spread**2
        )
        moves = (features.T * means) @ whitened
        # The second part is the diagonal of the expected information, for where the first is small.
        information = moves @ moves.T / 2 + (features.T * effective_dof**2) @ features / 4
        information += np.diag(self._spread**-2)
        self._covariance = np.linalg.inv(information)
        is_held = np.arange(len(gradient)) == 3
        is_held &= (self.theta <= np.log(LEAST_SMOOTHNESS)) & (gradient < 0)
        step = np.linalg.solve(information + np.diag(1e12 * is_held), gradient)
        length = max(np.abs(step).max(), 1e-300)
        overshot = gradient @ self._last_step < 0
        self._radius = min(
            np.abs(self._last_step).max() / 2 if overshot else 2 * max(self._radius, SHORTEST_STEP),
            LONGEST_STEP,
        )
        self._last_step = step = step * min(1.0, max(self._radius, SHORTEST_STEP) / length)
        self.theta = self.theta + step
        self.theta[3] = max(self.theta[3], np.log(LEAST_SMOOTHNESS))
        return float(gradient @ step / 2)

    def replicated_fits(self, posterior: Posterior, count: int, seed: int) -> Array:
        """``(count, vertices, fields)``: the linearised fits to readings that are simulated from
        this prior, with the same sensors and the same noise."""
        for_fields, for_noise = np.random.default_rng(seed).spawn(2)
        draws = for_fields.standard_normal((len(self._used), count))[self._active]
        ranks = np.argsort(np.argsort(posterior.targets))  # the rows' order must not matter
        noise = for_noise.standard_normal((len(ranks), count))[ranks]
        fits = np.zeros((len(self._used), count))
        fits[self._active] = self._scaled @ posterior.solve(self._scaled.T @ draws + noise)
        fits *= np.sqrt(self._used)[:, None]
        return np.array([self.basis.field(fit) for fit in fits.T])

    def without_anisotropy(self, posterior: Posterior) -> float:
        """The log evidence of the same linearised data, were the fields isotropic."""
        scaled = self._scaled[self.is_size[self._active % len(self.is_size)]]
        rows = np.concatenate([scaled, posterior.nuisance_rows])
        return evidence_of(blas.dsyrk(1.0, rows.T, lower=1), posterior.targets)[2]

    def covariances(self, posterior: Posterior) -> tuple[Array, Array]:
        """With the amplitudes and the roughness at the top of what the evidence allows.

        Few readings leave them uncertain, and an amplitude fitted too low claims knowledge of all
        that the readings do not see.
        """
        wider = copy(self)
        wider.theta = self.theta.copy()
        wider.theta[:4] += CAUTION * np.sqrt(self._covariance.diagonal()[:4]) * [1, 1, 0, -1]
        wider._used = variances = wider.variances
        spread = Posterior(wider, posterior.rows, posterior.nuisance_rows, posterior.targets)
        roots = spread.whitened(wider._scaled) * np.sqrt(variances[wider._active, None])
        after, before = (
            self.basis.covariances(variances, part, wider._active) for part in (roots, roots[:, :0])
        )
        return after, before - np.diag(self.mean_variances)
