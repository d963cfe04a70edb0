"""Noise on boundary rows that lie too far apart for local cubics to follow their values.

There are two upper bounds on the noise:

- The scatter of the values about a smooth curve. It may also be fine detail.
- The misfit of the fluxes to the gradients inside. It may also be the error of those gradients.

Each comes with the chance that it is noise. The noise that is allowed for is the smaller bound
times that chance, so it fades in with the evidence.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.linalg import eigh
from scipy.spatial.distance import cdist
from scipy.special import chdtri, expit, logsumexp, softmax

from ....problems.geometry.point_cloud import PointCloud
from ....problems.survey.point_table import PointTable
from ....problems.tensors import Array
from ..spectral.regression import Degrees, Samples, Smoother
from .noise import local_noise

MOST_TESTED = 300
MOST_SAMPLES = 4000
"""Rows on the boundary, and readings inside. More would cost time, and decide no better."""
CURVE_LENGTHS = (0.25, 0.5, 1.0, 2.0, 4.0)
DETAIL_LENGTHS = (0.1, 0.2)
"""Shares of the longest side. What is finer than these and than the rows acts as noise."""
CURVE_VARIANCES = 4.0 ** np.arange(-1, 5)
SCATTERS = np.geomspace(1e-4, 0.5, 24)
"""For values of the size one."""
LEAST_CHANCE = 0.05
"""Noise that is less likely than this is ruled out."""
AGREEMENT = 2.5
"""Two deviations differ if one is so many times the other."""
DEGREES: dict[int, Degrees] = {2: ((6, 12, 18), 2.0), 3: ((5, 9), 1.2)}


@dataclass(frozen=True)
class Bound:
    noise: Array
    """``(series,)``: no smaller than each one's noise, as a share of its root mean square."""
    chance: float
    """The probability that it is noise, and not its other cause."""


def agreed_noise(*bounds: Bound) -> Array:
    """``(series,)``: the least bound, times the best chance among the bounds of about its size."""
    least = np.min([bound.noise for bound in bounds], axis=0)
    chances = [np.where(bound.noise < AGREEMENT * least, bound.chance, 0.0) for bound in bounds]
    chance = np.max(chances, axis=0)
    return np.where(chance > LEAST_CHANCE, chance * least, 0.0)


def _log_evidence(curves: list[Array], scatter: Array, values: Array) -> Array:
    """``(SCATTERS, series)``: for any one of the curves' covariances, plus that of the scatter."""
    terms = []
    for curve in curves:
        strengths, shapes = eigh(curve, scatter)
        variances = CURVE_VARIANCES[:, None, None] * strengths.clip(0) + SCATTERS[:, None] ** 2
        squares = (1 / variances) @ (shapes.T @ values) ** 2
        terms.append(squares + np.log(variances).sum(axis=2, keepdims=True))
    return np.asarray(logsumexp(-(np.array(terms) + np.linalg.slogdet(scatter)[1]) / 2, (0, 1)))


def scatter_on_wall(wall: PointCloud, values: Array, factors: Array) -> Bound:
    """Each column of ``values`` is a Gaussian process plus scatter, which is white or is detail.

    ``values`` may have gaps in whole rows only. ``factors`` are the normals, or else ones.
    """
    known = np.flatnonzero(np.isfinite(values).all(axis=1))
    rows = np.random.default_rng(0).permutation(known)[:MOST_TESTED]
    values = values[rows] / np.sqrt(np.mean(values[known] ** 2, axis=0))
    side = wall.bounds.sides.max()
    distances = cdist(wall.points[rows], wall.points[rows]) / side
    facing = factors[rows] @ factors[rows].T
    identity = np.eye(len(rows))

    def covariance(length: float) -> Array:
        return facing * np.exp(-((distances / length) ** 2) / 2)

    spacing = (wall.bounds.surface / len(known)) ** (1 / (wall.dim - 1)) / side
    lengths = {min(2 * spacing, DETAIL_LENGTHS[0]), *DETAIL_LENGTHS}
    curves = [covariance(length) for length in CURVE_LENGTHS]
    white = _log_evidence(curves, identity, values)
    details = [_log_evidence(curves, covariance(n) + 1e-4 * identity, values) for n in lengths]
    gain = np.sum(logsumexp(white, axis=0) - np.max(logsumexp(details, axis=1), axis=0))
    noise = np.sqrt(SCATTERS**2 @ softmax(white, axis=0))
    # Noise lies on all rows alike, while the steps at electrodes leave most neighbours equal.
    nearest = np.where(identity, np.inf, distances).argmin(axis=1)
    typical_step = np.median(np.abs(values - values[nearest]), axis=0)
    return Bound(np.where(noise < AGREEMENT * typical_step, noise, 0.0), float(expit(gain)))


