"""From trained modules to the tensor, the fluxes and the potentials in the user's units."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from ....problems.tensors import Array, Structure, clip_eigenvalues, unpack
from ...interface import Reconstruction
from ..inversion.uniform_start import shrunk
from .building import Blueprint
from .losses.outputs import Output, TensorForm, symmetric
from .losses.singular import singular_potential
from .modules.network import jet_of

POINTS_AT_ONCE = 8192
"""More would take more memory, and be no faster."""


@dataclass(frozen=True)
class Decoder:
    """What the modules' inputs and outputs mean. It holds nothing but numbers and one word.

    The modules stand for the independent excitations, in the scaled units of training.
    """

    origin: Array
    length: float
    conductivity: float
    """With `origin` and `length`, the units of training."""
    centre: Array
    stretch: Array
    """A module's input is ``stretch * (x - centre)``."""
    tensor_offset: Array
    state_offset: Array
    structure: Structure
    exponential: bool
    bounds: Array
    flux_outputs: Array
    potential_outputs: Array
    """``(excitations, dim)`` and ``(excitations,)``: places among the outputs of all states."""
    has_peaks: bool
    """If so, a potential's output ``v`` and the next one ``w`` stand for ``v + (1 + w) S``,
    with the singular potential ``S``. Files of weights store it under this name."""
    sources: Array
    """Each row is an excitation's number and one of its sources, as `singular_potential` has it."""
    uniform: Array
    mixing: Array
    """``(independent, all)``: each excitation's gradient, in the user's units, from those."""
    levels: Array
    """The constant in each excitation's potential."""
    shrinkage_share: float
    shrinkage_base: Array
    """As `shrunk` takes them. A share of one changes nothing."""

    @property
    def form(self) -> TensorForm:
        return TensorForm(len(self.origin), self.structure, self.exponential)


@dataclass(frozen=True)
class TrainedFields:
    model: nn.ModuleDict
    decoder: Decoder

    def tensor(self, points: Array) -> Array:
        decoder = self.decoder
        tensors = decoder.conductivity * self._scaled_tensor(self._scaled(points))
        if decoder.shrinkage_share == 1 and not decoder.shrinkage_base.any():
            return tensors
        return shrunk(tensors, decoder.shrinkage_share, decoder.shrinkage_base)

    def differentiable_tensor(self, inputs: Tensor) -> Tensor:
        """``(points, dim, dim)`` in the units of training, at the module's own inputs."""
        raw = self.model["tensor"](inputs) + inputs.new_tensor(self.decoder.tensor_offset)
        return symmetric(self.decoder.form(Output(raw.T)).value.T, axis=1)

    def potential(self, points: Array) -> Array:
        decoder = self.decoder
        points = self._scaled(points)
        state = self._state_jet(points, 0)[:, :, 0]
        values = state[:, decoder.potential_outputs]
        if decoder.has_peaks:
            values += (1 + state[:, decoder.potential_outputs + 1]) * self._singular(
                "singular_potential", points
            )[..., 0]
        return decoder.length * values @ decoder.mixing + decoder.levels

    def flux(self, points: Array) -> Array:
        """That of the mixed form's network, or else the tensor times the potential's gradient."""
        decoder = self.decoder
        points = self._scaled(points)
        if len(decoder.flux_outputs):
            values = self._state_jet(points, 0)[:, decoder.flux_outputs, 0]
            values += self._singular("singular_flux", points) if decoder.has_peaks else 0
        else:
            values = self._gradient(points) @ self._scaled_tensor(points)
        return decoder.conductivity * np.einsum("pra,rk->pka", values, decoder.mixing)

    def _scaled(self, points: Array) -> Array:
        return (np.asarray(points, float) - self.decoder.origin) / self.decoder.length

    def _scaled_tensor(self, points: Array) -> Array:
        raw = self._jet(self.model["tensor"], self.decoder.tensor_offset, points, 0)[:, :, 0]
        entries = self.decoder.form(Output(torch.tensor(raw.T))).value.numpy().T
        return clip_eigenvalues(unpack(entries), *self.decoder.bounds)

    def _gradient(self, points: Array) -> Array:
        state = self._state_jet(points, 1)
        gradient = state[:, self.decoder.potential_outputs, 1:]
        if self.decoder.has_peaks:
            w = state[:, self.decoder.potential_outputs + 1]
            gradient += (1 + w[:, :, :1]) * self._singular("singular_gradient", points)
            gradient += w[:, :, 1:] * self._singular("singular_potential", points)
        return gradient

    def _singular(self, name: str, points: Array) -> Array:
        """``(points, excitations, components)``"""
        sources = self.decoder.sources
        parts = [
            singular_potential(sources[sources[:, 0] == k, 1:], self.decoder.uniform, points)[name]
            for k in range(len(self.decoder.mixing))
        ]
        return np.stack(parts, axis=1)

    def _state_jet(self, points: Array, order: int) -> Array:
        state = self.model["flux" if "flux" in self.model else "potential"]
        return self._jet(state, self.decoder.state_offset, points, order)

    @torch.no_grad()
    def _jet(self, module: nn.Module, offset: Array, points: Array, order: int) -> Array:
        """``(points, outputs, channels)``"""
        like = next(module.parameters())
        inputs = like.new_tensor(self.decoder.stretch * (points - self.decoder.centre))
        function: Callable[[Tensor], Tensor] = module
        parts = [jet_of(function, part, order) for part in inputs.split(POINTS_AT_ONCE)]
        jet = torch.cat(parts, dim=2).permute(2, 0, 1).cpu().double().numpy()
        jet[:, :, 0] += offset
        jet[:, :, 1:] *= self.decoder.stretch if order else 1
        return jet


@dataclass(frozen=True, kw_only=True)
class NetworkReconstruction(Reconstruction):
    """With what a file of weights needs, beside the weights, to give the same fields again."""

    method: str
    options: dict[str, Any]
    blueprint: Blueprint
    decoder: Decoder

    @classmethod
    def of(cls, model: nn.ModuleDict, decoder: Decoder, **others: Any) -> "NetworkReconstruction":
        fields = TrainedFields(model, decoder)
        potential = fields.potential if len(decoder.potential_outputs) else None
        return cls(
            fields.tensor,
            model=model,
            flux=fields.flux,
            potential=potential,
            decoder=decoder,
            **others,
        )
