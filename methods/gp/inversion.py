"""The posterior of the tensor, given the posteriors of the smoothed potentials.

Let ``a`` hold the Chebyshev coefficients of the tensor and ``u`` those of one potential. The weak
residual ``r(a, u)`` of `weak_form` vanishes for the true fields, and is linear in each argument.
Smoothing the measurements gives ``u = m + R z`` with ``z`` standard normal. Linearised about the
current estimate, with ``G = dr/da`` and ``S = dr/du``, the equation ``r = 0`` reads

    G a = y + noise,    cov(noise) = inflation (S R) (S R)' + model_error I.

The first part of the noise is the potential's uncertainty pushed through the operator. The second
is white noise in the flux, and stands for whatever the bases cannot represent. With a Gaussian
prior on ``a`` this is a linear regression. Each pass solves it, moves the potentials to agree with
the equations, and linearises again. The degree rises until the data determine nothing finer.

The constants were set by trial on the paper's examples, the suite ``hard`` and ``random-2d``.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import block_diag, eigh
from scipy.optimize import minimize

from ...problems.geometry.box import Box
from ...problems.observations import Observations
from ...problems.tensors import Array, TensorField, clip_eigenvalues, free_entries, pack, unpack
from ..interface import Context, Reconstruction
from ..preprocess.boundary_noise import noisy_flux
from ..preprocess.merging import merge_dependent
from ..preprocess.noise import noise_level
from ..preprocess.presmoothing import fit_potentials
from ..preprocess.units import Units
from ..spectral import evidence
from ..spectral.chebyshev import Basis, Products, Scattered
from ..spectral.priors import axis_features, common_features, decay_features, make_prior
from ..spectral.regression import SmoothField
from ..spectral.weak_form import Quadrature, Residual

DEGREES = {2: ((10, 2.0), (24, 2.0), (36, 2.0)), 3: ((7, 1.0), (18, 0.7))}
"""Degree and norm of the tensor's bases, tried in turn."""
DENSE_3D = (12, 1.9)
"""In place of the sparse basis, for tensors that vary along all axes at once."""
DENSE_FROM_SHARE = 0.4
"""The dense basis is taken if the data determine more than this share of the outermost shells."""
PASSES = 4
"""The most linearisations at one degree."""
WIDENING = 30.0
"""The factor on the potentials' prior variance, once the equations say how rough they are."""
CAUTION = 2.0
"""Error bars use a prior this much wider than the fitted one, which is itself uncertain."""
LINEARISATION = 1e-3
"""The least model error, as a share of the largest variances that the potentials cause."""
MOST_INFLATION = 100
"""The potentials' variance may be found at most this many times larger than smoothing said."""
TAIL_SHARE = 0.03
"""The share of the highest coefficients' energy that the basis is taken to cut off."""
STEADY_RATIO = 5
"""The model error counts as settled when a pass changes it by less than this factor."""
LEAST_EIGENVALUE = 1e-2
"""Eigenvalues are raised to this share of the typical conductivity."""


@dataclass(frozen=True)
class _Estimate:
    basis: Basis
    tensor: Array
    """``(basis.size, free entries)``"""
    potentials: list[Array]
    free: Array
    """``(entries, free entries)``: how those make up the tensor."""
    inflation: float = 1.0
    """How much more the potentials err than their own posteriors say."""
    model_error: float = 1e-7
    """The variance of the white noise in the flux."""
    posterior: evidence.Posterior | None = None
    tail: float = 1e-6
    """The energy of the highest coefficients, as a measure of what the basis cuts off."""


@dataclass(frozen=True)
class _Equations:
    """``matrix @ a = target`` for one excitation, in rows whose noises are independent."""

    matrix: Array
    target: Array
    spread: Array
    """Each row's variance from the potential's uncertainty."""
    influence: Array
    """``(rows, factors)``: how each of the potential's independent factors moves the rows."""


def capped_basis(domain: Box, degree: int, norm: float, cap: int | None) -> Basis:
    """A sparse basis cut to a low degree lacks products of the first basis, so it gets those."""
    degree = min(degree, cap or degree)
    return Basis(domain, degree, norm, core=min(degree, DEGREES[domain.dim][0][0]))


def entries_prior(degrees: Array, entries: int) -> evidence.Prior:
    """For the entries of a tensor, one after another: a common decay, and each one's own."""
    own = decay_features(degrees) + axis_features(degrees)
    features = [np.tile(feature, entries) for feature in common_features(degrees)]
    features += [np.kron(entry, feature) for entry in np.eye(entries) for feature in own]
    return make_prior(np.tile(degrees, (entries, 1)), features)


