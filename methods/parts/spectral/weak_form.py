"""The equations tested against polynomials: linear in the tensor, and linear in the potential.

For a test function ``phi`` the residual is

    integral of phi (div(A grad u) + f)  -  boundary integral of phi (n . A grad u - g).

With exact quadrature this is the weak form, which differentiates the data only once. With any
other quadrature it still vanishes for the true fields, so domains need not be boxes. Where the
boundary tensor is known in place of the flux, ``g`` is ``n . A_known grad u``.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import eigh

from ....problems.geometry.interpolation import covered, spline
from ....problems.survey.point_table import PointTable
from ....problems.tensors import Array, entry_index, entry_pairs, unpack
from .chebyshev import ChebyshevBasis, GaussGrid, Products, Scattered
from .regression import Samples, Smoother

GRID_ORDER = {2: 200, 3: 36}
"""Gauss points an axis. Fewer would alias the products of the highest degrees."""
FITTED = 1e-12
"""A source whose fit leaves a smaller variance needs no local correction."""


@dataclass(frozen=True)
class WeakFormRule:
    """Points and weights inside and on the boundary, with the known data there."""

    data: PointTable
    grid: GaussGrid
    weights: Array
    """``(grid points, excitations)``; zero outside the domain, or where the source is unknown."""
    source: Array
    source_variance: Array
    """The squared error of interpolating the source, times the volume over which it persists."""
    wall: Scattered
    wall_weights: Array
    """``(boundary points, excitations)``; zero where neither flux nor tensor is known."""
    open_weights: Array
    """``(boundary points,)``: the rest of the boundary."""
    known_tensor: Array
    """``(boundary points, excitations, dim, dim)``; zero where the flux is known instead."""
    flux_noise: Array
    """``(excitations,)``: the standard deviation of each measured flux."""

    @classmethod
    def of(cls, data: PointTable, flux_noise: Array | None = None) -> "WeakFormRule":
        grid = GaussGrid(data.domain, GRID_ORDER[data.dim])
        inside = data.body.holds(grid.points)
        given = np.stack([covered(data.points, f, grid.points) for f in data.source.T], axis=1)
        smoother = Smoother(data.domain)
        source = np.stack([_source_at(smoother, data.points, f, grid) for f in data.source.T], 2)
        tensor = np.full((len(data.normals), data.dim, data.dim), np.nan)
        tensor = tensor if data.boundary_tensor is None else data.boundary_tensor
        by_tensor = np.isfinite(tensor).all(axis=(1, 2))[:, None] & np.isnan(data.flux)
        closed = by_tensor | np.isfinite(data.flux)
        measure = data.body.areas
        return cls(
            data,
            grid,
            (grid.weights * inside)[:, None] * given,
            source[0],
            source[1],
            Scattered(data.domain, data.boundary_points),
            measure[:, None] * closed,
            measure * ~closed.all(axis=1),
            np.where(by_tensor[..., None, None], tensor[:, None], 0.0),
            np.zeros(data.excitations) if flux_noise is None else flux_noise,
        )


def _source_at(smoother: Smoother, points: Array, values: Array, grid: GaussGrid) -> Array:
    """``(2, grid points)``: the source, and the variance of its error."""
    source = np.zeros((2, len(grid.points)))
    if not np.nan_to_num(values).any():
        return source
    size = np.sqrt(np.nanmean(values**2))
    field = smoother.fit([Samples(points, values / size)], give_up=True)
    source[0] = size * field.basis.values(field.posterior.mean, grid)
    if field.posterior.noise[0] > FITTED:
        rest = values - size * field.values(points)
        cell = grid.weights.sum() / len(points)
        if len(points.T) == 2:
            detail = spline(points, rest, grid.points)
            source[0] += detail
            source[1] = cell * (detail - spline(points[::2], rest[::2], grid.points)) ** 2 / 4
        else:
            source[1] = cell * np.nanmean(rest**2)
    return source


class Residual:
    """The residual for given bases of test functions, tensor entries and potentials."""

    def __init__(
        self,
        rule: WeakFormRule,
        tests: ChebyshevBasis,
        entries: ChebyshevBasis,
        potentials: ChebyshevBasis,
    ) -> None:
        self.rule = rule
        self.tests = tests
        self.entries = entries
        self.potentials = potentials
        self._with_entries = Products(tests, entries)
        self._with_potentials = Products(tests, potentials)

    def _gram(self, products: Products, inside: Array | None, wall: Array | None = None) -> Array:
        rule = self.rule
        moments = 0.0 if inside is None else rule.grid.moments(inside, products.degree)
        if wall is not None:
            return products.gram(moments - rule.wall.moments(wall, products.degree))
        return products.gram(np.asarray(moments))

    def load(self, k: int) -> Array:
        """``(tests,)``: the residual of excitation ``k`` at ``A = 0`` and ``u = 0``."""
        rule = self.rule
        flux = rule.wall_weights[:, k] * np.nan_to_num(rule.data.flux[:, k])
        inside = self.tests.sums(rule.weights[:, k] * rule.source[:, k], rule.grid)
        return inside + self.tests.sums(flux, rule.wall)

    def load_covariance(self, k: int) -> Array | None:
        """``(tests, tests)``: that of `load`; None if the source and the flux are exact."""
        rule = self.rule
        inside = rule.weights[:, k] * rule.source_variance[:, k]
        wall = (rule.wall_weights[:, k] * rule.flux_noise[k]) ** 2
        if not inside.any() and not wall.any():
            return None
        return self._gram(Products(self.tests, self.tests), inside, -wall)

    def in_tensor(self, k: int, potential: Array) -> tuple[Array, Array]:
        """``G`` and ``b`` with residual ``G a + b``; ``a`` holds one entry after another."""
        rule = self.rule
        basis = self.potentials
        dim = self.rule.data.dim
        slopes = basis.gradient(potential)
        weights = rule.weights[:, k]
        normals = rule.data.normals
        gradient = basis.values(slopes, rule.grid) * weights[:, None]
        hessian = basis.values(basis.gradient(slopes), rule.grid) * weights[:, None, None]
        on_wall = basis.values(slopes, rule.wall) * rule.wall_weights[:, k, None]
        first = [self._gram(self._with_entries, part) for part in gradient.T]
        blocks = []
        for a, b in entry_pairs(dim):
            both = {(a, b), (b, a)}
            through_wall = np.sum([normals[:, i] * on_wall[:, j] for i, j in both], axis=0)
            block = self._gram(self._with_entries, len(both) * hessian[:, a, b], through_wall)
            for i, j in both:
                block += first[j] @ self.entries.derivatives[i]
            blocks.append(block)
        known = np.einsum("pa,pab,pb->p", normals, rule.known_tensor[:, k], on_wall)
        return np.hstack(blocks), self.load(k) + self.tests.sums(known, rule.wall)

    def in_potential(self, k: int, tensor: Array) -> Array:
        """``S`` with residual ``S u + load``. ``tensor``: ``(entries.size, packed entries)``."""
        rule = self.rule
        dim = self.rule.data.dim
        weights = rule.weights[:, k, None]
        derivatives = self.potentials.derivatives
        values = self.entries.values(tensor, rule.grid) * weights
        slopes = self.entries.gradient(tensor)[:, entry_index(dim)]
        divergence = self.entries.values(np.einsum("saba->sb", slopes), rule.grid) * weights
        excess = unpack(self.entries.values(tensor, rule.wall)) - rule.known_tensor[:, k]
        on_wall = np.einsum("pa,pab,p->pb", rule.data.normals, excess, rule.wall_weights[:, k])
        matrix = np.zeros((self.tests.size, self.potentials.size))
        for b in range(dim):
            part = self._gram(self._with_potentials, divergence[:, b], on_wall[:, b])
            for a in range(b + 1):
                entry = (1 + (a != b)) * values[:, entry_index(dim)[a, b]]
                part += self._gram(self._with_potentials, entry) @ derivatives[a]
            matrix += part @ derivatives[b]
        return matrix

    def same_operator(self, k: int, other: int) -> bool:
        """Whether `in_potential` is the same for two excitations."""
        rule = self.rule
        arrays = (rule.weights, rule.wall_weights, rule.known_tensor)
        return all(np.array_equal(array[:, k], array[:, other]) for array in arrays)

    def whitening(self) -> Array:
        """``(equations, tests)``: combinations of tests on which white noise in the flux is white.

        Those that live outside the domain are dropped.
        """
        rule = self.rule
        products = Products(self.tests, self.tests)

        def energy(weights: Array) -> Array:
            mass = self._gram(products, weights)
            return mass + np.sum([d.T @ mass @ d for d in self.tests.derivatives], axis=0)

        # Where the flux is not known, its trace enters the residual with a share of its own.
        trace = self.tests.degree * self._gram(products, None, -rule.open_weights)
        whole = energy(rule.grid.weights) + trace
        used = rule.weights.max(axis=1)
        if used.all():
            return np.linalg.inv(np.linalg.cholesky(whole))
        shares, combinations = eigh(energy(used) + trace, whole)
        kept = shares > 1e-4
        return (combinations[:, kept] / np.sqrt(shares[kept])).T
