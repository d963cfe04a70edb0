"""Solving for data that come with no truth: check, solve, check again."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

from ..problems.observations import Observations
from ..problems.support.errors import InputError
from ..problems.tensors import TensorField
from .checks.result import checked, require_reconstruction
from .interface import Context, Method
from .registry import get_method

DEFAULT_METHOD = "gp"


@dataclass(frozen=True)
class Solution:
    tensor: TensorField
    """Maps ``(points, dim)`` to ``(points, dim, dim)``."""
    std: TensorField | None
    stop_reason: str
    noise: float
    """Estimated, relative to the largest measured value."""
    residual: float
    """The share of the flux that the tensor leaves unbalanced."""
    warnings: tuple[str, ...]


def solve(
    data: Observations,
    method: str | Method = DEFAULT_METHOD,
    *,
    seed: int = 0,
    say: Callable[[str], None] = lambda _: None,
    **options: Any,
) -> Solution:
    """Recover the tensor. ``say`` is told each finding, in words, as it is made."""
    from .checks import flux_balance, inputs

    if isinstance(method, Method) and options:
        raise InputError("give options to the method itself, or give the method by name")
    solver = get_method(method, **options) if isinstance(method, str) else method
    if reason := solver.unsupported(data.task):
        raise InputError(
            f"{solver.name or type(solver).__name__} cannot solve these data: {reason}"
        )
    noise, warnings = inputs.examine(data)
    say(inputs.describe(data, noise))
    for warning in warnings:
        say(f"Warning: {warning}")
    solver.setup(data.task)
    result = require_reconstruction(solver.solve(data, Context(seed)))
    checked(result.tensor, data.points[:1000])
    say(f"The solver stopped: {result.stop_reason}.")
    fit = flux_balance.assess(data, result.tensor)
    say(fit.description)
    if fit.warning:
        warnings.append(fit.warning)
        say(f"Warning: {fit.warning}")
    return Solution(
        result.tensor, result.std, result.stop_reason, noise, fit.residual, tuple(warnings)
    )


def presmoothed(data: Observations) -> Observations:
    """The shared presmoothing step, for any method: the same data with denoised gradients."""
    from .preprocess.presmoothing import presmooth
    from .preprocess.units import Units

    units = Units.of(data)
    smooth, size = presmooth(units.apply(data)).data, units.gradient[:, None]
    return replace(
        data, gradient=smooth.gradient * size, boundary_gradient=smooth.boundary_gradient * size
    )
