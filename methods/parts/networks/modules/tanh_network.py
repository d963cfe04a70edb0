"""The fast path for tanh perceptrons, whose derivatives are written by hand.

Jets go forward through the layers, and their adjoints back. A test holds this to `Network`.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from .....problems.tensors import Array, entry_pairs
from ..kernels import outer_sum, product, tanh
from .mlp import Mlp
from .network import Network, Trace, channels


@dataclass(frozen=True)
class Layers:
    """What the adjoint needs of a forward pass."""

    matrices: list[Tensor]
    inputs: list[Tensor]
    """The jet that enters each layer."""
    sums: list[Tensor]
    """The jet before each tanh. Channel 0 holds tanh's slope in place of the value.

    Empty if the pass carried no derivatives.
    """


def fastest_network(module: nn.Module, centre: Array, stretch: Array, offset: Array) -> Network:
    """The fast path if it gives the module's own values, so that no patch can go unnoticed."""
    general = Network(module, centre, stretch, offset)
    if type(module) is not Mlp or list(map(id, general.parameters)) != list(map(id, module.layers)):
        return general
    fast = TanhNetwork(module, centre, stretch, offset)
    random = torch.Generator().manual_seed(0)
    weights = (torch.rand(fast.size, generator=random) - 0.5).to(fast.offset)
    points = torch.rand(fast.dim, 8, generator=random).to(fast.offset)
    values = [path.forward(weights, path.inputs(points, 0)).output for path in (general, fast)]
    return fast if torch.allclose(values[0], values[1], rtol=1e-4, atol=1e-4) else general


class TanhNetwork(Network):
    module: Any

    def inputs(self, points: Tensor, order: int) -> Tensor:
        """The jet of the scaled coordinates and of the Fourier features."""
        dim, count = points.shape
        waves = self.module.waves
        jet = points.new_zeros(dim + 2 * len(waves), channels(dim, order), count)
        jet[:dim, 0] = self.stretch[:, None] * (points - self.centre[:, None])
        phases = waves @ jet[:dim, 0]
        sines, cosines = jet[dim:].unflatten(0, (2, len(waves)))
        sines[:, 0] = phases.sin()
        cosines[:, 0] = phases.cos()
        rates = (waves * self.stretch)[:, :, None]
        if order > 0:
            jet[:dim, 1 : 1 + dim] = self.stretch.diag()[:, :, None]
            sines[:, 1 : 1 + dim] = rates * cosines[:, :1]
            cosines[:, 1 : 1 + dim] = -rates * sines[:, :1]
        if order > 1:
            for channel, (a, b) in enumerate(entry_pairs(dim), 1 + dim):
                sines[:, channel] = rates[:, a] * cosines[:, 1 + b]
                cosines[:, channel] = -rates[:, a] * sines[:, 1 + b]
        return jet

    @torch.inference_mode()
    def forward(self, weights: Tensor, inputs: Tensor, for_gradient: bool = False) -> Trace:
        layers = Layers(self.shaped(weights), [], [])
        jet = inputs
        for matrix in layers.matrices:
            layers.inputs.append(jet)
            jet = product(matrix[:, :-1], jet.flatten(1)).view(len(matrix), *jet.shape[1:])
            value = jet[:, 0].add_(matrix[:, -1:])
            if matrix is layers.matrices[-1]:
                value += self.offset[:, None]
            elif jet.shape[1] == 1:
                tanh(value, out=value)
            else:
                layers.sums.append(jet)
                jet = self._activate(jet, value)
        return Trace(jet, layers)

    def _activate(self, sums: Tensor, slope: Tensor) -> Tensor:
        """``slope``: channel 0 of ``sums``, which is overwritten."""
        jet = torch.empty_like(sums)
        first = 1 + self.dim
        value = tanh(slope, out=jet[:, 0])
        torch.addcmul(value.new_ones(()), value, value, value=-1, out=slope)
        torch.mul(sums[:, 1:], slope[:, None], out=jet[:, 1:])
        if sums.shape[1] > first:
            bent = jet[:, 1:first] * value[:, None]
            for channel, (a, b) in enumerate(entry_pairs(self.dim), first):
                jet[:, channel].addcmul_(bent[:, a], sums[:, 1 + b], value=-2)
        return jet

    def _deactivate(self, adjoint: Tensor, sums: Tensor, jet: Tensor) -> None:
        """The adjoint of `_activate`, in place, for as many channels as ``adjoint`` has."""
        count = adjoint.shape[1]
        first = 1 + self.dim
        value = jet[:, 0]
        slope = sums[:, 0]
        if count > 1:
            along = adjoint[:, 1] * sums[:, 1]
            for channel in range(2, count):
                along.addcmul_(adjoint[:, channel], sums[:, channel])
            adjoint[:, 0].addcmul_(along, value, value=-2)
        if count > first:
            third = 4 - 6 * slope  # tanh''' / tanh'
            for channel, (a, b) in enumerate(entry_pairs(self.dim), first):
                partner = adjoint[:, channel] * sums[:, 1 + b]
                adjoint[:, 0].addcmul_(partner * sums[:, 1 + a], third)
                adjoint[:, 1 + a].addcmul_(partner, value, value=-2)
                adjoint[:, 1 + b].addcmul_(adjoint[:, channel] * sums[:, 1 + a], value, value=-2)
        adjoint.mul_(slope[:, None])

    def _backward(self, trace: Trace, adjoint: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
        """Each layer's output adjoint and input jet, from the last layer to the first."""
        layers: Layers = trace.saved
        for layer in reversed(range(len(layers.matrices))):
            jet = layers.inputs[layer][:, : adjoint.shape[1]]
            yield adjoint, jet
            if layer:
                adjoint = product(layers.matrices[layer][:, :-1].T, adjoint.flatten(1))
                adjoint = adjoint.view(jet.shape)
                if layers.sums:
                    self._deactivate(adjoint, layers.sums[layer - 1], jet)
                else:
                    torch.ops.aten.tanh_backward.grad_input(adjoint, jet, grad_input=adjoint)

    @torch.inference_mode()
    def add_gradient(self, trace: Trace, adjoint: Tensor, gradient: Tensor) -> None:
        for target, (delta, jet) in zip(
            self.shaped(gradient)[::-1], self._backward(trace, adjoint)
        ):
            target[:, :-1].add_(outer_sum(delta.flatten(1), jet.flatten(1)))
            target[:, -1].add_(delta[:, 0].sum(dim=1))

    def weight_ranges(self, outputs: list[int]) -> list[range]:
        width = self.parameters[-1].shape[1]
        hidden = self.size - self.outputs * width
        starts = [hidden + output * width for output in outputs]
        return [range(hidden), *(range(start, start + width) for start in starts)]

    @torch.inference_mode()
    def write_jacobian(
        self, trace: Trace, adjoint: Tensor, outputs: list[int], out: Tensor
    ) -> None:
        end = len(out)
        for layer, (delta, jet) in enumerate(self._backward(trace, adjoint)):
            if layer == 0 and len(outputs) < self.outputs:
                delta = delta[outputs]
            start = end - len(delta) * (len(jet) + 1)
            block = out[start:end].view(len(delta), len(jet) + 1, -1)
            torch.mul(delta[:, None, 0], jet[:, 0], out=block[:, :-1])
            for channel in range(1, delta.shape[1]):
                block[:, :-1].addcmul_(delta[:, None, channel], jet[:, channel])
            block[:, -1] = delta[:, 0]
            end = start
