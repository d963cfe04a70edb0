"""One pass: the posterior of the tensor, given the posteriors of the smoothed potentials.

Let ``a`` hold the Chebyshev coefficients of the tensor and ``u`` those of one potential. The weak
residual ``r(a, u)`` of `weak_form` vanishes for the true fields, and is linear in each argument.
Smoothing the measurements gives ``u = m + R z`` with ``z`` standard normal. Linearised about the
current estimate, with ``G = dr/da`` and ``S = dr/du``, the equation ``r = 0`` reads

    G a = y + noise,    cov(noise) = inflation (S R) (S R)' + model_error I.

The first part of the noise is the potential's uncertainty pushed through the operator. The second
is white noise in the flux, and stands for whatever the bases cannot represent. With a Gaussian
prior on ``a`` this is a linear regression. Each pass solves it, moves the potentials to agree with
the equations, and linearises again.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.linalg import block_diag, eigh, get_blas_funcs
from scipy.optimize import minimize

from ...problems.survey.point_table import PointTable
from ...problems.tensors import Array, pack
from ..parts.spectral import evidence
from ..parts.spectral.chebyshev import ChebyshevBasis, Products, Scattered
from ..parts.spectral.priors import axis_features, common_features, decay_features, make_prior
from ..parts.spectral.weak_form import Residual
from .potentials import GaussianPotential

LINEARISATION = 1e-3
"""The least model error, as a share of the largest variances that the potentials cause."""
MOST_INFLATION = 100
"""The potentials' variance may be found at most this many times larger than smoothing said."""
TAIL_SHARE = 0.03
"""The share of the highest coefficients' energy that the basis is taken to cut off."""
KNOWN_OVER_EQUATIONS = 1e5
"""Known values count at most this many times as precise as the equations.

Beyond that, the rounding errors of their normal equations act as a prior that nobody stated. It
holds the interior still, and makes the error bars far too narrow.
"""
LARGE = 4000
"""Beyond so many coefficients, leverages are sampled and the evidence is maximised more roughly."""
PROBES = 256
"""Random vectors for those leverages. Their error falls with the root of this, and the time grows
with it."""


@dataclass(frozen=True)
class SpectralEstimate:
    basis: ChebyshevBasis
    tensor: Array
    """``(basis.size, free entries)``"""
    potentials: list[Array]
    free: Array
    """``(entries, free entries)``: how those make up the tensor."""
    inflation: float = 1.0
    """How much more the potentials err than their own posteriors say."""
    model_error: float = 1e-7
    """The variance of the white noise in the flux."""
    posterior: evidence.CoefficientPosterior | None = None
    tail: float = 1e-6
    """The energy of the highest coefficients, as a measure of what the basis cuts off."""
    theta: Array | None = None
    """The weights of the prior's features."""
    data: Sequence[evidence.Data] = ()
    """The equations that gave `posterior`."""

    @property
    def prior_variances(self) -> Array:
        """``(basis.size,)``: the mean over the entries; zero before the first pass."""
        if self.theta is None:
            return np.zeros(self.basis.size)
        prior = entries_prior(self.basis.degrees, self.free.shape[1])
        return prior.variances(self.theta).reshape(-1, self.basis.size).mean(axis=0)

    def lightened(self) -> "SpectralEstimate":
        """Without the large arrays, which the next pass makes anew."""
        return replace(self, posterior=None, data=())

    @property
    def outer_share(self) -> float:
        """The share of the highest coefficients that the data determine more than the prior."""
        assert self.posterior is not None
        effective_dof = self.posterior.effective_dof.reshape(-1, self.basis.size)
        return float(np.mean(effective_dof[:, self.basis.outermost] > 0.5))


@dataclass(frozen=True)
class WeakEquations:
    """``matrix @ a = target`` for one excitation, in rows whose noises are independent."""

    matrix: Array
    target: Array
    spread: Array
    """Each row's variance from the potential's uncertainty."""
    influence: Array
    """``(rows, factors)``: how each of the potential's independent factors moves the rows."""


def entries_prior(degrees: Array, entries: int) -> evidence.CoefficientPrior:
    """For the entries of a tensor, one after another: a common decay, and each one's own."""
    of_one_entry = decay_features(degrees) + axis_features(degrees)
    features = [np.tile(feature, entries) for feature in common_features(degrees)]
    features += [np.kron(entry, feature) for entry in np.eye(entries) for feature in of_one_entry]
    return make_prior(np.tile(degrees, (entries, 1)), features)


