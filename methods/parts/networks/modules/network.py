"""Any module as a field in space, with derivatives from ``torch.func``.

Points run along the last axis. A *jet* is ``(outputs, channels, points)``: channel 0 is the value,
then come the first derivatives, then the second ones in the order of `entry_pairs`.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.func import functional_call, grad, vjp, vmap

from .....problems.tensors import Array, entry_pairs
from ..kernels import device_constant

Derivatives = Callable[[Tensor], tuple[Tensor, list[Tensor]]]
"""From ``(points, dim)`` to the highest derivative and the lower ones, each ``(points, parts)``."""
_identity = device_constant(np.eye)


@dataclass(frozen=True)
class Trace:
    """A forward pass, with what the derivatives in the weights need of it."""

    output: Tensor
    saved: Any


def channels(dim: int, order: int) -> int:
    """The number of channels in a jet with derivatives up to this order."""
    return (1, 1 + dim, 1 + dim + len(entry_pairs(dim)))[order]


def _differentiated(function: Derivatives) -> Derivatives:
    """The same with one derivative more, whose axis is the last within the parts.

    All is in reverse mode, which in torch is several times quicker than forward mode.
    """

    def derivatives(points: Tensor) -> tuple[Tensor, list[Tensor]]:
        found: Any = vjp(function, points, has_aux=True)
        values, pull_back, lower = found
        parts = values.shape[1]
        dim = points.shape[1]
        if parts <= dim:
            rows = [pull_back(unit.expand_as(values))[0] for unit in _identity(values, parts)]
            slopes = torch.stack(rows, dim=1)
        else:  # the transpose of the pull-back needs one pass for each axis, not for each part
            transpose = vjp(lambda seed: pull_back(seed)[0], torch.zeros_like(values))[1]
            columns = [transpose(unit.expand_as(points))[0] for unit in _identity(points, dim)]
            slopes = torch.stack(columns, dim=2)
        return slopes.flatten(1), [*lower, values]

    return derivatives


def jet_of(function: Callable[[Tensor], Tensor], points: Tensor, order: int) -> Tensor:
    """The jet of a function from ``(points, dim)`` to ``(points, outputs)``."""

    def values(at: Tensor) -> tuple[Tensor, list[Tensor]]:
        return function(at), []

    derivatives: Derivatives = values
    for _ in range(order):
        derivatives = _differentiated(derivatives)
    highest, lower = derivatives(points)
    value, *slopes = [*lower, highest]
    dim = points.shape[1]
    parts = [value[:, :, None], *(part.unflatten(1, (value.shape[1], -1)) for part in slopes)]
    if order == 2:
        parts[2] = torch.stack([parts[2][:, :, a * dim + b] for a, b in entry_pairs(dim)], dim=2)
    return torch.cat(parts, dim=2).permute(1, 2, 0)


class Network:
    """The field ``offset + module(stretch * (x - centre))``.

    The trainable weights are one flat vector, which is passed to each call.
    """

    def __init__(self, module: nn.Module, centre: Array, stretch: Array, offset: Array) -> None:
        self.module = module
        self._named = {name: p for name, p in module.named_parameters() if p.requires_grad}
        self.parameters = list(self._named.values())
        self._sizes = [parameter.numel() for parameter in self.parameters]
        self.size = sum(self._sizes)
        self.dim = len(centre)
        self.outputs = len(offset)
        like = self.parameters[0]
        self.centre = like.new_tensor(centre)
        self.stretch = like.new_tensor(stretch)
        self.offset = like.new_tensor(offset)

    def shaped(self, weights: Tensor) -> list[Tensor]:
        """Views of a flat vector, in the shapes of the parameters."""
        parts = weights.split(self._sizes)
        return [part.view(parameter.shape) for part, parameter in zip(parts, self.parameters)]

    def jet(self, shaped: Sequence[Tensor], points: Tensor, order: int) -> Tensor:
        """The definition, at ``(points, dim)``, for weights in the shapes of the parameters."""
        named = dict(zip(self._named, shaped))

        def field(at: Tensor) -> Tensor:
            scaled = self.stretch * (at - self.centre)
            return self.offset + functional_call(self.module, named, (scaled,))

        return jet_of(field, points, order)

    def inputs(self, points: Tensor, order: int) -> Any:
        """What `forward` needs of the points ``(dim, points)``, whatever the weights."""
        return points.T.contiguous(), order

    def forward(self, weights: Tensor, inputs: Any, for_gradient: bool = False) -> Trace:
        """Only a trace that was made ``for_gradient`` can be given to `add_gradient`."""
        points, order = inputs
        shaped = self.shaped(weights)
        if not for_gradient:
            return Trace(self.jet(shaped, points, order), (shaped, points, None))
        output, pull_back = vjp(partial(self.jet, points=points, order=order), shaped)[:2]
        return Trace(output, (shaped, points, pull_back))

    def add_gradient(self, trace: Trace, adjoint: Tensor, gradient: Tensor) -> None:
        """Add the gradient of ``sum(adjoint * output)`` with respect to the weights.

        The adjoint may lack the channels of the higher derivatives.
        """
        pull_back = trace.saved[2]
        lacking = trace.output.shape[1] - adjoint.shape[1]
        (parts,) = pull_back(nn.functional.pad(adjoint, (0, 0, 0, lacking)))
        for target, part in zip(self.shaped(gradient), parts):
            target += part

    def weight_ranges(self, outputs: list[int]) -> list[range]:
        """The weights on which these outputs depend."""
        return [range(self.size)]

    def write_jacobian(
        self, trace: Trace, adjoint: Tensor, outputs: list[int], out: Tensor
    ) -> None:
        """`add_gradient` point by point. ``out``: ``(weights in weight_ranges, points)``."""
        shaped, points, _ = trace.saved
        order = [channels(self.dim, order) for order in range(3)].index(adjoint.shape[1])

        def weighted(weights: list[Tensor], point: Tensor, seed: Tensor) -> Tensor:
            return (self.jet(weights, point[None], order)[:, :, 0] * seed).sum()

        parts = vmap(grad(weighted), in_dims=(None, 0, 2))(shaped, points, adjoint)
        for target, part in zip(out.split(self._sizes), parts):
            target.copy_(part.reshape(len(points), -1).T)