def _linearise(
    residual: Residual, whitening: Array, fields: list[SmoothField], now: _Estimate
) -> list[_Equations]:
    """``G a = y`` for each excitation, turned to the eigenvectors of ``(S R) (S R)'``."""
    equations, operator = [], np.empty(0)
    for k, (field, potential) in enumerate(zip(fields, now.potentials)):
        if k == 0 or not residual.same_operator(k, k - 1):
            operator = whitening @ residual.in_potential(k, now.tensor @ now.free.T)
        matrix, offset = residual.in_tensor(k, potential)
        matrix = (now.free.T @ matrix.reshape(len(matrix), len(now.free), -1)).reshape(
            len(matrix), -1
        )
        target = -(whitening @ offset + operator @ (field.posterior.mean - potential))
        influence = operator[:, field.posterior.active] @ field.posterior.root
        covariance = influence @ influence.T
        if (of_load := residual.load_covariance(k)) is not None:
            covariance += whitening @ of_load @ whitening.T
        spread, rotation = eigh(covariance, driver="evd", check_finite=False)
        rotated = (rotation.T @ whitening) @ matrix
        equations.append(
            _Equations(rotated, rotation.T @ target, spread.clip(0), rotation.T @ influence)
        )
    return equations


def _boundary_data(data: Observations, basis: Basis, free: Array) -> list[evidence.Data]:
    """The tensor's known values, as direct measurements of its entries."""
    if data.boundary_tensor is None or np.isnan(data.boundary_tensor).all():
        return []
    values, at = (
        pack(data.boundary_tensor)[:, free.argmax(axis=0)],
        Scattered(data.domain, data.boundary_points),
    )
    known, products = np.isfinite(values), Products(basis, basis)
    gram = block_diag(*(products.gram(at.moments(mask, products.degree)) for mask in known.T))

    def misfit(coefficients: Array) -> tuple[float, Array]:
        fitted = basis.values(coefficients.reshape(-1, basis.size).T, at)
        gap = np.where(known, values - fitted, 0.0)
        return float(np.vdot(gap, gap)), np.concatenate([basis.sums(part, at) for part in gap.T])

    return [evidence.Data(gram, int(known.sum()), misfit)]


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


def _one_pass(
    equations: list[_Equations],
    boundary: list[evidence.Data],
    fields: list[SmoothField],
    now: _Estimate,
) -> _Estimate:
    """One regression for the tensor, and the potentials and noise levels that follow from it.

    Row ``i`` has the variance ``v_i = inflation spread_i + model_error``. The tensor minimises
    ``sum_i (y_i - G_i a)^2 / v_i + a' C^-1 a``, where the marginal likelihood chooses the prior
    covariance ``C``. Each potential then becomes its conditional mean given the rows' residuals,
    ``m + inflation R (S R)' (y - G a) / v``.
    """
    spread = np.concatenate([part.spread for part in equations])
    variance = now.inflation * spread + now.model_error
    weights = np.sqrt(now.model_error / variance)
    matrix = np.vstack([part.matrix for part in equations])
    matrix *= weights[:, None]
    target = weights * np.concatenate([part.target for part in equations])

    def misfit(coefficients: Array) -> tuple[float, Array]:
        gap = target - matrix @ coefficients
        return float(gap @ gap), matrix.T @ gap

    # Linearising has errors too, so the equations never count as far better than the data.
    least = max(evidence.NOISE_FLOOR, LINEARISATION * np.sort(spread)[-3 * len(fields)])
    floor = min(now.model_error, max(least, float(np.quantile(spread, 0.75))))
    before = now.posterior
    # A cut-off series misses known boundary values by its tail, by an error that is alike
    # over each of these segments, so the values count as only that many independent ones.
    segments = len(now.basis.degrees.T) * 2 * now.basis.degree ** (now.basis.domain.dim - 1)
    known_noise = [
        max(TAIL_SHARE * now.tail * group.count / segments, evidence.NOISE_FLOOR)
        for group in boundary
    ]
    boundary = [replace(group, noise_floor=noise) for group, noise in zip(boundary, known_noise)]
    posterior = evidence.fit(
        [evidence.Data(matrix.T @ matrix, len(target), misfit, floor), *boundary],
        entries_prior(now.basis.degrees, now.tensor.shape[1]),
        theta=None if before is None else before.theta,
        noise=np.array([now.model_error, *known_noise]),
        anchor=now.tensor.T.ravel(),
        rounds=12,
        tolerance=1.0,
    )
    gaps = (target - matrix @ posterior.mean) / weights
    fitted_variance = ((matrix[:, posterior.active] @ posterior.root) ** 2).sum(axis=1)
    leverage = fitted_variance / posterior.noise[0]
    inflation, model_error = _noise_parts(spread, gaps**2, (1 - leverage).clip(0), least)

    potentials = []
    pulls = np.split(now.inflation * gaps / variance, len(equations))
    for field, part, pull in zip(fields, equations, pulls):
        potential = field.posterior.mean.copy()
        potential[field.posterior.active] += field.posterior.root @ (part.influence.T @ pull)
        potentials.append(potential)
    tensor = posterior.mean.reshape(-1, now.basis.size).T
    tail = float(np.mean(np.sum(tensor[now.basis.outermost] ** 2, axis=0)))
    return _Estimate(
        now.basis, tensor, potentials, now.free, inflation, model_error, posterior, tail
    )


