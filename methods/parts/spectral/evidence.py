"""Linear regression whose prior variances and noise levels maximise the marginal likelihood.

The coefficients are independent Gaussians with ``log variance = offset + features @ theta``, and
``theta`` is standard normal. Each round optimises ``theta`` on the evidence as each coefficient
sees it with the others held fixed (Tipping's sparsity and quality factors), which has the true
gradient, and keeps the step only if the true evidence rises.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.linalg import cho_solve, get_lapack_funcs
from scipy.optimize import minimize

from ....problems.tensors import Array

NOISE_FLOOR = 1e-20
"""The least noise variance, for data scaled to order one."""
NOISE_SPREAD = 1e-8
"""Least ratio of two groups' variances; beyond it the weaker group drowns in rounding."""
NEGLIGIBLE = 1e-3
"""A coefficient whose prior variance is this far below what the data resolve is left at zero."""
JITTER = {np.dtype(np.float64): 1e-13, np.dtype(np.float32): 1e-6}
"""Added to a diagonal, by the precision. More would act as a prior, and less lets a factorisation
fail."""
ROWS_AT_ONCE = 128
"""More would take more memory, and be no faster."""


def _lapack(name: str, like: Array) -> Any:
    return get_lapack_funcs(name, (like,))


@dataclass(frozen=True)
class Data:
    """Equations ``G c = y`` that share one unknown noise level."""

    gram: Array
    """``G' G``. The first group's precision, single or double, is that of the factors."""
    count: int
    misfit: Callable[[Array], tuple[float, Array]]
    """For coefficients ``c``: ``|r|^2`` and ``G' r`` with ``r = y - G c``."""
    noise_floor: float = NOISE_FLOOR


@dataclass(frozen=True)
class CoefficientPrior:
    offset: Array
    features: Array

    def variances(self, theta: Array) -> Array:
        return np.exp(np.clip(self.offset + self.features @ theta, -150, 10))


@dataclass(frozen=True)
class CoefficientPosterior:
    mean: Array
    theta: Array
    noise: Array
    """The noise variance of each group of data."""
    cost: float
    """Minus the log evidence, up to a constant."""
    variances: Array
    active: Array
    """The coefficients that were solved for."""
    cholesky: Array
    """The factor of the posterior precision of ``coefficients / sqrt(variances)``, on `active`."""
    squares: Array
    """The residual sum of squares of each group."""
    slope: Array
    """The gradient of the log likelihood at the mean."""

    @cached_property
    def root(self) -> Array:
        """Upper triangular; the covariance on `active` is ``root @ root.T``."""
        root = _lapack("trtri", self.cholesky)(self.cholesky, lower=1)[0].T
        root *= np.sqrt(self.variances[self.active])[:, None]
        return root

    @cached_property
    def effective_dof(self) -> Array:
        """For each coefficient: 1 if the data fix it, 0 if the prior does."""
        share = np.zeros_like(self.mean)
        posterior = np.einsum("ij,ij->i", self.root, self.root)
        share[self.active] = 1 - posterior / self.variances[self.active]
        return np.clip(share, 0, 1)

    def covariance(self) -> Array:
        """The posterior covariance of the `active` coefficients."""
        lower = _lapack("lauum", self.root)(self.root.T, lower=1)[0]
        diagonal = lower.diagonal().copy()
        whole = lower + lower.T
        np.fill_diagonal(whole, diagonal)
        return whole


