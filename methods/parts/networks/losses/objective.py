"""A loss as a function of all weights: its residuals and its gradient.

Autograd differentiates the pointwise formulas, and each network carries that back to its weights.
"""

from collections.abc import Iterator, Mapping, Sequence
from copy import copy
from dataclasses import dataclass
from itertools import accumulate, pairwise
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..modules.network import Network, Trace
from ..modules.networks import Networks
from .blocks import Block
from .outputs import Output, TensorForm

CHUNK_POINTS = 1024
"""Points in one part of the Jacobian. More are faster until they leave the cache."""


@dataclass(frozen=True)
class Use:
    """One network's part in one chunk."""

    network: Network
    offset: int
    """Where its weights start among all."""
    trace: Trace
    leaves: list[Tensor]


@dataclass(frozen=True)
class Chunk:
    """The residuals at some points, each ``(components, points)``, ready to be differentiated."""

    names: list[str]
    residuals: list[Tensor]
    uses: list[Use]
    state: int

    def adjoints(
        self, outputs: Sequence[Tensor], seeds: Sequence[Tensor]
    ) -> Iterator[tuple[Use, Tensor]]:
        """The adjoint jet of each network involved, cut after the last channel in use."""
        leaves = [leaf for use in self.uses for leaf in use.leaves]
        found = iter(
            torch.autograd.grad(outputs, leaves, seeds, retain_graph=True, allow_unused=True)
        )
        for use in self.uses:
            parts: list[Any] = [next(found) for _ in use.leaves]
            while parts and parts[-1] is None:
                parts.pop()
            if parts:
                parts = [
                    torch.zeros_like(leaf) if p is None else p for p, leaf in zip(parts, use.leaves)
                ]
                yield use, torch.cat([parts[0][:, None], *parts[1:]], dim=1)

    def add_gradient(self, seeds: Sequence[Tensor], gradient: Tensor) -> None:
        """Add ``J' seeds``."""
        for use, adjoint in self.adjoints(self.residuals, seeds):
            part = gradient[use.offset : use.offset + use.network.size]
            use.network.add_gradient(use.trace, adjoint, part)


class _Pass:
    """Blocks with one state network, whose points go through each network together."""

    def __init__(self, networks: Networks, blocks: Sequence[Block]) -> None:
        self.blocks = blocks
        self.state = blocks[0].state
        self.inputs = [self._inputs(networks[0], 0), self._inputs(networks[self.state], 1)]
        self._factors = [[block.factor(term) for term in block.terms] for block in blocks]

    def _inputs(self, network: Network, side: int) -> Any:
        users = [block for block in self.blocks if block.orders[side] is not None]
        if not users:
            return None
        points = torch.cat([block.columns["points"] for block in users], dim=1)
        return network.inputs(points, max(block.orders[side] or 0 for block in users))

    def _by_block(self, output: Any, side: int) -> list[Output | None]:
        if len(self.blocks) == 1:
            return [output]
        orders = [block.orders[side] for block in self.blocks]
        counts = [0 if order is None else len(block) for block, order in zip(self.blocks, orders)]
        spans = [slice(*ends) for ends in pairwise(accumulate(counts, initial=0))]
        return [
            None if order is None else output.part(span, order)
            for order, span in zip(orders, spans)
        ]

    def residuals(
        self, tensor: Output | None, state: Output | None
    ) -> Iterator[tuple[str, Tensor]]:
        outputs = zip(self._by_block(tensor, 0), self._by_block(state, 1))
        for block, factors, (of_tensor, of_state) in zip(self.blocks, self._factors, outputs):
            at = block.fields_of(of_tensor, of_state, block.columns)
            for term, factor in zip(block.terms, factors):
                yield term.name, (term.residual(at) * factor).flatten(0, -2)


