"""The networks' outputs, and how they stand for the tensor, the fluxes and the potentials.

Points run along the last axis of every array.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .....problems.tensors import Array, Structure, entry_index, free_entries, pack
from ..kernels import device_constant

MOST_EXPONENT = 20
"""A wild step then gives a large loss, from which training can return, and no overflow."""
DIMENSION = {3: 2, 6: 3}
"""By the number of packed entries."""


@dataclass(frozen=True)
class Output:
    """A network at some points. Derivatives that the term did not ask for are None."""

    value: Tensor
    """``(outputs, points)``"""
    derivatives: Any = None
    """``(outputs, dim, points)``"""
    curvature: Any = None
    """``(outputs, packed second derivatives, points)``"""

    def part(self, points: slice, order: int) -> "Output":
        """At some of the points, with the derivatives up to this order."""
        kept = (self.value, self.derivatives, self.curvature)[: order + 1]
        return Output(*(array[..., points] for array in kept))


@dataclass(frozen=True)
class StateOutputs:
    """The meaning of a state network's outputs, for one group of excitations."""

    constant: Array
    """The constant outputs that best suit the typical conductivity."""
    flux: range
    """The places of the fluxes among the outputs, one excitation after another."""
    potential: range
    """Those of the potentials."""


@dataclass(frozen=True)
class TensorForm:
    """How the tensor network's outputs ``B`` become the tensor, where they are not it already."""

    dim: int
    structure: Structure
    exponential: bool
    """With ``s = trace(B) / dim - 1``, the tensor is ``exp(s) (B - s I)``. Its size is then
    positive, and can span decades."""

    def __call__(self, raw: Output) -> Output:
        value = raw.value
        derivatives = raw.derivatives
        if self.structure != "full":
            projector = _projector(value, self.dim, self.structure)
            value = projector @ value
            derivatives = (
                None if derivatives is None else torch.tensordot(projector, derivatives, 1)
            )
        if not self.exponential:
            return Output(value, derivatives)
        unit = _packed_identity(value, self.dim)[:, None]
        size = (unit * value).sum(dim=0) / self.dim - 1
        factor = torch.exp(size.clamp(max=MOST_EXPONENT))
        value = factor * (value - size * unit)
        if derivatives is not None:
            growth = (unit[:, None] * derivatives).sum(dim=0) / self.dim
            derivatives = factor * derivatives + growth * (value - factor * unit)[:, None]
        return Output(value, derivatives)


@device_constant
def _projector(dim: int, structure: Structure) -> Array:
    free = free_entries(dim, structure)
    return free @ np.linalg.pinv(free)


@device_constant
def _packed_identity(dim: int) -> Array:
    return pack(np.eye(dim))


@device_constant
def _unpacking(entries: int) -> Array:
    """The place of each entry of the full matrix among the packed ones."""
    return entry_index(DIMENSION[entries]).ravel()


@device_constant
def _packing(dim: int) -> Array:
    return pack(np.arange(dim**2).reshape(dim, dim))


@device_constant
def _root_counts(entries: int) -> Array:
    return np.sqrt(np.bincount(entry_index(DIMENSION[entries]).ravel()))


def symmetric(entries: Tensor, axis: int = 0) -> Tensor:
    """Unpack ``axis`` into two."""
    count = entries.shape[axis]
    full = entries.index_select(axis, _unpacking(entries, count))
    return full.unflatten(axis, (DIMENSION[count], -1))


def times(tensor: Tensor, vectors: Tensor) -> Tensor:
    """``(dim, dim, points)`` times ``(excitations, dim, points)``."""
    return (tensor * vectors[:, None]).sum(dim=2)


def frobenius(entries: Tensor) -> Tensor:
    """Packed entries, scaled so that their squares sum to the squared Frobenius norm."""
    return entries * _root_counts(entries, len(entries)).view(-1, *(1,) * (entries.ndim - 1))


def packed(tensor: Tensor) -> Tensor:
    return tensor.flatten(0, 1).index_select(0, _packing(tensor, len(tensor)))
