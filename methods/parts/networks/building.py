"""Making a method's modules through its hook, reproducibly and in the right precision."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Literal

import torch
from torch import Tensor, nn

from ....problems.support.errors import InstallationError
from .hyperparameters import Architecture
from .modules.checks import ready_module
from .modules.mlp import SideBySide


@dataclass(frozen=True)
class Blueprint:
    """All that it takes to call the hook ``network`` again in the same way."""

    dim: int
    outputs: tuple[int, ...]
    """Those of the tensor's module, and of each state's."""
    tensor: Architecture
    state: Architecture
    precision: Literal["float32", "float64"]
    seed: int


@contextmanager
def torch_defaults(blueprint: Blueprint) -> Iterator[None]:
    """Within this block, a hook's new tensors are seeded and have the precision of the training."""
    before = torch.get_default_dtype()
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(blueprint.seed)
        torch.set_default_dtype(getattr(torch, blueprint.precision))
        try:
            yield
        finally:
            torch.set_default_dtype(before)


def empty_on(device: str) -> Tensor:
    try:
        return torch.empty(0, device=device)
    except (RuntimeError, AssertionError, TypeError, ImportError) as error:
        cause = str(error).splitlines()[0]
        raise InstallationError(f"torch cannot use the device '{device}': {cause}") from None


def build_modules(
    network: Callable[[str, int, int], nn.Module],
    state_role: str,
    blueprint: Blueprint,
    device: str,
) -> list[nn.Module]:
    """The tensor's module and each state's. Call it within `torch_defaults`."""
    like = empty_on(device)
    modules: list[nn.Module] = []
    for outputs in blueprint.outputs:
        role = state_role if modules else "tensor"
        with like.device:
            module = network(role, blueprint.dim, outputs)
        modules.append(ready_module(module, role, blueprint.dim, outputs, like, modules))
    return modules


def by_role(modules: Sequence[nn.Module], state_role: str) -> nn.ModuleDict:
    tensor, *states = modules
    state = states[0] if len(states) == 1 else SideBySide(states)
    return nn.ModuleDict({"tensor": tensor, state_role: state})
