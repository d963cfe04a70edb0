"""Trials of a module before it is trained. Each fault gets a message that names its cause."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import torch
from torch import Tensor, nn

from .....problems.support.errors import InputError
from .....problems.tensors import entry_pairs
from .network import Network

TRIAL_POINTS = 61
"""A prime, so that no width of a layer matches it by chance."""
LINE_POINTS = 4097
"""Derivatives are integrated along a diagonal of the domain, on so many points."""
MOST_MISMATCH = 0.1
"""The integral of a derivative may miss this share of the changes that it should explain."""


def _refusal(role: str, cause: str) -> InputError:
    return InputError(f"the hook network, for the role '{role}': {cause}")


@contextmanager
def _explained(role: str, failure: str) -> Iterator[None]:
    try:
        yield
    except Exception as error:
        cause = str(error).strip().partition("\n")[0]
        raise _refusal(role, f"{failure}: {type(error).__name__}: {cause}") from error


def ready_module(
    module: object, role: str, dim: int, outputs: int, like: Tensor, earlier: Sequence[nn.Module]
) -> nn.Module:
    """The module in the precision and on the device of ``like``, once its values are sound."""
    if not isinstance(module, nn.Module):
        raise _refusal(role, f"it must return a torch.nn.Module, not {type(module).__name__}")
    module.to(like).eval()  # dropout and batch statistics would make it no function of a point
    random = torch.Generator().manual_seed(0)
    points = (2 * torch.rand(TRIAL_POINTS, dim, generator=random) - 1).to(like)
    with _explained(role, f"the module fails on inputs of the shape (points, {dim})"):
        values = module(points.clone())
        first = module(points[:1].clone())
    if not isinstance(values, Tensor):
        raise _refusal(role, f"the module must return a tensor, not {type(values).__name__}")
    for count, found in ((TRIAL_POINTS, values), (1, first)):
        if found.shape != (count, outputs):
            shapes = f"{tuple(found.shape)}, where (points, outputs) is {(count, outputs)}"
            raise _refusal(role, f"the module's output has the wrong shape: {shapes}")
    if not any(parameter.requires_grad for parameter in module.parameters()):
        raise _refusal(role, "the module has no parameters to train")
    if not values.isfinite().all():
        raise _refusal(role, "the module's output is not finite (NaN or infinite) on [-1, 1]")
    if not values.requires_grad:
        raise _refusal(role, "the module's output is detached from its parameters")
    if not torch.allclose(first, values[:1], rtol=1e-3, atol=1e-4):
        raise _refusal(role, "the module's output at a point is random, or depends on other points")
    if {id(p) for p in module.parameters()} & {
        id(p) for other in earlier for p in other.parameters()
    }:
        raise _refusal(
            role, "the module shares parameters with another: make new ones in each call"
        )
    return module


def check_derivatives(network: Network, role: str, order: int, needs_jacobian: bool) -> None:
    """Refuse a module whose derivatives up to this order do not add up to its changes."""
    random = torch.Generator().manual_seed(0)
    weights = torch.cat([parameter.detach().ravel() for parameter in network.parameters])
    nudge = 1e-2 * torch.randn(network.size, generator=random).to(weights)
    weights = torch.where(weights == 0, nudge, weights)  # a zero last layer would hide all others
    direction = torch.linspace(1, 0.7, network.dim).to(weights) / network.stretch
    places = torch.linspace(-1, 1, LINE_POINTS).to(weights)
    line = network.centre[:, None] + direction[:, None] * places
    with _explained(role, "torch.func cannot differentiate the module"):
        jet = network.forward(weights, network.inputs(line, order)).output
    jet = jet.cpu().double()  # some devices have no double precision
    if not jet.isfinite().all():
        raise _refusal(role, "the module's output or its derivatives are not finite on [-1, 1]")
    along = _along(jet, direction.cpu().double())
    for name, values, slopes in zip(("first", "second"), along, along[1:]):
        changes = values.diff()
        integrals = (slopes[:, 1:] + slopes[:, :-1]) / (LINE_POINTS - 1)
        rounding = 10 * torch.finfo(weights.dtype).eps * values.abs().sum()
        if (changes - integrals).abs().sum() > MOST_MISMATCH * changes.abs().sum() + rounding:
            raise _refusal(
                role,
                f"the loss needs the module's {name} derivative, and it has none that holds across "
                "its kinks or jumps, as with ReLU. Use a smooth activation, such as tanh",
            )
    if needs_jacobian:
        failure = "Levenberg-Marquardt cannot vmap the module, so try optimizer=soap"
        with _explained(role, failure):
            trace = network.forward(weights, network.inputs(line[:, :2], order))
            out = weights.new_empty(network.size, 2)
            network.write_jacobian(trace, trace.output, list(range(network.outputs)), out)


def _along(jet: Tensor, direction: Tensor) -> list[Tensor]:
    """The value and the derivatives that the jet holds along a direction."""
    dim = len(direction)
    derivatives = [jet[:, 0]]
    if jet.shape[1] > 1:
        derivatives.append(direction @ jet[:, 1 : 1 + dim])
    if jet.shape[1] > 1 + dim:
        products = [direction[a] * direction[b] * (1 + (a != b)) for a, b in entry_pairs(dim)]
        derivatives.append(torch.stack(products) @ jet[:, 1 + dim :])
    return derivatives
