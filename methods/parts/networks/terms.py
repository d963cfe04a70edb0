"""The language in which losses are written: pointwise residuals of two networks' outputs.

Points run along the last axis of every array.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Literal

import numpy as np
import torch
from torch import Tensor

from ....problems.survey.point_table import PointTable
from ....problems.tensors import Array, Structure, entry_index, free_entries, pack
from ..smoothing.preparation import Prepared
from .options import NetworkOptions

TV_SMOOTHING = 1e-2
"""Total variation is rounded off below this slope, relative to the typical conductivity."""
MOST_EXPONENT = 20
EDGE_SLOPE = 0.3
"""A slope steeper than this, relative to the typical conductivity, counts as an edge."""


@dataclass(frozen=True)
class Output:
    """A network at some points. Derivatives that the term did not ask for are None."""

    value: Tensor
    """``(outputs, points)``"""
    slopes: Any = None
    """``(outputs, dim, points)``"""
    curvature: Any = None
    """``(outputs, packed second derivatives, points)``"""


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
        free, identity = free_entries(self.dim, self.structure), pack(np.eye(self.dim))
        jet = (
            raw.value[:, None]
            if raw.slopes is None
            else torch.cat([raw.value[:, None], raw.slopes], 1)
        )
        jet = torch.tensordot(jet.new_tensor(free @ np.linalg.pinv(free)), jet, 1)
        value, slopes = jet[:, 0], jet[:, 1:]
        if self.exponential:
            unit = jet.new_tensor(identity)[:, None]
            size = torch.tensordot(unit[:, 0] / self.dim, jet, 1)
            factor = torch.exp((size[0] - 1).clamp(max=MOST_EXPONENT))
            value = factor * (value - (size[0] - 1) * unit)
            slopes = factor * (slopes - size[1:] * unit[:, None]) + size[1:] * value[:, None]
        return Output(value, None if raw.slopes is None else slopes)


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
    form: TensorForm | None = None

    def residuals(self, tensor: Output | None, state: Output | None, at: Columns) -> Residuals:
        """Those of `formula`, scaled so that their squares sum to the loss, and zero in gaps."""
        if tensor is not None and self.form is not None:
            tensor = self.form(tensor)
        residuals = self.formula(tensor, state, at)
        for name, weight in self.weights.items():
            if name in residuals:
                residuals[name] = weight.gamma**0.5 * at[f"has_{weight.where}"] * residuals[name]
        return residuals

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


def symmetric(entries: Tensor, axis: int = 0) -> Tensor:
    """Unpack ``axis`` into two."""
    index = torch.as_tensor(entry_index({3: 2, 6: 3}[entries.shape[axis]]), device=entries.device)
    return entries.index_select(axis, index.ravel()).unflatten(axis, index.shape)


def times(tensor: Tensor, vectors: Tensor) -> Tensor:
    """``(dim, dim, points)`` times ``(excitations, dim, points)``."""
    return (tensor * vectors[:, None]).sum(dim=2)


def frobenius(entries: Tensor) -> Tensor:
    """Packed entries, scaled so that their squares sum to the squared Frobenius norm."""
    counts = np.bincount(entry_index({3: 2, 6: 3}[len(entries)]).ravel())
    return entries * entries.new_tensor(counts**0.5).view(-1, *(1,) * (entries.ndim - 1))


def packed(tensor: Tensor) -> Tensor:
    rows, columns = np.triu_indices(len(tensor))
    return tensor.flatten(0, 1).index_select(
        0, torch.as_tensor(rows * len(tensor) + columns).to(tensor.device)
    )


def total_variation(tensor: Output, conductivity: float) -> Tensor:
    """Residuals whose squares sum to ``sum_ij |grad A_ij|``, rounded off near zero."""
    steepness = (tensor.slopes**2).sum(dim=1, keepdim=True) + (TV_SMOOTHING * conductivity) ** 2
    return frobenius(tensor.slopes / steepness**0.25)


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
        slopes = tensor.slopes / (EDGE_SLOPE * conductivity)
        steepness = 1 + (slopes**2).sum(dim=1, keepdim=True)
        return {"edges": conductivity * frobenius(slopes / steepness.sqrt())}

    return Term(residuals, (1, None), interior_columns(data, seen), "prior")
