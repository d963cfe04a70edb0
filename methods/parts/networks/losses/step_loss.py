"""The loss that one step of an optimiser lowers, with what the hook ``loss`` makes of its terms.

The hook is called at the weights from which the step starts. Its slope in each term becomes that
term's weight for the whole step. So adaptive weights stand still during a line search, and
Levenberg-Marquardt keeps a sum of squares. A hook that adds further terms is called again at each
trial point, with its named terms as they were.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from .....problems.support.errors import InputError
from .objective import Objective
from .prior import PriorTerm

Hook = Callable[[dict[str, Tensor]], Any]


@dataclass(frozen=True)
class StepLoss:
    """The sum of the objective, ``decay |weights|^2`` and any further terms."""

    objective: Objective
    decay: float = 0.0
    further: Callable[[], Tensor] | None = None
    """Gives what the hook adds beyond its weighted terms, at the present weights."""
    prior: PriorTerm | None = None

    def __call__(self) -> Tensor:
        """The closure of a torch optimiser: return the loss, and set each parameter's gradient."""
        networks = self.objective.networks
        weights = networks.weights
        loss, gradient = self.objective.loss_and_gradient(weights)
        if self.decay:
            loss += self.decay * (weights @ weights)
            gradient.add_(weights, alpha=2 * self.decay)
        if self.prior is not None:
            loss += self.prior.add_gradient(weights, gradient)
        for parameter, part in zip(networks.parameters, networks.shaped(gradient)):
            parameter.grad = part
        if self.further is not None:
            added = self.further()
            added.backward(retain_graph=True)
            loss += added.detach()
        return loss

    def penalty(self, weights: Tensor) -> tuple[Tensor, Tensor]:
        """The value and the gradient of all but the objective. It may assign these weights."""
        value = self.decay * (weights @ weights)
        gradient = 2 * self.decay * weights
        if self.prior is not None:
            value += self.prior.add_gradient(weights, gradient)
        if self.further is not None:
            networks = self.objective.networks
            networks.assign(weights)
            added = self.further()
            value += added.detach()
            parts = _gradients(added, networks.parameters)
            gradient += torch.cat([part.ravel() for part in parts])
        return value, gradient


class _Terms(torch.autograd.Function):
    """The sum of squares of the residuals with each name, as a function of the weights."""

    @staticmethod
    def forward(ctx: Any, weights: Tensor, objective: Objective, names: list[str]) -> Tensor:
        ctx.weights = weights.detach()
        ctx.chunks = list(objective.chunks(ctx.weights))
        ctx.names = names
        sums = {name: weights.new_zeros(()) for name in names}
        for chunk in ctx.chunks:
            for name, residual in zip(chunk.names, chunk.residuals):
                if name in sums:
                    sums[name] += residual.square().sum()
        return torch.stack(list(sums.values()))

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, *adjoints: Tensor) -> tuple[Tensor, None, None]:  # pyright: ignore
        factors = dict(zip(ctx.names, 2 * adjoints[0]))
        gradient = torch.zeros_like(ctx.weights)
        for chunk in ctx.chunks:
            named = zip(chunk.names, chunk.residuals)
            seeds = [factors.get(name, 0.0) * residual.detach() for name, residual in named]
            chunk.add_gradient(seeds, gradient)
        return gradient, None, None


def combined(hook: Hook, names: list[str], objective: Objective, decay: float) -> StepLoss:
    """The loss in which the hook combines the terms with these names. Other terms count once."""
    weights = torch.cat([parameter.ravel() for parameter in objective.networks.parameters])
    sums: Any = _Terms.apply(weights, objective, names)

    seed = int(torch.randint(2**62, ()))

    def evaluate() -> Tensor:
        torch.default_generator.manual_seed(seed)  # random points must stand still within a step
        return _checked(hook, dict(zip(names, sums.unbind())))

    first = evaluate()
    (gradients,) = _gradients(first, [sums])
    if not (first.isfinite() & gradients.isfinite().all() & (gradients >= 0).all()):
        raise _unusable(
            first, dict(zip(names, sums.tolist())), dict(zip(names, gradients.tolist()))
        )
    weighted = objective.reweighted(dict(zip(names, gradients.sqrt())))
    if not _has_other_leaves(first, sums):
        return StepLoss(weighted, decay)
    return StepLoss(weighted, decay, further=lambda: evaluate() - gradients @ sums)


def _checked(hook: Hook, terms: dict[str, Tensor]) -> Tensor:
    names = list(terms)
    try:
        value = hook(terms)
    except KeyError as error:
        listed = ", ".join(names)
        raise InputError(f"the hook loss asks for {error}, but the terms are {listed}") from error
    if not isinstance(value, Tensor) or value.numel() != 1:
        found = f"the shape {tuple(value.shape)}" if isinstance(value, Tensor) else repr(value)[:40]
        raise InputError(f"the hook loss must return a tensor with one number, not {found}")
    if not value.requires_grad:
        raise InputError("the hook loss returns a number that is detached from its terms")
    return value.reshape(())


def _unusable(value: Tensor, sums: dict[str, float], gradients: dict[str, float]) -> InputError:
    if falling := [name for name, slope in gradients.items() if slope < 0]:
        return InputError(f"the hook loss gives a negative weight to {', '.join(falling)}")
    listed = ", ".join(f"{name} = {total:.3g}" for name, total in sums.items())
    return InputError(f"the hook loss is not finite: it gives {value.item():.3g} from {listed}")


def _gradients(value: Tensor, inputs: Sequence[Tensor]) -> Sequence[Tensor]:
    return torch.autograd.grad(value, inputs, retain_graph=True, materialize_grads=True)


def _has_other_leaves(value: Tensor, sums: Tensor) -> bool:
    """Whether the value depends on a parameter by another way than through ``sums``."""
    waiting: list[Any] = [value.grad_fn]
    seen = {sums.grad_fn, None}
    while waiting:
        node = waiting.pop()
        if node not in seen:
            if hasattr(node, "variable"):
                return True
            seen.add(node)
            waiting += [parent for parent, _ in node.next_functions]
    return False
