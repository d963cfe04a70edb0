"""A prior, and the Gaussian posterior of the linearised problem, in the space of the data.

With the prior covariance ``C`` and rows ``B`` that are scaled to unit noise, everything follows
from one Cholesky factor of ``S = B C B' + I``. The posterior covariance is ``C - C B' S^-1 B C``.
"""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any

import numpy as np
from scipy.linalg import blas, cho_solve, lapack

from ....problems.tensors import Array
from .basis import Basis

LONGEST_STEP = 1.5
"""The most that a step changes the logarithm of a prior's variance. More would save steps, and
overshoot while the fit is still poor."""


def mackay_step(penalty: Any, effective_dof: Any) -> Any:
    """The change in the logarithm of a prior's variance, towards a penalty that equals the number
    of directions which the data determine. That is where the evidence is greatest."""
    return np.log((penalty + 1) / (effective_dof + 1)).clip(-LONGEST_STEP, LONGEST_STEP)


class Prior(ABC):
    """A law for the coefficients of a `basis`, which give a map's fields less their mean.

    Each step of Gauss-Newton takes it as a Gaussian with the covariance ``C``. A law that is not
    Gaussian gives the one that touches it at the present estimate.
    """

    name: str
    basis: Basis
    annealing: float = 0.15
    """A step aims to bring the misfit down to no less than this share of what it is."""
    cheap_rounds: int = 1
    """How often it adapts in one step, if the data are few."""
    least_noise: float = 0.0
    """As a share of the readings' spread: what the mesh cannot resolve of such a field."""

    @abstractmethod
    def linearise(self, coefficients: Array) -> None:
        """Fix ``C``, from the present estimate and hyperparameters."""

    def cost(self, coefficients: Array) -> float:
        """Twice the negative logarithm of the density, up to a constant."""
        return float(coefficients @ self.precision_times(coefficients))

    def squared_length(self, change: Array) -> float:
        """That of a step in prior deviations, by which convergence is judged."""
        return self.cost(change)

    @abstractmethod
    def precision_times(self, coefficients: Array) -> Array:
        """The curvature of half the `cost`, ``C^-1``, times a vector."""

    @abstractmethod
    def covariance_times(self, vector: Array) -> Array: ...

    @abstractmethod
    def gram(self, rows: Array) -> Array:
        """The lower triangle of ``B C B'``, from ``B'``."""

    @abstractmethod
    def covariances(self, posterior: "Posterior") -> tuple[Array, Array]:
        """Each ``(vertices, fields, fields)``, for error bars: those of the fields under the
        posterior, and those of their variation about their means under the prior."""

    def adapt(self, posterior: "Posterior") -> float:
        """Move the hyperparameters towards a greater evidence, and return the gain expected."""
        return 0.0

    @property
    def summary(self) -> dict[str, float]:
        """The hyperparameters, to be stored with a result."""
        return {}


def evidence_of(gram: Array, targets: Array) -> tuple[Array, Array, float]:
    """From ``B C B'``, which is overwritten: the factor of ``S``, ``S^-1 targets``, and the log
    evidence up to a constant. The second is also what the posterior mean leaves of the targets."""
    # Rounding in the largest entries must not outweigh the unit noise.
    gram[np.diag_indices_from(gram)] += 1 + 1e-13 * gram.diagonal()
    factor, failed = lapack.dpotrf(gram, lower=1, overwrite_a=1)
    if failed:
        raise FloatingPointError("the covariance of the data is not positive definite")
    residuals = cho_solve((factor, True), targets, check_finite=False)
    return factor, residuals, -float(targets @ residuals / 2 + np.log(factor.diagonal()).sum())


class Posterior:
    def __init__(self, prior: Prior, rows: Array, nuisance_rows: Array, targets: Array) -> None:
        """``rows``, ``nuisance_rows``: ``B'``. ``targets``: the data less the prior mean's."""
        self.prior = prior
        self.targets = targets
        self.rows = rows
        self.nuisance_rows = nuisance_rows
        matrix = prior.gram(rows)
        if len(nuisance_rows):
            matrix += nuisance_rows.T @ nuisance_rows
        self.factor, self.residuals, self.log_evidence = evidence_of(matrix, targets)
        self.coefficients = prior.covariance_times(rows @ self.residuals)
        self.nuisance = nuisance_rows @ self.residuals

    def solve(self, vectors: Array) -> Array:
        return cho_solve((self.factor, True), vectors, check_finite=False)

    @cached_property
    def _inverse_factor(self) -> Array:
        return lapack.dtrtri(self.factor, lower=1)[0]

    def whitened(self, rows: Array) -> Array:
        """``rows L^-T``, whose products with one another are those under ``S^-1``."""
        return blas.dtrmm(1.0, self._inverse_factor, rows.T, lower=1).T

    @cached_property
    def leverages(self) -> Array:
        return (1 - np.einsum("ij,ij->j", self._inverse_factor, self._inverse_factor)).clip(0, 1)

    @cached_property
    def _inverse(self) -> Array:
        """The lower triangle of ``S^-1``, with zeros above it."""
        return lapack.dlauum(self._inverse_factor, lower=1)[0]

    def trace(self, lower: Array) -> float:
        """``trace(S^-1 M)``, from the lower triangle of a symmetric ``M``."""
        whole = np.einsum("ij,ij->", self._inverse, lower)
        return float(2 * whole - self._inverse.diagonal() @ lower.diagonal())

    def covariance_times(self, vector: Array, nuisance: Array) -> tuple[Array, Array]:
        spread = self.prior.covariance_times(vector)
        pull = self.solve(spread @ self.rows + nuisance @ self.nuisance_rows)
        return spread - self.prior.covariance_times(
            self.rows @ pull
        ), nuisance - self.nuisance_rows @ pull