def _gradient_on_wall(data: PointTable, k: int, smoother: Smoother) -> tuple[Array, Array] | None:
    """``(rows, dim)`` from the readings inside, and ``(rows,)``: the variance of a component."""
    is_gradient = np.isfinite(data.gradient[:, k]).any()
    values = data.gradient[:, k] if is_gradient else data.potential[:, k]
    known = np.flatnonzero(np.isfinite(values).reshape(len(values), -1).all(axis=1))
    rows = np.random.default_rng(0).permutation(known)[:MOST_SAMPLES]
    points = data.points[rows]
    values = values[rows]
    if not np.isfinite(noise := local_noise(points, values)) or not np.ptp(values):
        return None
    values = values if is_gradient else values - values.mean()
    size = np.sqrt(np.mean(values**2))
    field = smoother.fit([Samples(points, values / size)])
    posterior = field.posterior
    design = field.basis.design(data.boundary_points)
    spreads = [(design @ d)[:, posterior.active] @ posterior.root for d in field.basis.derivatives]
    # What the polynomial misses beyond the noise does not average out.
    missed = max(posterior.noise[0] - (1.1 * noise / size) ** 2, 0.0)
    missed *= 1.0 if is_gradient else (2 * field.basis.degree / data.domain.sides.min()) ** 2
    variance = np.square(spreads).sum(axis=2).mean(axis=0) + missed
    return size * field.gradient(data.boundary_points), size**2 * variance


def misfit_to_gradients(data: PointTable, excitations: Array) -> Bound:
    """On each row, one vector ``A n`` must turn the gradients of all excitations into their fluxes.

    The excitations must have their fluxes on the same rows.
    """
    unknown = Bound(np.full(len(excitations), np.inf), 0.0)
    if (spare := len(excitations) - data.dim) < 1:
        return unknown
    smoother = Smoother(data.domain, DEGREES)
    fits: Any = [_gradient_on_wall(data, k, smoother) for k in excitations]
    if any(fit is None for fit in fits):
        return unknown
    rows = np.isfinite(data.flux[:, excitations[0]])
    fluxes = data.flux[rows][:, excitations]
    sizes = np.sqrt(np.mean(fluxes**2, axis=0))
    gradients = np.stack([fit[0][rows] / size for fit, size in zip(fits, sizes)], axis=1)
    variances = np.stack([fit[1][rows] / size**2 for fit, size in zip(fits, sizes)], axis=1)
    inverses = np.linalg.pinv(gradients)
    conormals = np.einsum("pak,pk->pa", inverses, fluxes / sizes)
    gaps = fluxes / sizes - np.einsum("pka,pa->pk", gradients, conormals)
    squares = (gaps**2).sum(axis=1) / chdtri(spare, 0.5)
    shares = (1 - np.einsum("pka,pak->pk", gradients, inverses)) / spare
    expected = (conormals**2).sum(axis=1) * (shares * variances).sum(axis=1)
    is_noise = np.mean(squares > AGREEMENT**2 * expected) > 0.5
    return Bound(np.full(len(excitations), np.sqrt(np.median(squares))), float(is_noise))
