"""The optimisers that the option ``optimizer`` names."""

from collections.abc import Iterable, Sequence
from inspect import Parameter, signature

import numpy as np
import torch
from torch import Tensor
from torch.optim import Optimizer

from .....problems.support.errors import InputError
from ..hyperparameters import Hyperparameters
from ..options import NetworkOptions
from .broyden import SelfScaledBroyden
from .levenberg_marquardt import LevenbergMarquardt

ITERATIONS = 25
"""A step of a quasi-Newton method has so many iterations."""
ADAM_RATE = 3e-3
"""A higher rate descends sooner, and ends at a higher loss."""
SOAP_MOMENTUM = 0.9
SOAP_MEMORY = 0.95
"""The decay of its mean gradient and of its curvature. Longer memories smooth the steps, and lag
behind a loss whose points are redrawn."""
RATE_AT = "rate_at"
"""Under this key a group of parameters may hold its learning rate as a function of the step."""


def builtin_optimizer(
    parameters: Iterable[Tensor], chosen: Hyperparameters, options: NetworkOptions
) -> Optimizer:
    match chosen.optimizer:
        case "lm":
            return LevenbergMarquardt(parameters)
        case "ssbroyden":
            return SelfScaledBroyden(parameters, ITERATIONS)
        case "lbfgs":
            return torch.optim.LBFGS(
                parameters,
                max_iter=ITERATIONS,
                tolerance_grad=0,
                tolerance_change=1e-16,
                line_search_fn="strong_wolfe",
            )
        case "soap":
            return _soap(parameters, chosen, options.learning_rate)
        case "adam":
            return _adam(parameters, options)


def _soap(
    parameters: Iterable[Tensor], chosen: Hyperparameters, highest: float | None
) -> Optimizer:
    """Adam in the eigenbasis of Shampoo's preconditioner (Vyas and others, arXiv 2409.11321)."""
    from pytorch_optimizer import SOAP  # slow to import, and simple fields never need it

    shares, rates = np.transpose(chosen.batch_rates)
    rate = highest or rates.max()

    def rate_at(step: int) -> float:
        return float(rate * np.interp(step / chosen.batch_steps, shares, rates / rates.max()))

    group = {"params": list(parameters), RATE_AT: rate_at}
    return SOAP([group], rate, (SOAP_MOMENTUM, SOAP_MEMORY), weight_decay=0.0, eps=1e-12)


def _adam(parameters: Iterable[Tensor], options: NetworkOptions) -> Optimizer:
    rate = options.learning_rate or ADAM_RATE

    def rate_at(step: int) -> float:
        stage = step / options.decay_every
        return rate * options.decay_rate ** (stage if options.smooth_decay else int(stage))

    return torch.optim.Adam([{"params": list(parameters), RATE_AT: rate_at}], rate)


def check_optimizer(optimizer: object, parameters: Sequence[Tensor]) -> None:
    """Refuse what the hook ``optimizer`` returned, unless it can train these parameters."""
    if not isinstance(optimizer, Optimizer):
        found = type(optimizer).__name__
        raise InputError(f"the hook optimizer must return a torch.optim.Optimizer, not {found}")
    held = {id(parameter) for group in optimizer.param_groups for parameter in group["params"]}
    if held.isdisjoint(map(id, parameters)):
        raise InputError("the hook optimizer must pass the parameters on to its optimiser")
    if isinstance(optimizer, LevenbergMarquardt) and not held.issuperset(map(id, parameters)):
        raise InputError(
            "the hook optimizer leaves out parameters, but Levenberg-Marquardt moves all of "
            "them: choose another optimiser"
        )


def needs_closure(optimizer: Optimizer) -> bool:
    """Whether it evaluates the loss itself, as a line search does."""
    arguments = signature(optimizer.step).parameters.values()
    named = (argument for argument in arguments if argument.kind is Parameter.POSITIONAL_OR_KEYWORD)
    return any(
        argument.default is Parameter.empty and argument.name != "self" for argument in named
    )
