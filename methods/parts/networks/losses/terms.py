"""The language in which losses are written: pointwise residuals of two networks' outputs.

Points run along the last axis of every array.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Literal

import numpy as np
import torch
from torch import Tensor

from .....problems.survey.point_table import PointTable
from .....problems.tensors import Array, Structure, entry_index, free_entries, pack
from ...smoothing.preparation import Prepared
from ..kernels import device_constant
from ..options import NetworkOptions

TV_SMOOTHING = 1e-2
"""Total variation is rounded off below this slope, relative to the typical conductivity."""
MOST_EXPONENT = 20
"""A wild step then gives a large loss, from which training can return, and no overflow."""
DIMENSION = {3: 2, 6: 3}
"""By the number of packed entries."""
EDGE_SLOPE = 0.3
"""A slope steeper than this, relative to the typical conductivity, counts as an edge."""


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


Residuals = dict[str, Tensor]
Columns = dict[str, Tensor]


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


@dataclass(frozen=True)
class Weight:
    """A residual's factor ``gamma`` in the loss, and the datum without which it does not count."""

    gamma: float
    where: str


@dataclass(frozen=True)
class Term:
    """A part of a loss: the sum of ``measure * gamma * residual^2`` over some points."""

    formula: Callable[[Any, Any, Columns], Residuals]
    """Gives residuals from the tensor network's `Output`, the state network's, and `columns`."""
    orders: tuple[int | None, int | None]
    """The highest derivative needed of each network; None if it is not needed."""
    columns: Columns
    """Data at the points. ``points`` is ``(dim, points)`` and ``measure`` is ``(points,)``."""
    kind: Literal["interior", "boundary", "readings", "prior"] = "interior"
    state: int = 1
    """Which network is the state; the tensor's is number 0."""
    weights: Mapping[str, Weight] = field(default_factory=dict)
    """By the residual's name. A residual that is not listed counts once, everywhere."""

    def factor(self, name: str) -> Tensor:
        """That on a residual, with which its squares sum to the loss. It is zero in gaps."""
        root = self.columns["measure"].sqrt()
        if (weight := self.weights.get(name)) is None:
            return root
        return weight.gamma**0.5 * self.columns[f"has_{weight.where}"] * root

    def __len__(self) -> int:
        return self.columns["measure"].shape[0]

    def take(self, rows: Array | slice, boost: Array | float = 1.0) -> "Term":
        """The term on some of its points, each counted ``boost`` times."""
        if isinstance(rows, slice):
            columns = {
                name: column[..., rows].contiguous() for name, column in self.columns.items()
            }
        else:
            index = torch.as_tensor(rows, device=self.columns["measure"].device)
            columns = {name: _gathered(column, index) for name, column in self.columns.items()}
        columns["measure"] = columns["measure"] * torch.as_tensor(boost).to(columns["measure"])
        return replace(self, columns=columns)

    def to(self, like: Tensor) -> "Term":
        return replace(self, columns={name: c.to(like) for name, c in self.columns.items()})


def _gathered(column: Tensor, index: Tensor) -> Tensor:
    """NumPy's gather along the last axis is several times quicker than torch's."""
    if column.is_cpu:
        return torch.from_numpy(column.numpy().take(index.numpy(), axis=-1))
    return column[..., index]


def columns_at(rows: Array, measure: float, arrays: dict[str, Array]) -> Columns:
    """Gaps become zeros, with a mask ``has_<name>`` beside each array."""
    columns = {"measure": torch.full((int(rows.sum()),), measure, dtype=torch.float64)}
    for name, array in arrays.items():
        values = np.moveaxis(array[rows], 0, -1)
        columns[name] = torch.tensor(np.nan_to_num(values)).contiguous()
        if name not in ("points", "normals"):
            columns[f"has_{name}"] = torch.tensor(np.isfinite(values) * 1.0).contiguous()
    return columns


def interior_columns(data: PointTable, rows: Array, **arrays: Array) -> Columns:
    """Each point stands for an equal share of the domain, so a region carries its measure."""
    return columns_at(rows, data.body.volume / len(data.points), {"points": data.points, **arrays})


def boundary_columns(data: PointTable, rows: Array, **arrays: Array) -> Columns:
    measure = data.body.surface / max(len(data.boundary_points), 1)
    return columns_at(
        rows, measure, {"points": data.boundary_points, "normals": data.normals, **arrays}
    )


def known(*arrays: Array) -> Array:
    """``(points,)``: whether any of the arrays has a value there."""
    return np.any([np.isfinite(a).any(axis=tuple(range(1, a.ndim))) for a in arrays], axis=0)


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


def total_variation(tensor: Output, conductivity: float) -> Tensor:
    """Residuals whose squares sum to ``sum_ij |grad A_ij|``, rounded off near zero."""
    steepness = (tensor.derivatives**2).sum(dim=1, keepdim=True) + (
        TV_SMOOTHING * conductivity
    ) ** 2
    return frobenius(tensor.derivatives / steepness**0.25)


def penalties(
    tensor: Output, matrix: Tensor, excitations: int, prepared: Prepared, options: NetworkOptions
) -> Residuals:
    """The residuals of ``gamma_a |A|^2`` and ``gamma_tv |A|_TV`` for a group of excitations.

    The paper counts the first once for each excitation, and the second once in all.
    """
    residuals = {}
    if options.gamma_a:
        residuals["penalty"] = (excitations * options.gamma_a) ** 0.5 * frobenius(packed(matrix))
    if options.gamma_tv:
        weight = excitations / prepared.data.excitations * options.gamma_tv
        residuals["variation"] = weight**0.5 * total_variation(tensor, prepared.conductivity)
    return residuals


def edge_prior(data: PointTable, seen: Array, conductivity: float) -> Term:
    """The area over which each entry varies, where there are measurements.

    Unlike total variation it costs no more for a taller step, so it sharpens without shrinking.
    """

    def residuals(tensor: Output, _: None, at: Columns) -> Residuals:
        derivatives = tensor.derivatives / (EDGE_SLOPE * conductivity)
        steepness = 1 + (derivatives**2).sum(dim=1, keepdim=True)
        return {"edges": conductivity * frobenius(derivatives / steepness.sqrt())}

    return Term(residuals, (1, None), interior_columns(data, seen), "prior")