class _Regression:
    """Solves about an anchor near the solution, so that tiny residuals keep their digits."""

    def __init__(self, data: Sequence[Data], prior: CoefficientPrior, anchor: Array) -> None:
        self.data = data
        self.prior = prior
        self.move_anchor(anchor)

    def move_anchor(self, anchor: Array) -> None:
        self.anchor = anchor
        self.misfits = [group.misfit(anchor) for group in self.data]

    def precision(self, noise: Array) -> Array:
        return np.sum([np.diag(group.gram) / v for group, v in zip(self.data, noise)], axis=0)

    def _misfits(self, mean: Array, noise: Array) -> tuple[Array, Array]:
        shift = mean - self.anchor
        squares = []
        slope = np.zeros_like(mean)
        for group, (square, projected), variance in zip(self.data, self.misfits, noise):
            moved = projected - group.gram @ shift.astype(group.gram.dtype)
            squares.append(max(square - shift @ (projected + moved), 0.0))
            slope += moved / variance
        return np.array(squares), slope

    def _factor(self, active: Array, std: Array, noise: Array) -> Array:
        """Of the precision of ``coefficients / std``, formed in the memory that it ends up in."""
        dtype = self.data[0].gram.dtype
        matrix = np.empty((len(active), len(active)), dtype)
        for jitter in JITTER[dtype] * 100.0 ** np.arange(7):
            for start in range(0, len(active), ROWS_AT_ONCE):
                rows = slice(start, start + ROWS_AT_ONCE)
                matrix[rows] = sum(
                    group.gram[active[rows]].take(active, 1) * (std[rows, None] / v).astype(dtype)
                    for group, v in zip(self.data, noise)
                ) * std.astype(dtype)
            np.fill_diagonal(matrix, (np.diag(matrix) + 1) * (1 + jitter))
            cholesky, failed = _lapack("potrf", matrix)(matrix.T, lower=1, overwrite_a=1)
            if not failed:
                return cholesky
        raise FloatingPointError("the regression's normal equations are not finite")

    def solve(self, theta: Array, noise: Array) -> CoefficientPosterior:
        variances = self.prior.variances(theta)
        active = np.flatnonzero(variances * self.precision(noise) > NEGLIGIBLE)
        active = np.union1d(active, [variances.argmax()])
        std = np.sqrt(variances[active])
        cholesky = self._factor(active, std, noise)
        mean = np.zeros_like(variances)
        mean[active] = self.anchor[active]
        for _ in range(3):
            target = std * self._misfits(mean, noise)[1][active] - mean[active] / std
            target = target.astype(cholesky.dtype)
            mean[active] += std * cho_solve((cholesky, True), target, check_finite=False)
            squares = self._misfits(mean, noise)[0]
            if all(new >= 1e-6 * old for new, (old, _) in zip(squares, self.misfits)):
                break
            self.move_anchor(mean.copy())
        squares, slope = self._misfits(mean, noise)
        cost = np.log(np.diag(cholesky).astype(float)).sum() + 0.5 * (
            np.log(noise) @ [group.count for group in self.data]
            + np.sum(squares / noise)
            + np.sum(mean**2 / variances)
            + theta @ theta
        )
        return CoefficientPosterior(
            mean, theta, noise, cost, variances, active, cholesky, squares, slope
        )

    def next_noise(self, now: CoefficientPosterior) -> Array:
        """MacKay's update: each group's misfit over its equations not spent on coefficients."""
        spent = [now.effective_dof.sum()]
        if len(self.data) > 1:
            covariance = now.covariance()
            rows = np.ix_(now.active, now.active)
            spent = [np.vdot(covariance, g.gram[rows]) / v for g, v in zip(self.data, now.noise)]
        left = np.maximum(np.array([group.count for group in self.data]) - spent, 1.0)
        noise = np.maximum(now.squares / left, [group.noise_floor for group in self.data])
        return np.maximum(noise, NOISE_SPREAD * noise.max())

    def next_theta(self, now: CoefficientPosterior) -> Array:
        sparsity = self.precision(now.noise)
        quality = now.slope.copy()
        left = np.maximum(np.einsum("ij,ij->i", now.root, now.root), 1e-300)
        sparsity[now.active] = now.effective_dof[now.active] / left
        quality[now.active] = now.mean[now.active] / left
        seen = sparsity > 0
        prior = CoefficientPrior(self.prior.offset[seen], self.prior.features[seen])
        spread = 1 / sparsity[seen]
        estimate = (quality[seen] / sparsity[seen]) ** 2

        def cost(theta: Array) -> tuple[float, Array]:
            variances = prior.variances(theta)
            total = variances + spread
            value = np.sum(np.log(total / reference) + estimate / total - estimate / reference)
            slope = variances / total * (1 - estimate / total)
            return float(value + theta @ theta) / 2, prior.features.T @ slope / 2 + theta

        reference = prior.variances(now.theta) + spread
        options = {"maxiter": 100, "maxcor": 30}
        return minimize(cost, now.theta, jac=True, method="L-BFGS-B", options=options).x


def under(
    data: Sequence[Data], variances: Array, noise: Array, anchor: Array
) -> CoefficientPosterior:
    """The posterior for given prior variances and noise levels."""
    prior = CoefficientPrior(np.log(variances.clip(1e-300)), np.empty((len(variances), 0)))
    return _Regression(data, prior, anchor).solve(np.empty(0), noise)


def fit(
    data: Sequence[Data],
    prior: CoefficientPrior,
    *,
    theta: Array | None = None,
    noise: Array | None = None,
    anchor: Array | None = None,
    rounds: int = 30,
    tolerance: float = 0.5,
) -> CoefficientPosterior:
    """Stop after ``rounds``, or once a round gains less than ``tolerance`` in log evidence."""
    regression = _Regression(data, prior, np.zeros(len(prior.offset)) if anchor is None else anchor)
    best = regression.solve(
        np.zeros(prior.features.shape[1]) if theta is None else theta,
        np.full(len(data), 1e-4) if noise is None else noise,
    )
    for _ in range(rounds):
        direction = regression.next_theta(best) - best.theta
        noise_ratio = regression.next_noise(best) / best.noise
        before = best.cost
        for step in (1.0, 0.4, 0.1):
            trial = regression.solve(best.theta + step * direction, best.noise * noise_ratio**step)
            if trial.cost < best.cost:
                best = trial
            accepted = trial.cost < before + tolerance
            del trial  # its factor may take hundreds of megabytes
            if accepted:
                break
        if before - best.cost < tolerance:
            break
    return best
