"""Products of Chebyshev polynomials on a box.

Since ``2 T_i T_j = T_(i+j) + T_|i-j|``, any weighted Gram matrix can be read off the weights'
moments. No design matrix is ever formed, so the cost hardly grows with the number of points.
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import product
from typing import Any

import numpy as np
from numpy.polynomial.chebyshev import chebder, chebvander
from scipy import sparse

from ....problems.geometry.box import Box, product_grid
from ....problems.tensors import Array

POINTS_PER_CHUNK = 2048
"""More would take more memory, and be no faster."""


class Scattered:
    """Any points, ``(points, dim)``."""

    def __init__(self, domain: Box, points: Array) -> None:
        self._reference = domain.to_reference(points)

    def _factors(self, degree: int) -> Any:
        """For each chunk: its slice, the first axis's polynomials, the other axes' products."""
        for start in range(0, len(self._reference), POINTS_PER_CHUNK):
            chunk = slice(start, start + POINTS_PER_CHUNK)
            first, rest, *third = (chebvander(x, degree).T for x in self._reference[chunk].T)
            if third:
                rest = (rest[:, None] * third[0]).reshape(-1, rest.shape[1])
            yield chunk, first, rest

    def moments(self, weights: Array, degree: int) -> Array:
        """``(degree + 1,) * dim``: the weighted sum of each product over the points."""
        shape = (degree + 1,) * self._reference.shape[1]
        total = np.zeros(shape)
        for chunk, first, rest in self._factors(degree):
            total += ((first * weights[chunk]) @ rest.T).reshape(shape)
        return total

    def values(self, cubes: Array) -> Array:
        """``(points, fields)`` from coefficients ``(fields, degree + 1, ...)``."""
        fields, size = cubes.shape[:2]
        values = np.empty((len(self._reference), fields))
        for chunk, first, rest in self._factors(size - 1):
            partial = (cubes.reshape(fields * size, -1) @ rest).reshape(fields, size, -1)
            values[chunk] = np.einsum("fip,ip->pf", partial, first)
        return values


class GaussGrid:
    """A Gauss rule, with the interface of `Scattered` but summed one axis at a time."""

    def __init__(self, domain: Box, order: int) -> None:
        self.points, self.weights = domain.quadrature(1, order)
        self._nodes = np.polynomial.legendre.leggauss(order)[0]
        self._dim = domain.dim

    def moments(self, weights: Array, degree: int) -> Array:
        cube = weights.reshape((len(self._nodes),) * self._dim)
        polynomials = self._at(degree)
        for _ in range(self._dim):
            cube = np.tensordot(cube, polynomials, (0, 0))
        return cube

    def values(self, cubes: Array) -> Array:
        polynomials = self._at(cubes.shape[1] - 1)
        for _ in range(self._dim):
            cubes = np.tensordot(cubes, polynomials, (1, 1))
        return cubes.reshape(len(cubes), -1).T

    def _at(self, degree: int) -> Array:
        return chebvander(self._nodes, degree)


@dataclass(frozen=True, eq=False)
class ChebyshevBasis:
    """The products whose degrees ``j`` have ``|j|_norm <= degree``, the constant first."""

    domain: Box
    degree: int
    norm: float
    core: int = 0
    """All products up to this total degree belong to the basis too, whatever their norm."""

    def holds(self, degrees: Array) -> Array:
        """``(products,)`` from ``(products, dim)``."""
        within = np.linalg.norm(degrees, self.norm, axis=1) <= self.degree + 1e-9
        return within | (degrees.sum(axis=1) <= self.core)

    @cached_property
    def degrees(self) -> Array:
        """``(size, dim)``"""
        cube = product_grid([np.arange(self.degree + 1)] * self.domain.dim)
        return cube[self.holds(cube)]

    @property
    def size(self) -> int:
        return len(self.degrees)

    @property
    def outermost(self) -> Array:
        """``(size,)``: the last two shells, which hold both parities."""
        return np.linalg.norm(self.degrees, self.norm, axis=1) > max(self.degree - 2, 0)

    @cached_property
    def derivatives(self) -> list[Any]:
        """For each axis, the sparse map from coefficients to those of the derivative."""
        size = self.degree + 1
        dim = self.domain.dim
        line = sparse.csr_array(np.vstack([chebder(np.eye(size)), np.zeros(size)]))
        kept = np.ravel_multi_index(tuple(self.degrees.T), (size,) * dim)
        maps = []
        for axis, side in enumerate(self.domain.sides):
            inner = sparse.kron(line * (2 / side), sparse.eye_array(size ** (dim - 1 - axis)))
            full = sparse.csr_array(sparse.kron(sparse.eye_array(size**axis), inner))
            maps.append(full[kept][:, kept])
            maps[-1].eliminate_zeros()
        return maps

    @property
    def identity(self) -> Any:
        return sparse.eye_array(self.size, format="csr")

    def embed(self, coarser: "ChebyshevBasis", coefficients: Array) -> Array:
        """``(size, ...)`` from the coefficients in a basis that this one contains."""
        if not self.holds(coarser.degrees).all():
            raise ValueError("the bases do not nest")
        cube = np.zeros((self.degree + 1,) * self.domain.dim + coefficients.shape[1:])
        cube[tuple(coarser.degrees.T)] = coefficients
        return cube[tuple(self.degrees.T)]

    def values(self, coefficients: Array, at: Scattered | GaussGrid) -> Array:
        """``(points, ...)`` from ``(size, ...)``."""
        flat = coefficients.reshape(self.size, -1)
        used = flat.any(axis=1)
        degree = self.degrees[used].max(initial=0)
        cubes = np.zeros((flat.shape[1], *(degree + 1,) * self.domain.dim))
        cubes[(slice(None), *self.degrees[used].T)] = flat[used].T
        return at.values(cubes).reshape(-1, *coefficients.shape[1:])

    def gradient(self, coefficients: Array) -> Array:
        """The coefficients ``(size, ..., dim)`` of the gradient."""
        return np.stack([derivative @ coefficients for derivative in self.derivatives], axis=-1)

    def sums(self, weights: Array, at: Scattered | GaussGrid) -> Array:
        """``(size,)``: the weighted sum of each basis function over the points."""
        return at.moments(weights, self.degree)[tuple(self.degrees.T)]

    def design(self, points: Array) -> Array:
        """``(points, size)``: the plain definition, for few points."""
        reference = self.domain.to_reference(points).T
        factors = [chebvander(x, self.degree)[:, j] for x, j in zip(reference, self.degrees.T)]
        return np.prod(factors, axis=0)


class Products:
    """Gram matrices ``sum_q w_q rows_i(x_q) columns_j(x_q)`` between two bases."""

    def __init__(self, rows: ChebyshevBasis, columns: ChebyshevBasis) -> None:
        self.degree = rows.degree + columns.degree
        self._last = np.arange(rows.degree + 1)[:, None], np.arange(columns.degree + 1)
        i = rows.degrees.T[:, :, None]
        j = columns.degrees.T[:, None, :]
        shape = (*(self.degree + 1,) * (len(i) - 1), rows.degree + 1, columns.degree + 1)
        choices = [(a + b, np.abs(a - b)) for a, b in zip(i[:-1], j[:-1])]
        self._places = [np.ravel_multi_index((*c, i[-1], j[-1]), shape) for c in product(*choices)]

    def gram(self, moments: Array) -> Array:
        """``moments``: those of the weights, up to `degree`."""
        i, j = self._last
        folded = (moments[..., i + j] + moments[..., np.abs(i - j)]).ravel() / 2**moments.ndim
        matrix = folded.take(self._places[0])
        for places in self._places[1:]:
            matrix += folded.take(places)
        return matrix

    def expand(self, coefficients: Array, dim: int) -> Array:
        """The transpose of `gram`: ``sum_ij c_ij rows_i columns_j`` as one cube of coefficients."""
        i, j = self._last
        shape = (*(self.degree + 1,) * (dim - 1), len(i), len(j))
        size = int(np.prod(shape))
        folded = sum(np.bincount(p.ravel(), coefficients.ravel(), size) for p in self._places)
        unit = np.eye(self.degree + 1)
        return np.tensordot(np.reshape(folded, shape), unit[i + j] + unit[np.abs(i - j)]) / 2**dim
