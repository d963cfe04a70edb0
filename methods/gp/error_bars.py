"""The standard deviation of each entry: the posterior's, and what the basis blurs at edges."""

import numpy as np
from scipy import ndimage

from ...problems.tensors import Array, TensorField, unpack
from ..parts.spectral import evidence
from ..parts.spectral.chebyshev import Products, Scattered
from .regression import SpectralEstimate

CAUTION = 2.0
"""Error bars use a prior this much wider than the fitted one, which is itself uncertain."""
SLOWER_DECAY = 0.75
"""Each degree also gets the variance of this share of it, as the fitted decay may be too steep."""
BLUR = 0.8
"""Beside edges, the deviation gains the change of the field over this share of 1 / degree."""
BLUR_GRID = {2: 100, 3: 40}
"""Points an axis on which that change is measured. Fewer would miss narrow features."""


def std_field(estimate: SpectralEstimate, has_edges: bool) -> TensorField:
    domain = estimate.basis.domain
    free = estimate.free
    variances = _variances(estimate)
    blurred = _blurred(estimate) if has_edges else []

    def std(points: Array) -> Array:
        total = Scattered(domain, points).values(variances).clip(0)
        steps = (domain.to_reference(points).T + 1) / 2 * (BLUR_GRID[domain.dim] - 1)
        for entry, cube in enumerate(blurred):
            total[:, entry] += ndimage.map_coordinates(cube, steps, order=1, mode="nearest")
        return unpack(np.sqrt(total) @ free.T)

    return std


def _cautious(estimate: SpectralEstimate) -> evidence.CoefficientPosterior:
    """Under a prior that allows every entry, and every direction, the mean detail of its degree.

    The fitted prior switches off what the data do not show, which includes what they cannot show.
    """
    fitted = estimate.posterior
    basis = estimate.basis
    assert fitted is not None
    shells = np.ceil(np.linalg.norm(basis.degrees, axis=1)).astype(int)
    by_entry = fitted.variances.reshape(-1, basis.size)
    means = np.bincount(shells, by_entry.mean(axis=0)) / np.bincount(shells).clip(1)
    slower = np.interp(SLOWER_DECAY * shells, np.arange(len(means)), means)
    widened = CAUTION * np.maximum(by_entry, np.maximum(means[shells], slower))
    return evidence.under(estimate.data, widened.ravel(), fitted.noise, fitted.mean)


def _variances(estimate: SpectralEstimate) -> Array:
    """Each entry's variance is itself a polynomial, of twice the degree. These are its cubes."""
    basis = estimate.basis
    posterior = _cautious(estimate)
    products = Products(basis, basis)
    cubes = []
    for entry, variances in enumerate(posterior.variances.reshape(-1, basis.size)):
        rows = posterior.active // basis.size == entry
        solved = posterior.active[rows] % basis.size
        root = posterior.root[rows]
        covariance = np.diag(variances)
        covariance[np.ix_(solved, solved)] = root @ root.T
        cubes.append(products.expand(covariance, basis.domain.dim))
    return np.stack(cubes)


def _blurred(estimate: SpectralEstimate) -> list[Array]:
    """For each entry, on a grid: the variance if any slope nearby might be a step."""
    basis = estimate.basis
    domain = estimate.basis.domain
    count = BLUR_GRID[domain.dim]
    derivatives = basis.values(
        basis.gradient(estimate.tensor), Scattered(domain, domain.grid(count))
    )
    changes = ((BLUR * derivatives * domain.sides / basis.degree) ** 2).sum(axis=2)
    return [
        ndimage.gaussian_filter(change.reshape((count,) * domain.dim), count / basis.degree)
        for change in changes.T
    ]
