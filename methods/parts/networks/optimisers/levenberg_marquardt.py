"""Levenberg-Marquardt, with chord corrections that follow the loss's curved valleys.

A step solves the damped Gauss-Newton equations, then repeats the solve with the new residuals
but the old Jacobian and factor. The first repeat is geodesic acceleration; each costs a small
part of forming the matrix.
"""

from dataclasses import dataclass

from torch import Tensor

from ..objective import Objective, squared_norm
from .dual_form import DualLinearisation
from .gauss_newton import Linearisation

CORRECTIONS = 4
"""The most chord corrections in a step."""
ATTEMPTS = 12
"""A step raises the damping fourfold this many times before it gives up."""
GOOD_GAIN, FAIR_GAIN = 0.8, 0.6
"""Shares of the promised decrease. The damping falls fast above one, and rises below the other."""
LEAST_DAMPING = 1e-16


@dataclass(frozen=True)
class State:
    weights: Tensor
    damping: float
    loss: float
    """With the weight decay."""


def _linearise(objective: Objective, weights: Tensor) -> Linearisation | DualLinearisation:
    """In the form whose largest dense matrix is the smaller."""
    tensor, *states = objective.networks
    block = tensor.size + max(state.size for state in states)
    if block > sum(map(len, objective.terms)):  # else there is no need to count
        residuals = sum(part.numel() for chunk in objective.residuals(weights) for part in chunk)
        if block > residuals:
            return DualLinearisation(objective, weights)
    return Linearisation(objective, weights)


def step(objective: Objective, weights: Tensor, damping: float, decay: float) -> State:
    """Lower ``loss + decay |weights|^2``. The weights come back unchanged if nothing does."""
    linear = _linearise(objective, weights)

    def slope(residuals: list[list[Tensor]], at: Tensor) -> Tensor:
        return linear.transposed_times(residuals) + decay * at

    def loss(residuals: list[list[Tensor]], at: Tensor) -> float:
        return squared_norm(residuals) + decay * float(at @ at)

    start, downhill = loss(linear.residuals, weights), -slope(linear.residuals, weights)
    for _ in range(ATTEMPTS):
        solve = linear.factorise(damping + decay)
        if solve is not None:
            move = solve(downhill)
            promised = float(move @ (downhill + damping * move))
            best, lowest, correction = weights, float("inf"), 0
            for correction in range(CORRECTIONS + 1):
                trial = weights + move
                residuals = objective.residuals(trial)
                value = loss(residuals, trial)
                if not value < lowest:
                    break
                best, lowest = trial, value
                if start - value > GOOD_GAIN * promised or correction == CORRECTIONS:
                    break
                move = move - solve(slope(residuals, trial) + damping * move)
            if lowest < start:
                gain = (start - lowest) / max(promised, 1e-300)
                easy = gain > GOOD_GAIN and correction < 2
                factor = 0.3 if easy else 0.6 if gain > FAIR_GAIN else 1.5
                return State(best, max(damping * factor, LEAST_DAMPING), lowest)
        damping *= 4
    return State(weights, damping, start)
