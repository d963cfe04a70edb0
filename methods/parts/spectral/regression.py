"""Smooth fields fitted to scattered values and gradients, at a degree the evidence picks."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np

from ....problems.geometry.box import Box
from ....problems.tensors import Array
from . import evidence
from .chebyshev import ChebyshevBasis, Products, Scattered
from .priors import scalar_prior

Degrees = tuple[tuple[int, ...], float]
"""The degrees tried in turn, and the norm that they bound."""
DEGREES: dict[int, Degrees] = {2: ((6, 12, 18, 28, 42), 2.0), 3: ((5, 9, 13, 18), 1.2)}
LEAST_EVIDENCE_GAIN = 3.0
"""The least gain in log evidence that makes a higher degree worth trying."""


@dataclass(frozen=True)
class Samples:
    """Measurements of one field with one noise level. NaN marks a gap."""

    points: Array
    values: Array
    """``(points,)`` for the field itself, ``(points, dim)`` for its gradient."""


@dataclass(frozen=True)
class SmoothField:
    basis: ChebyshevBasis
    posterior: evidence.CoefficientPosterior

    def values(self, points: Array) -> Array:
        return self.basis.values(self.posterior.mean, Scattered(self.basis.domain, points))

    def gradient(self, points: Array) -> Array:
        derivatives = self.basis.gradient(self.posterior.mean)
        return self.basis.values(derivatives, Scattered(self.basis.domain, points))


class Smoother:
    """Fits fields on one domain, and shares Gram matrices between those at the same points."""

    def __init__(self, domain: Box, sequences: Mapping[int, Degrees] = DEGREES) -> None:
        degrees, norm = sequences[domain.dim]
        self._bases = [ChebyshevBasis(domain, degree, norm) for degree in degrees]
        self._products = cache(lambda basis: Products(basis, basis))
        self._grams: dict[tuple[ChebyshevBasis, bytes], Array] = {}

    def fit(self, groups: Sequence[Samples], give_up: bool = False) -> SmoothField:
        """``groups``: values of order one. ``give_up``: stop once convergence is plainly slow."""
        count = sum(np.isfinite(group.values).sum() for group in groups)
        best: SmoothField | None = None
        for basis in self._bases:
            if best is not None and basis.size > count:
                break
            data = [self._data(basis, group) for group in groups]
            prior = scalar_prior(basis.degrees)
            if best is None:
                best = SmoothField(basis, evidence.fit(data, prior))
                continue
            known = best.posterior
            anchor = basis.embed(best.basis, known.mean)
            finer = evidence.fit(data, prior, theta=known.theta, noise=known.noise, anchor=anchor)
            gain = known.cost - finer.cost
            if gain > 0:
                best = SmoothField(basis, finer)
            if gain < LEAST_EVIDENCE_GAIN or finer.noise.max() <= evidence.NOISE_FLOOR:
                break
            if give_up and basis is self._bases[2] and finer.noise[0] > 0.1 * known.noise[0]:
                break
        assert best is not None
        return best

    def posterior(
        self, groups: Sequence[Samples], basis: ChebyshevBasis, variances: Array, near: SmoothField
    ) -> evidence.CoefficientPosterior:
        """Under a prior with these variances, and the noise that an earlier fit found."""
        data = [self._data(basis, g) for g in groups]
        anchor = basis.embed(near.basis, near.posterior.mean)
        return evidence.under(data, variances, near.posterior.noise, anchor)

    def _data(self, basis: ChebyshevBasis, group: Samples) -> evidence.Data:
        known = np.isfinite(group.values).reshape(len(group.points), -1)
        rows = known.any(axis=1)
        points = group.points[rows]
        known = known[rows]
        values = group.values[rows].reshape(known.shape)
        at = Scattered(basis.domain, points)
        maps = basis.derivatives if group.values.ndim == 2 else [basis.identity]

        key = (basis, points.tobytes() + known.tobytes())
        if key not in self._grams:
            if len(self._grams) > 3 * len(self._bases):
                self._grams.clear()
            products = self._products(basis)
            masses = [products.gram(at.moments(mask, products.degree)) for mask in known.T]
            self._grams[key] = np.sum([m.T @ (m.T @ mass).T for m, mass in zip(maps, masses)], 0)

        def misfit(coefficients: Array) -> tuple[float, Array]:
            fitted = basis.values(np.stack([m @ coefficients for m in maps], axis=1), at)
            residual = np.where(known, values - fitted, 0.0)
            projected = [m.T @ basis.sums(part, at) for m, part in zip(maps, residual.T)]
            return float(np.vdot(residual, residual)), np.sum(projected, axis=0)

        return evidence.Data(self._grams[key], int(known.sum()), misfit)