def _settled(before: _Estimate, after: _Estimate) -> bool:
    """The last pass moved the tensor by less than its uncertainty, and the weights held."""
    assert after.posterior is not None
    moved = np.sum((after.tensor - before.tensor) ** 2)
    steady = 1 / STEADY_RATIO < after.model_error / before.model_error < STEADY_RATIO
    return bool(moved < max(0.5 * np.sum(after.posterior.root**2), 1e-18) and steady)


def _outer_share(estimate: _Estimate) -> float:
    """The share of the highest coefficients that the data determine more than the prior does."""
    assert estimate.posterior is not None
    determined = estimate.posterior.determined.reshape(-1, estimate.basis.size)
    return float(np.mean(determined[:, estimate.basis.outermost] > 0.5))


def _mean_field(estimate: _Estimate) -> TensorField:
    def field(points: Array) -> Array:
        entries = estimate.basis.values(estimate.tensor, Scattered(estimate.basis.domain, points))
        return clip_eigenvalues(unpack(entries @ estimate.free.T), LEAST_EIGENVALUE, np.inf)

    return field


def _std_field(estimate: _Estimate) -> TensorField:
    """The variance is itself a polynomial, of twice the degree."""
    assert estimate.posterior is not None
    basis, everything = estimate.basis, np.ones(estimate.tensor.size, bool)
    posterior = estimate.posterior.widened(everything, CAUTION)
    covariance = np.diag(CAUTION * posterior.variances)
    covariance[np.ix_(posterior.active, posterior.active)] = posterior.covariance()
    products = Products(basis, basis)
    entries = [slice(start, start + basis.size) for start in range(0, len(covariance), basis.size)]
    cubes = np.stack([products.expand(covariance[e, e], basis.domain.dim) for e in entries])
    return lambda points: unpack(
        np.sqrt(Scattered(basis.domain, points).values(cubes).clip(0)) @ estimate.free.T
    )


def solve(raw: Observations, most_degree: int | None, context: Context) -> Reconstruction:
    """Smooth the potentials, then make passes in each basis of `DEGREES` in turn."""
    units = Units.of(raw)
    data = units.apply(raw)
    noise = noise_level(data)
    data = merge_dependent(data)
    fields = fit_potentials(data)
    finest = max((field.basis for field in fields), key=lambda basis: basis.degree)
    fields = [field.in_basis(finest) for field in fields]
    fluxes = [noisy_flux(data, k) for k in range(data.excitations)]
    rule = Quadrature.of(data, np.array([noisy.noise if noisy else 0.0 for noisy in fluxes]))

    free = free_entries(data.dim, data.structure)
    identity = pack(np.eye(data.dim))[None, free.argmax(axis=0)]
    estimate = _Estimate(
        Basis(data.domain, 0, 1.0), identity, [f.posterior.mean for f in fields], free
    )
    passes, reason = 0, "reached the highest degree, and the data hold finer detail still"
    for degree, norm in DEGREES[data.dim]:
        if data.dim == 3 and passes and _outer_share(estimate) > DENSE_FROM_SHARE:
            degree, norm = DENSE_3D
        basis = capped_basis(data.domain, degree, norm, most_degree)
        # Testing beyond the tensor's degree would make it bend to fit what it cannot represent.
        residual = Residual(rule, basis, basis, finest)
        whitening, boundary = residual.whitening(), _boundary_data(data, basis, free)
        estimate = replace(
            estimate, basis=basis, tensor=basis.embed(estimate.basis, estimate.tensor)
        )
        # The equations now say how rough the potentials are; their own prior would say it twice.
        tested = np.linalg.norm(finest.degrees, norm, axis=1) <= basis.degree
        loosened = [replace(f, posterior=f.posterior.widened(tested, WIDENING)) for f in fields]
        for _ in range(PASSES):
            equations = _linearise(residual, whitening, loosened, estimate)
            before, estimate = estimate, _one_pass(equations, boundary, loosened, estimate)
            passes += 1
            assert estimate.posterior is not None
            context.report(
                passes, float(estimate.posterior.squares[0]), units.restore(_mean_field(estimate))
            )
            if _settled(before, estimate):
                break
        if _outer_share(estimate) == 0:
            reason = "converged: the data determine nothing finer"
            break
        if basis.degree == most_degree:
            break
    details = {"estimated_noise": noise, "degree": estimate.basis.degree}
    return Reconstruction(
        units.restore(_mean_field(estimate)), reason, units.restore(_std_field(estimate)), details
    )
