"""The built-in architecture: a multilayer perceptron with optional Fourier features."""

from itertools import pairwise

import numpy as np
import torch
from scipy.special import ndtr, ndtri
from torch import Tensor, nn
from torch.nn import functional

from .....problems.tensors import Array
from ..hyperparameters import Architecture

ACTIVATIONS = {
    "tanh": torch.tanh,
    "sin": torch.sin,
    "gelu": functional.gelu,
    "silu": functional.silu,
    "softplus": functional.softplus,
    "relu": functional.relu,
}
LAST_LAYER_SHARE = 0.1
"""The last layer starts this much smaller than Glorot's, so the fields start near constants."""
TRUNCATION = 2.0
"""A truncated normal distribution ends at so many standard deviations, as in TensorFlow."""


class Mlp(nn.Module):
    """Maps ``(points, inputs)`` to ``(points, outputs)``.

    Each of the `layers` is a matrix whose last column is the bias. The sines and cosines of the
    rows of `waves`, times the inputs, join the inputs as Fourier features.
    """

    waves: Tensor

    def __init__(
        self, inputs: int, outputs: int, architecture: Architecture, rng: np.random.Generator
    ) -> None:
        super().__init__()
        dtype = torch.get_default_dtype()
        self.activation = ACTIVATIONS[architecture.activation]
        waves = rng.normal(0, architecture.wavenumbers, (architecture.fourier_features, inputs))
        self.register_buffer("waves", torch.tensor(waves, dtype=dtype))
        widths = [inputs + 2 * len(waves), *architecture.layers, outputs]
        matrices = _initial_matrices(widths, architecture, rng)
        self.layers = nn.ParameterList([torch.tensor(matrix, dtype=dtype) for matrix in matrices])

    def forward(self, inputs: Tensor) -> Tensor:
        units = inputs
        if len(self.waves):
            phases = inputs @ self.waves.T
            units = torch.cat([inputs, phases.sin(), phases.cos()], dim=-1)
        *hidden, last = self.layers
        for matrix in hidden:
            units = self.activation(functional.linear(units, matrix[:, :-1], matrix[:, -1]))
        return functional.linear(units, last[:, :-1], last[:, -1])


def _initial_matrices(
    widths: list[int], architecture: Architecture, rng: np.random.Generator
) -> list[Array]:
    matrices = []
    for before, after in pairwise(widths):
        shape = (after, before + 1)
        if architecture.initialization == "xavier":
            draws = ndtri(rng.uniform(ndtr(-TRUNCATION), ndtr(TRUNCATION), shape))
        else:
            draws = rng.standard_normal(shape)
        matrices.append(draws * (2 / (before + after)) ** 0.5)
    if architecture.initialization == "xavier" or architecture.spread is None:
        for matrix in matrices:
            matrix[:, -1] = 0
    else:
        matrices[0] = rng.normal(0, architecture.spread, matrices[0].shape)
    if architecture.initialization != "xavier":
        matrices[-1] *= LAST_LAYER_SHARE
        matrices[-1][:, -1] = 0
    return matrices


class SideBySide(nn.ModuleList):
    """Modules that take the same inputs. Their outputs follow one another."""

    def forward(self, inputs: Tensor) -> Tensor:
        return torch.cat([module(inputs) for module in self], dim=-1)
