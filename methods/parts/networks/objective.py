"""A loss as a function of all weights: its residuals and its gradient.

Autograd differentiates only the pointwise formulas. The networks' part is in closed form.
`plain_loss` is the definition that the tests hold this to.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import accumulate, pairwise
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ....problems.tensors import entry_pairs
from .network import Network, Trace
from .terms import Output, Term

Networks = Sequence[Network]
"""One for the tensor, then one for the state of each group of excitations."""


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


class Objective:
    """A sum of terms, cut into chunks so that no array grows with the number of points."""

    def __init__(self, networks: Networks, terms: Sequence[Term], chunk_points: int = 1024) -> None:
        self.networks, self.size = networks, sum(network.size for network in networks)
        self.offsets = list(accumulate((network.size for network in networks), initial=0))
        self.terms: list[Term] = []
        for term in terms:
            edges = np.linspace(0, len(term), -(-len(term) // chunk_points) + 1).astype(int)
            parts = [slice(a, b) for a, b in pairwise(edges)]
            self.terms += [term] if len(parts) == 1 else [term.take(part) for part in parts]
        self._roots = [term.columns["measure"].sqrt() for term in self.terms]
        self._inputs = [self._input_jets(term) for term in self.terms]

    def _input_jets(self, term: Term) -> list[Tensor | None]:
        """All networks take the same inputs, so the jet of the higher order holds the other."""
        first = self.networks[0]
        jet = first.input_jet(term.columns["points"], max(order or 0 for order in term.orders))
        return [None if order is None else jet[:, : first.channels(order)] for order in term.orders]

    def chunks(self, weights: Tensor, differentiable: bool = True) -> Iterator[Chunk]:
        for term, root, inputs in zip(self.terms, self._roots, self._inputs):
            outputs, uses = [], []
            for index, jet in zip((0, term.state), inputs):
                network, offset = self.networks[index], self.offsets[index]
                if jet is None:
                    outputs.append(None)
                else:
                    trace = network.forward(weights[offset : offset + network.size], jet)
                    first = 1 + network.dim
                    parts = [trace.output[:, 0], trace.output[:, 1:first], trace.output[:, first:]]
                    leaves = [part for part in parts if part.numel()]
                    if differentiable:
                        leaves = [leaf.clone().requires_grad_() for leaf in leaves]
                    outputs.append(Output(*leaves))
                    uses.append(Use(network, offset, trace, leaves))
            residuals = term.residuals(outputs[0], outputs[1], term.columns).values()
            yield Chunk(
                [(residual * root).flatten(0, -2) for residual in residuals], uses, term.state
            )

    @torch.inference_mode()
    def residuals(self, weights: Tensor) -> list[list[Tensor]]:
        return [chunk.residuals for chunk in self.chunks(weights, differentiable=False)]

    @torch.inference_mode()
    def pointwise_loss(self, weights: Tensor) -> Tensor:
        """``(points,)``, through all terms in order."""
        chunks = self.chunks(weights, differentiable=False)
        return torch.cat([torch.cat(chunk.residuals).square().sum(dim=0) for chunk in chunks])

    def loss_and_gradient(self, weights: Tensor) -> tuple[float, Tensor]:
        loss, gradient = 0.0, torch.zeros_like(weights)
        for chunk in self.chunks(weights):
            values = [residual.detach() for residual in chunk.residuals]
            loss += squared_norm([values])
            chunk.add_gradient(values, gradient)
        return loss, 2 * gradient


def squared_norm(residuals: Sequence[Sequence[Tensor]]) -> float:
    return sum(float(part.ravel() @ part.ravel()) for chunk in residuals for part in chunk)


def plain_loss(networks: Networks, terms: Sequence[Term], weights: Tensor) -> Tensor:
    """The loss with every derivative left to autograd."""

    def slopes_of(values: Tensor, points: Tensor) -> Tensor:
        rows = [torch.autograd.grad(row.sum(), points, create_graph=True)[0] for row in values]
        return torch.stack(rows)

    def output(network: Network, part: Tensor, points: Tensor, order: int) -> Output:
        points = points.detach().requires_grad_(order > 0)
        value = network.plain(part, points)
        if order == 0:
            return Output(value)
        slopes = slopes_of(value, points)
        if order == 1:
            return Output(value, slopes)
        second = [slopes_of(slopes[:, axis], points) for axis in range(network.dim)]
        curvature = [second[a][:, b] for a, b in entry_pairs(network.dim)]
        return Output(value, slopes, torch.stack(curvature, dim=1))

    loss = weights.new_zeros(())
    parts = weights.split([network.size for network in networks])
    for term in terms:
        tensor, state = (
            None if order is None else output(networks[i], parts[i], term.columns["points"], order)
            for i, order in zip((0, term.state), term.orders)
        )
        for residual in term.residuals(tensor, state, term.columns).values():
            loss = loss + (term.columns["measure"] * residual**2).sum()
    return loss
