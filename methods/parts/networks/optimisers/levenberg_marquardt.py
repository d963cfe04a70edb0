"""Levenberg-Marquardt, with chord corrections that follow the loss's curved valleys.

A step solves the damped Gauss-Newton equations, then repeats the solve with the new residuals
but the old Jacobian and factor. The first repeat is geodesic acceleration; each costs a small
part of forming the matrix.
"""

from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor

from ..losses.objective import Objective, squared_norm
from ..losses.step_loss import StepLoss
from .dual_form import DualLinearisation
from .gauss_newton import Linearisation

CORRECTIONS = 4
"""The most chord corrections in a step."""
ATTEMPTS = 12
"""A step raises the damping fourfold this many times before it gives up."""
GOOD_GAIN = 0.8
FAIR_GAIN = 0.6
"""Shares of the promised decrease. The damping falls fast above one, and rises below the other."""
FIRST_DAMPING = 1e-2
LEAST_DAMPING = 1e-16
"""The damping starts at the first, where a smaller one would risk a wild step, and stays above the
second, below which it is lost to rounding."""


def _linearise(objective: Objective, weights: Tensor) -> Linearisation | DualLinearisation:
    """In the form whose largest dense matrix is the smaller."""
    tensor, *states = objective.networks
    block = tensor.size + max(state.size for state in states)
    if block > sum(map(len, objective.blocks)):  # else there is no need to count
        residuals = sum(part.numel() for chunk in objective.residuals(weights) for part in chunk)
        if block > residuals:
            return DualLinearisation(objective, weights)
    return Linearisation(objective, weights)


class _Trial:
    """The loss at some weights."""

    def __init__(self, loss: StepLoss, weights: Tensor, residuals: list[list[Tensor]]) -> None:
        self.weights = weights
        self._residuals = residuals
        penalty, self._penalty_gradient = loss.penalty(weights)
        self.value = float(squared_norm(residuals) + penalty)

    def half_gradient(self, linear: Linearisation | DualLinearisation) -> Tensor:
        """With the Jacobian of this linearisation."""
        return linear.transposed_times(self._residuals) + self._penalty_gradient / 2


class LevenbergMarquardt(torch.optim.Optimizer):
    """Its closure must be a `StepLoss`, which has the residuals. All weights are moved."""

    def __init__(self, parameters: Iterable[Tensor]) -> None:
        super().__init__(parameters, {})
        self.damping = FIRST_DAMPING
        self.is_stuck = False
        """Whether the last step found nothing that lowers the loss."""

    def step(self, closure: Any) -> float:  # pyright: ignore[reportIncompatibleMethodOverride]
        """Lower the loss, and return its new value."""
        loss: StepLoss = closure
        networks = loss.objective.networks
        weights = networks.weights
        linear = _linearise(loss.objective, weights)
        if loss.prior is not None and isinstance(linear, Linearisation):
            linear.add_curvature(loss.prior.curvature(weights))
        start = best = _Trial(loss, weights, linear.residuals)
        downhill = -start.half_gradient(linear)
        for _ in range(ATTEMPTS):
            solve = linear.factorise(self.damping + loss.decay)
            best = start if solve is None else self._attempt(loss, linear, solve, start, downhill)
            if best is not start:
                break
            self.damping *= 4
        self.is_stuck = best is start
        if self.is_stuck:  # the loss of the next step may be another
            self.damping /= 4**ATTEMPTS
        networks.assign(best.weights)
        return best.value

    def _attempt(
        self,
        loss: StepLoss,
        linear: Linearisation | DualLinearisation,
        solve: Callable[[Tensor], Tensor],
        start: _Trial,
        downhill: Tensor,
    ) -> _Trial:
        """The best point at the present damping, or ``start``. Success adjusts the damping."""
        move = solve(downhill)
        promised = float(move @ (downhill + self.damping * move))
        best = start
        lowest = float("inf")
        correction = 0
        for correction in range(CORRECTIONS + 1):
            weights = start.weights + move
            trial = _Trial(loss, weights, loss.objective.residuals(weights))
            if not trial.value < lowest:
                break
            best = trial
            lowest = trial.value
            if start.value - lowest > GOOD_GAIN * promised or correction == CORRECTIONS:
                break
            move = move - solve(trial.half_gradient(linear) + self.damping * move)
        if not lowest < start.value:
            return start
        gain = (start.value - lowest) / max(promised, 1e-300)
        easy = gain > GOOD_GAIN and correction < 2
        factor = 0.3 if easy else 0.6 if gain > FAIR_GAIN else 1.5
        self.damping = max(self.damping * factor, LEAST_DAMPING)
        return best