class Objective:
    """A sum of terms, cut into chunks so that no array grows with the number of points."""

    def __init__(
        self,
        networks: Networks,
        form: TensorForm,
        blocks: Sequence[Block],
        chunk_points: int = CHUNK_POINTS,
        joins_blocks: bool = False,
    ) -> None:
        """``joins_blocks``: small blocks share a chunk, which is quicker but allows no Jacobian."""
        self.networks = networks
        self.form = form
        self.blocks = blocks
        self.roots: Mapping[str, Tensor] = {}
        """Further factors on the residuals, by name."""
        chunks: list[list[Block]] = []
        for part in (part for block in blocks for part in _cut(block, chunk_points)):
            if joins_blocks and chunks and _has_room(chunks[-1], part, chunk_points):
                chunks[-1].append(part)
            else:
                chunks.append([part])
        self._passes = [_Pass(networks, chunk) for chunk in chunks]

    def reweighted(self, roots: Mapping[str, Tensor]) -> "Objective":
        """The same with each named residual multiplied by a number."""
        other = copy(self)
        other.roots = roots
        return other

    def chunks(
        self, weights: Tensor, differentiable: bool = True, for_gradient: bool = True
    ) -> Iterator[Chunk]:
        """``for_gradient``: false saves time if no more than the Jacobian will be wanted."""
        for evaluation in self._passes:
            outputs: list[Any] = [None, None]
            uses = []
            for side, index in enumerate((0, evaluation.state)):
                if evaluation.inputs[side] is None:
                    continue
                network = self.networks[index]
                part = self.networks.part(index, weights)
                trace = network.forward(
                    part, evaluation.inputs[side], differentiable and for_gradient
                )
                leaves = _derivatives(trace.output, network.dim)
                if differentiable:
                    leaves = [leaf.detach().clone().requires_grad_() for leaf in leaves]
                outputs[side] = Output(*leaves)
                uses.append(Use(network, self.networks.offsets[index], trace, leaves))
            with torch.set_grad_enabled(differentiable):
                raw, state = outputs
                tensor = None if raw is None else self.form(raw)
                named = list(evaluation.residuals(tensor, state))
                residuals = [r * self.roots[n] if n in self.roots else r for n, r in named]
            yield Chunk([name for name, _ in named], residuals, uses, evaluation.state)

    @torch.no_grad()
    def residuals(self, weights: Tensor) -> list[list[Tensor]]:
        return [chunk.residuals for chunk in self.chunks(weights, differentiable=False)]

    def pointwise_loss(self, weights: Tensor) -> Tensor:
        """``(points,)``, through all blocks in order."""
        chunks = self.residuals(weights)
        return torch.cat([torch.cat(chunk).square().sum(dim=0) for chunk in chunks])

    def loss_and_gradient(self, weights: Tensor) -> tuple[Tensor, Tensor]:
        loss = weights.new_zeros(())
        gradient = torch.zeros_like(weights)
        for chunk in self.chunks(weights):
            values = [residual.detach() for residual in chunk.residuals]
            loss += squared_norm([values])
            chunk.add_gradient(values, gradient)
        return loss, 2 * gradient


def _cut(block: Block, most_points: int) -> list[Block]:
    if len(block) <= most_points:
        return [block]
    edges = np.linspace(0, len(block), -(-len(block) // most_points) + 1).astype(int)
    return [block.take(slice(start, stop)) for start, stop in pairwise(edges)]


def _has_room(chunk: list[Block], block: Block, most_points: int) -> bool:
    return chunk[0].state == block.state and sum(map(len, chunk)) + len(block) <= most_points


def _derivatives(jet: Tensor, dim: int) -> list[Tensor]:
    """The value, the slopes and the curvature, as far as the jet has them."""
    parts = [jet[:, 0], jet[:, 1 : 1 + dim], jet[:, 1 + dim :]]
    return [part for part in parts if part.numel()]


def flattened(residuals: Sequence[Sequence[Tensor]]) -> Tensor:
    return torch.cat([part.ravel() for chunk in residuals for part in chunk])


def squared_norm(residuals: Sequence[Sequence[Tensor]]) -> Tensor:
    values = flattened(residuals)
    return values @ values
