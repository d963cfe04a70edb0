"""The self-scaled Broyden method, with the parameters of Al-Baali.

Urban, Stefanou and Pons (arXiv 2405.04230) found it far better than BFGS for PINNs. The letters
are theirs.
"""

import math
import warnings
from collections.abc import Callable, Iterable
from functools import cache
from typing import Any

import numpy as np
import torch
from scipy.optimize import line_search
from torch import Tensor

from .....problems.support.errors import InputError

MOST_WEIGHTS = 12_000
"""The inverse Hessian of so many weights takes a gigabyte."""
Evaluation = tuple[float, Tensor]
"""The loss and its gradient."""


class SelfScaledBroyden(torch.optim.Optimizer):
    """A dense quasi-Newton method with a strong Wolfe line search. A step has many iterations."""

    def __init__(self, parameters: Iterable[Tensor], iterations: int) -> None:
        super().__init__(parameters, {})
        self.iterations = iterations
        self._parameters = self.param_groups[0]["params"]
        self._sizes = [parameter.numel() for parameter in self._parameters]
        if sum(self._sizes) > MOST_WEIGHTS:
            raise InputError(
                f"optimizer=ssbroyden keeps a dense matrix, and takes at most {MOST_WEIGHTS:,} "
                f"weights, not {sum(self._sizes):,}: use lbfgs or soap"
            )
        self.inverse_hessian = self._parameters[0].new_ones(sum(self._sizes)).diag()

    def step(self, closure: Any) -> float:  # pyright: ignore[reportIncompatibleMethodOverride]
        """Take the iterations of one step, and return the new loss."""
        weights = torch.cat([parameter.detach().ravel() for parameter in self._parameters])
        loss, gradient = self._evaluate(closure, weights)
        for _ in range(self.iterations):
            direction = -(self.inverse_hessian @ gradient)
            along = self._along(closure, weights, direction)
            slope = float(gradient @ direction)
            length = _wolfe_length(along, direction, loss, slope)
            if length is None:  # rounding has spoilt the matrix, or the loss is at its least
                self.inverse_hessian.zero_().diagonal().fill_(1)
                break
            loss, new_gradient = along(length)
            self._update(length * direction, new_gradient - gradient, -(length**2) * slope)
            weights = weights + length * direction
            gradient = new_gradient
        self._assign(weights)
        return loss

    @torch.no_grad()
    def _assign(self, weights: Tensor) -> None:
        for parameter, values in zip(self._parameters, weights.split(self._sizes)):
            parameter.copy_(values.view_as(parameter))

    def _evaluate(self, closure: Callable[[], Tensor], weights: Tensor) -> Evaluation:
        self._assign(weights)
        self.zero_grad()
        loss = closure().item()
        return loss, torch.cat([parameter.grad.ravel() for parameter in self._parameters])

    def _along(
        self, closure: Callable[[], Tensor], weights: Tensor, direction: Tensor
    ) -> Callable[[float], Evaluation]:
        return cache(lambda length: self._evaluate(closure, weights + length * direction))

    def _update(self, s: Tensor, y: Tensor, s_hessian_s: float) -> None:
        """``s`` is the change in the weights, and ``y`` that in the gradient."""
        hy = self.inverse_hessian @ y
        ys, yhy = torch.stack([y @ s, y @ hy]).tolist()
        if not (ys > 0 and yhy > 0):
            return
        tau, phi = _scaling(s_hessian_s / ys, yhy / ys, len(s))
        v = s / ys - hy / yhy
        left = torch.stack([hy * (-1 / (tau * yhy)), v * (phi * yhy / tau), s / ys], dim=1)
        self.inverse_hessian.addmm_(left, torch.stack([hy, v, s]), beta=1 / tau)


def _scaling(b: float, h: float, size: int) -> tuple[float, float]:
    """The divisor ``tau`` of the old matrix, and the member ``phi`` of Broyden's family."""
    a = max(b * h - 1, 1e-12)
    rho = min(1, h * (1 - math.sqrt(a / (1 + a))))
    rho = max(rho, 1e-12)
    theta = max((rho - 1) / a, min(1 / rho, (1 - b) / b))
    sigma = 1 + a * theta
    root = abs(sigma) ** (1 / (1 - max(size, 2)))
    most = min(1, 1 / b)
    tau = min(most * root, sigma) if theta <= 0 else most * min(root, 1 / theta)
    return tau, (1 - theta) / sigma


def _wolfe_length(
    along: Callable[[float], Evaluation], direction: Tensor, loss: float, slope: float
) -> float | None:
    """A length that meets the strong Wolfe conditions, or None if there is none to be found."""
    if not slope < 0:
        return None

    def value(at: Any) -> float:
        return np.nan_to_num(along(float(at[0]))[0], nan=np.inf)

    def derivative(at: Any) -> Any:
        return np.array([float(along(float(at[0]))[1] @ direction)])

    with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
        found = line_search(value, derivative, np.zeros(1), np.ones(1), np.array([slope]), loss)
    length = found[0]
    end_slope = found[5]
    return None if end_slope is None else float(length)
