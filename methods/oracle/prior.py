"""The Gaussian law of a family's field, at the vertices of a lattice."""

import numpy as np
from scipy.linalg import blas, cholesky

from ...problems.matern import MaternLaw
from ...problems.tensors import Array
from ..parts.priors.basis import Basis
from ..parts.priors.posterior import Posterior, Prior

FINER = 2
"""The spectrum is summed on a grid so many times finer than the lattice, for the shorter waves."""
JITTER = 1e-10
"""This share of the variance is added as white noise, so that rounding leaves it definite."""


def lattice_covariance(law: MaternLaw, vertices: Array, cells: int) -> Array:
    """``(vertices, vertices)``: that of a diagonal entry of ``log A`` on the unit box."""
    by_offset = np.real(np.fft.ifftn(law.gain(vertices.shape[1], FINER * cells) ** 2))
    places = np.rint(vertices * FINER * cells).astype(np.int16)
    return by_offset[tuple(np.abs(along[:, None] - along) for along in places.T)]


class Whitened(Basis):
    """Each field is ``root @ coefficients``, for a lower triangular root of its covariance."""

    def __init__(self, root: Array, fields: int) -> None:
        self.root = np.asfortranarray(root)
        self.fields = fields

    def constant(self, values: Array) -> Array:
        return np.outer(np.linalg.solve(self.root, np.ones(len(self.root))), values).ravel()

    def field(self, coefficients: Array) -> Array:
        return self.columns(coefficients.reshape(len(self.root), -1))

    def columns(self, coefficients: Array) -> Array:
        """``(vertices, columns)`` from ``(vertices, columns)``."""
        return blas.dtrmm(1.0, self.root, coefficients.T, side=1, lower=1, trans_a=1).T

    def vjp(self, coefficients: Array, gradients: Array) -> Array:
        by_vertex = gradients.reshape(len(self.root), -1)
        pulled = blas.dtrmm(1.0, self.root, by_vertex.T, side=1, lower=1).T
        return pulled.reshape(-1, gradients.shape[2])


class TruePrior(Prior):
    """Standard normal coefficients, whose fields are the coordinates of `LogTensor`."""

    name = "true"
    basis: Whitened

    def __init__(self, law: MaternLaw, vertices: Array, cells: int) -> None:
        dim = vertices.shape[1]
        # Each coordinate multiplies a matrix whose squared norm is dim.
        covariance = lattice_covariance(law, vertices, cells) / dim
        self.variance = float(covariance[0, 0])
        covariance[np.diag_indices_from(covariance)] *= 1 + JITTER
        root = cholesky(covariance, lower=True, overwrite_a=True)
        self.basis = Whitened(root, dim * (dim + 1) // 2)  # pyright: ignore[reportIncompatibleVariableOverride]

    def linearise(self, coefficients: Array) -> None:
        """The law is Gaussian already."""

    def precision_times(self, coefficients: Array) -> Array:
        return coefficients

    def covariance_times(self, vector: Array) -> Array:
        return vector

    def gram(self, rows: Array) -> Array:
        return blas.dsyrk(1.0, rows.T, lower=1)

    def covariances(self, posterior: Posterior) -> tuple[Array, Array]:
        vertices = len(self.basis.root)
        fields = self.basis.fields
        learnt = self.basis.columns(posterior.whitened(posterior.rows).reshape(vertices, -1))
        learnt = learnt.reshape(vertices, fields, -1)
        before = np.tile(self.variance * np.eye(fields), (vertices, 1, 1))
        return before - learnt @ learnt.swapaxes(1, 2), before