def linearise(
    residual: Residual, whitening: Array, potentials: list[GaussianPotential], now: SpectralEstimate
) -> list[WeakEquations]:
    """``G a = y`` for each excitation, turned to the eigenvectors of ``(S R) (S R)'``.

    The matrices have the precision of the potentials' roots.
    """
    equations = []
    operator = np.empty(0)
    dtype = potentials[0].root.dtype
    for k, (smoothed, potential) in enumerate(zip(potentials, now.potentials)):
        if k == 0 or not residual.same_operator(k, k - 1):
            operator = whitening @ residual.in_potential(k, now.tensor @ now.free.T)
        matrix, offset = residual.in_tensor(k, potential)
        if now.free.shape[0] > now.free.shape[1]:
            by_entry = matrix.reshape(len(matrix), len(now.free), -1)
            matrix = (now.free.T @ by_entry).reshape(len(matrix), -1)
        target = -(whitening @ offset + operator @ (smoothed.mean - potential))
        influence = operator.astype(dtype)[:, smoothed.active] @ smoothed.root
        covariance = influence @ influence.T
        if (of_load := residual.load_covariance(k)) is not None:
            covariance += whitening @ of_load @ whitening.T
        spread, rotation = eigh(covariance, driver="evd", check_finite=False)
        rotated = (rotation.T @ whitening.astype(dtype)) @ matrix.astype(dtype, copy=False)
        spread = spread.clip(0).astype(float)
        equations.append(
            WeakEquations(rotated, rotation.T @ target, spread, rotation.T @ influence)
        )
    return equations


def boundary_data(
    data: PointTable, basis: ChebyshevBasis, free: Array, noise: float
) -> list[evidence.Data]:
    """The tensor's known values, as direct measurements of its entries."""
    if data.boundary_tensor is None or np.isnan(data.boundary_tensor).all():
        return []
    values = pack(data.boundary_tensor)[:, free.argmax(axis=0)]
    at = Scattered(data.domain, data.boundary_points)
    known = np.isfinite(values)
    products = Products(basis, basis)
    gram = block_diag(*(products.gram(at.moments(mask, products.degree)) for mask in known.T))

    def misfit(coefficients: Array) -> tuple[float, Array]:
        fitted = basis.values(coefficients.reshape(-1, basis.size).T, at)
        gap = np.where(known, values - fitted, 0.0)
        return float(np.vdot(gap, gap)), np.concatenate([basis.sums(part, at) for part in gap.T])

    return [evidence.Data(gram, int(known.sum()), misfit, max(noise**2, evidence.NOISE_FLOOR))]


def _noise_parts(spread: Array, squares: Array, free: Array, least: float) -> tuple[float, float]:
    """The inflation and model error that best explain the rows' squared residuals.

    They minimise ``sum_i free_i log v_i + squares_i / v_i``, where ``free_i`` is one minus the
    row's leverage: the part of it that fitting the tensor has not used up.
    """

    def cost(logs: Array) -> tuple[float, Array]:
        parts = np.exp(logs)[:, None] * [spread, np.ones_like(spread)]
        variance = parts.sum(axis=0)
        slope = parts @ ((free - squares / variance) / variance)
        return float(free @ np.log(variance) + np.sum(squares / variance)), slope

    bounds = [(0.0, np.log(MOST_INFLATION)), (np.log(least), 0.0)]
    start = np.log([1.0, max(squares.mean(), least)])
    inflation, model_error = np.exp(minimize(cost, start, jac=True, bounds=bounds).x)
    return float(inflation), float(model_error)


def _weighted_data(equations: list[WeakEquations], weights: Array, floor: float) -> evidence.Data:
    """The matrices are scaled in place, since they are the largest arrays of all."""
    matrices = [part.matrix for part in equations]
    rows = np.split(weights, len(equations))
    target = weights * np.concatenate([part.target for part in equations])
    gram = np.zeros((matrices[0].shape[1],) * 2, matrices[0].dtype, order="F")
    syrk: Any = get_blas_funcs("syrk", (gram,))
    for matrix, scales in zip(matrices, rows):
        matrix *= scales[:, None].astype(gram.dtype)
        gram = syrk(1.0, matrix.T, 1.0, gram, overwrite_c=1)
    diagonal = gram.diagonal().copy()
    gram += gram.T
    np.fill_diagonal(gram, diagonal)

    def misfit(coefficients: Array) -> tuple[float, Array]:
        gap = target - _times(equations, coefficients)
        parts = np.split(gap.astype(gram.dtype), len(matrices))
        return float(gap @ gap), np.sum([g @ m for g, m in zip(parts, matrices)], 0, float)

    return evidence.Data(gram.T, len(target), misfit, floor)


