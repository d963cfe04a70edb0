"""Tanh networks that carry their spatial derivatives forward and their adjoints back by hand.

Points run along the last axis. A *jet* is ``(units, channels, points)``: channel 0 is the value,
then come the first derivatives, then the second ones in the order of `entry_pairs`.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import torch
from torch import Tensor

from ....problems.geometry.box import Box
from ....problems.tensors import Array, entry_pairs
from .kernels import outer_sum, product, tanh


@dataclass(frozen=True)
class Trace:
    """A forward pass, with what its adjoint needs."""

    output: Tensor
    matrices: list[Tensor]
    inputs: list[Tensor]
    """The jet that enters each layer."""
    sums: list[Tensor]
    """The jet before each tanh. Channel 0 holds tanh's slope in place of the value.

    Empty if the pass carried no derivatives.
    """


class Network:
    """The shape of a network. Its weights are a flat vector, passed to each call.

    Each layer is a matrix ``(outputs, inputs + 1)`` whose last column is the bias.
    """

    def __init__(
        self, domain: Box, hidden: tuple[int, ...], outputs: int, waves: Array | None = None
    ) -> None:
        """``waves``: ``(count, dim)``, whose sines and cosines join the coordinates as inputs."""
        self.domain, self.dim, self.outputs, self.waves = domain, domain.dim, outputs, waves
        inputs = self.dim + (0 if waves is None else 2 * len(waves))
        self.shapes = [
            (after, before + 1) for before, after in pairwise([inputs, *hidden, outputs])
        ]
        self.size = sum(rows * columns for rows, columns in self.shapes)
        self.hidden_size = self.size - outputs * self.shapes[-1][1]

    def initial_weights(self, rng: np.random.Generator, bias: Array, spread: float | None) -> Array:
        """A network that is nearly the constant ``bias``.

        ``spread`` scales the first layer, and so the size of the features it starts with.
        None gives Glorot's start, whose hidden biases are zero.
        """
        layers = [rng.normal(0, (2 / (sum(shape) - 1)) ** 0.5, shape) for shape in self.shapes]
        if spread is None:
            for layer in layers:
                layer[:, -1] = 0
        else:
            layers[0] = rng.normal(0, spread, self.shapes[0])
        layers[-1] *= 0.1
        layers[-1][:, -1] = bias
        return np.concatenate([layer.ravel() for layer in layers])

    def matrices(self, weights: Tensor) -> list[Tensor]:
        parts = weights.split([rows * columns for rows, columns in self.shapes])
        return [part.view(shape) for part, shape in zip(parts, self.shapes)]

    def plain(self, weights: Tensor, points: Tensor) -> Tensor:
        """The definition: ``(outputs, points)`` from ``(dim, points)``."""
        *hidden, last = self.matrices(weights)
        units = self.input_jet(points, 0)[:, 0]
        for matrix in hidden:
            units = torch.tanh(torch.addmm(matrix[:, -1:], matrix[:, :-1], units))
        return torch.addmm(last[:, -1:], last[:, :-1], units)

    def channels(self, order: int) -> int:
        return (1, 1 + self.dim, 1 + self.dim + len(entry_pairs(self.dim)))[order]

    def input_jet(self, points: Tensor, order: int) -> Tensor:
        """The jet of the coordinates, scaled to ``[-1, 1]``, and of the Fourier features."""
        stretch = points.new_tensor(2 / self.domain.sides)[:, None]
        value = ((points - points.new_tensor(self.domain.centre)[:, None]) * stretch)[:, None]
        slopes = torch.eye(self.dim, self.channels(order) - 1).to(points) * stretch
        jet = torch.cat([value, slopes[:, :, None].expand(-1, -1, points.shape[1])], dim=1)
        if self.waves is None:
            return jet
        waves = points.new_tensor(self.waves)
        phases = waves @ (value[:, 0] / stretch)
        sine, cosine = phases.sin()[:, None], phases.cos()[:, None]
        rows, columns = np.triu_indices(self.dim)
        first, second = waves[:, :, None], -(waves[:, rows] * waves[:, columns])[:, :, None]
        parts = [(sine, cosine), (first * cosine, -first * sine)][: order + 1]
        parts += [(second * sine, second * cosine)] if order == 2 else []
        return torch.cat([jet, *(torch.cat(own, dim=1) for own in zip(*parts))])

    @torch.inference_mode()
    def forward(self, weights: Tensor, jet: Tensor) -> Trace:
        matrices, inputs, sums = self.matrices(weights), [], []
        for matrix in matrices:
            inputs.append(jet)
            jet = product(matrix[:, :-1], jet.flatten(1)).view(len(matrix), *jet.shape[1:])
            value = jet[:, 0].add_(matrix[:, -1:])
            if len(inputs) == len(matrices):
                break
            if jet.shape[1] == 1:
                tanh(value, out=value)
            else:
                sums.append(jet)
                jet = self._activate(jet, value)
        return Trace(jet, matrices, inputs, sums)

    def _activate(self, sums: Tensor, slope: Tensor) -> Tensor:
        """``slope``: channel 0 of ``sums``, which is overwritten."""
        jet, first = torch.empty_like(sums), 1 + self.dim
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
        channels, first = adjoint.shape[1], 1 + self.dim
        value, slope = jet[:, 0], sums[:, 0]
        if channels > 1:
            along = adjoint[:, 1] * sums[:, 1]
            for channel in range(2, channels):
                along.addcmul_(adjoint[:, channel], sums[:, channel])
            adjoint[:, 0].addcmul_(along, value, value=-2)
        if channels > first:
            third = 4 - 6 * slope  # tanh''' / tanh'
            for channel, (a, b) in enumerate(entry_pairs(self.dim), first):
                partner = adjoint[:, channel] * sums[:, 1 + b]
                adjoint[:, 0].addcmul_(partner * sums[:, 1 + a], third)
                adjoint[:, 1 + a].addcmul_(partner, value, value=-2)
                adjoint[:, 1 + b].addcmul_(adjoint[:, channel] * sums[:, 1 + a], value, value=-2)
        adjoint.mul_(slope[:, None])

    def _backward(self, trace: Trace, adjoint: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
        """Each layer's output adjoint and input jet, from the last layer to the first."""
        for layer in reversed(range(len(self.shapes))):
            jet = trace.inputs[layer][:, : adjoint.shape[1]]
            yield adjoint, jet
            if layer:
                adjoint = product(trace.matrices[layer][:, :-1].T, adjoint.flatten(1))
                adjoint = adjoint.view(jet.shape)
                if trace.sums:
                    self._deactivate(adjoint, trace.sums[layer - 1], jet)
                else:
                    torch.ops.aten.tanh_backward.grad_input(adjoint, jet, grad_input=adjoint)

    @torch.inference_mode()
    def add_gradient(self, trace: Trace, adjoint: Tensor, gradient: Tensor) -> None:
        """Add the gradient of ``sum(adjoint * output)`` with respect to the weights."""
        for target, (delta, jet) in zip(
            self.matrices(gradient)[::-1], self._backward(trace, adjoint)
        ):
            target[:, :-1].add_(outer_sum(delta.flatten(1), jet.flatten(1)))
            target[:, -1].add_(delta[:, 0].sum(dim=1))

    def weight_ranges(self, outputs: list[int]) -> list[range]:
        """The weights on which these outputs depend."""
        width = self.shapes[-1][1]
        starts = [self.hidden_size + output * width for output in outputs]
        return [range(self.hidden_size), *(range(start, start + width) for start in starts)]

    @torch.inference_mode()
    def write_jacobian(
        self, trace: Trace, adjoint: Tensor, outputs: list[int], out: Tensor
    ) -> None:
        """`add_gradient` point by point. ``out``: ``(weights in weight_ranges, points)``."""
        end = len(out)
        for layer, (delta, jet) in enumerate(self._backward(trace, adjoint)):
            delta = delta[outputs] if layer == 0 else delta
            start = end - len(delta) * (len(jet) + 1)
            block = out[start:end].view(len(delta), len(jet) + 1, -1)
            torch.mul(delta[:, None, 0], jet[:, 0], out=block[:, :-1])
            for channel in range(1, delta.shape[1]):
                block[:, :-1].addcmul_(delta[:, None, channel], jet[:, channel])
            block[:, -1] = delta[:, 0]
            end = start
