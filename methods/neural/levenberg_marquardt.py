"""Levenberg-Marquardt, with chord corrections that follow the loss's curved valleys.

A step solves the damped Gauss-Newton equations, then repeats the solve with the new residuals
but the old Jacobian and factor. The first repeat is geodesic acceleration; each costs a small
part of forming the matrix.
"""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from scipy.linalg import cho_solve, lapack
from torch import Tensor

from .objective import Objective, squared_norm

CORRECTIONS = 4
ATTEMPTS = 12
LEAST_DAMPING = 1e-16


@dataclass(frozen=True)
class State:
    weights: Tensor
    damping: float
    loss: float
    """With the weight decay."""


def _factorise(matrix: Tensor, shift: float) -> Callable[[Tensor], Tensor] | None:
    """A solver for ``matrix + shift I``, given its lower triangle; None if it is not definite."""
    shifted = matrix.clone()
    shifted.diagonal().add_(shift)
    if not matrix.is_cpu:
        lower, failed = torch.linalg.cholesky_ex(shifted)
        return None if failed else lambda rhs: torch.cholesky_solve(rhs[:, None], lower)[:, 0]
    factor, failed = lapack.dpotrf(shifted.numpy().T, overwrite_a=1, clean=0)
    if failed:
        return None
    return lambda rhs: torch.from_numpy(cho_solve((factor, False), rhs.numpy(), check_finite=False))


def step(objective: Objective, weights: Tensor, damping: float, decay: float) -> State:
    """Lower ``loss + decay |weights|^2``. The weights come back unchanged if nothing does."""
    chunks = list(objective.chunks(weights))
    matrix = weights.new_zeros(objective.size, objective.size)
    scratch = weights.new_empty(objective.size * max(map(len, objective.terms)))
    for chunk in chunks:
        chunk.add_gram(matrix, scratch)

    def slope(residuals: list[list[Tensor]], at: Tensor) -> Tensor:
        total = decay * at
        for chunk, seeds in zip(chunks, residuals):
            chunk.add_gradient(seeds, total)
        return total

    def loss(residuals: list[list[Tensor]], at: Tensor) -> float:
        return squared_norm(residuals) + decay * float(at @ at)

    residuals = [[part.detach() for part in chunk.residuals] for chunk in chunks]
    start, downhill = loss(residuals, weights), -slope(residuals, weights)
    for _ in range(ATTEMPTS):
        solve = _factorise(matrix, damping + decay)
        if solve is not None:
            move = solve(downhill)
            promised = float(move @ (downhill + damping * move))
            best, lowest = weights, float("inf")
            for correction in range(CORRECTIONS + 1):
                trial = weights + move
                residuals = objective.residuals(trial)
                value = loss(residuals, trial)
                if not value < lowest:
                    break
                best, lowest = trial, value
                if start - value > 0.8 * promised or correction == CORRECTIONS:
                    break
                move = move - solve(slope(residuals, trial) + damping * move)
            if lowest < start:
                gain = (start - lowest) / max(promised, 1e-300)
                factor = 0.3 if gain > 0.8 and correction < 2 else 0.6 if gain > 0.6 else 1.5
                return State(best, max(damping * factor, LEAST_DAMPING), lowest)
        damping *= 4
    return State(weights, damping, start)