def _times(equations: list[WeakEquations], coefficients: Array) -> Array:
    coefficients = coefficients.astype(equations[0].matrix.dtype, copy=False)
    return np.concatenate([part.matrix @ coefficients for part in equations])


def _leverages(equations: list[WeakEquations], posterior: evidence.CoefficientPosterior) -> Array:
    root = posterior.root
    if len(root) > LARGE:
        signs = np.random.default_rng(0).choice([-1, 1], (len(root), PROBES)) / PROBES**0.5
        root = root @ signs.astype(root.dtype)
    fitted = [
        ((part.matrix.take(posterior.active, 1) @ root) ** 2).sum(axis=1) for part in equations
    ]
    return np.concatenate(fitted) / posterior.noise[0]


def one_pass(
    equations: list[WeakEquations],
    boundary: list[evidence.Data],
    smoothed: list[GaussianPotential],
    now: SpectralEstimate,
) -> SpectralEstimate:
    """One regression for the tensor, and the potentials and noise levels that follow from it.

    Row ``i`` has the variance ``v_i = inflation spread_i + model_error``. The tensor minimises
    ``sum_i (y_i - G_i a)^2 / v_i + a' C^-1 a``, where the marginal likelihood chooses the prior
    covariance ``C``. Each potential then becomes its conditional mean given the rows' residuals,
    ``m + inflation R (S R)' (y - G a) / v``.
    """
    spread = np.concatenate([part.spread for part in equations])
    variance = now.inflation * spread + now.model_error
    weights = np.sqrt(now.model_error / variance)
    # Linearising has errors too, so the equations never count as far better than the data.
    least = max(evidence.NOISE_FLOOR, LINEARISATION * np.sort(spread)[-3 * len(smoothed)])
    floor = min(now.model_error, max(least, float(np.quantile(spread, 0.75))))
    # A cut-off series misses known boundary values by its tail, by an error that is alike
    # over each of these segments, so the values count as only that many independent ones.
    segments = len(now.basis.degrees.T) * 2 * now.basis.degree ** (now.basis.domain.dim - 1)
    main = _weighted_data(equations, weights, floor)
    most_precision = KNOWN_OVER_EQUATIONS * float(main.gram.diagonal().mean()) / now.model_error
    known_noise = [
        max(
            group.count * max(TAIL_SHARE * now.tail / segments, 1 / most_precision),
            group.noise_floor,
        )
        for group in boundary
    ]
    data = [main, *(replace(g, noise_floor=noise) for g, noise in zip(boundary, known_noise))]
    posterior = evidence.fit(
        data,
        entries_prior(now.basis.degrees, now.tensor.shape[1]),
        theta=now.theta,
        noise=np.array([now.model_error, *known_noise]),
        anchor=now.tensor.T.ravel(),
        rounds=12,
        tolerance=1.0 if now.tensor.size <= LARGE else now.tensor.size / 100,
    )
    gaps = np.concatenate([part.target for part in equations])
    gaps -= _times(equations, posterior.mean) / weights
    unspent = (1 - _leverages(equations, posterior)).clip(0)
    inflation, model_error = _noise_parts(spread, gaps**2, unspent, least)

    potentials = []
    pulls = np.split(now.inflation * gaps / variance, len(equations))
    for given, part, pull in zip(smoothed, equations, pulls):
        potential = given.mean.copy()
        potential[given.active] += given.root @ (part.influence.T @ pull.astype(given.root.dtype))
        potentials.append(potential)
    tensor = posterior.mean.reshape(-1, now.basis.size).T
    tail = float(np.mean(np.sum(tensor[now.basis.outermost] ** 2, axis=0)))
    return SpectralEstimate(
        now.basis,
        tensor,
        potentials,
        now.free,
        inflation,
        model_error,
        posterior,
        tail,
        posterior.theta,
        data,
    )
