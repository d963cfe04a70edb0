"""The projection onto tensors with bounded eigenvalues, differentiable where they repeat."""

from itertools import combinations
from typing import Any

import torch
from torch import Tensor

JACOBI_SWEEPS = {2: 1, 3: 5}
"""By dimension. One rotation is exact in 2D, and sweeps converge quadratically in 3D."""


def _eigh(tensors: Tensor) -> tuple[Tensor, Tensor]:
    """On a device this is Jacobi's method, since ``eigh`` makes the host wait for its status."""
    if tensors.is_cpu:
        return torch.linalg.eigh(tensors)
    dim = tensors.shape[1]
    identity = torch.eye(dim, dtype=tensors.dtype, device=tensors.device).expand_as(tensors)
    vectors = identity
    for p, q in list(combinations(range(dim), 2)) * JACOBI_SWEEPS[dim]:
        gap = tensors[:, p, p] - tensors[:, q, q]
        angle = torch.atan(2 * tensors[:, p, q] / gap).nan_to_num() / 2
        rotation = identity.clone()
        rotation[:, p, p] = rotation[:, q, q] = angle.cos()
        rotation[:, q, p] = angle.sin()
        rotation[:, p, q] = -angle.sin()
        tensors = rotation.mT @ tensors @ rotation
        vectors = vectors @ rotation
    return tensors.diagonal(dim1=1, dim2=2), vectors


class _ClipEigenvalues(torch.autograd.Function):
    """The derivative is the Daleckii-Krein formula, which needs no eigenvector derivatives."""

    @staticmethod
    def forward(ctx: Any, tensors: Tensor, lower: float, upper: float) -> Tensor:
        values, vectors = _eigh(tensors)
        clipped = values.clamp(lower, upper)
        gaps = values[:, :, None] - values[:, None, :]
        repeated = gaps.abs() <= 100 * torch.finfo(gaps.dtype).eps * values.abs()[:, :, None]
        free = (clipped == values).to(values)
        quotients = (clipped[:, :, None] - clipped[:, None, :]) / gaps.masked_fill(repeated, 1.0)
        slopes = (free[:, :, None] + free[:, None, :]) / 2
        ctx.save_for_backward(vectors, torch.where(repeated, slopes, quotients))
        return (vectors * clipped[:, None, :]) @ vectors.mT

    @staticmethod
    def backward(ctx: Any, *adjoints: Tensor) -> tuple[Tensor, None, None]:
        vectors, quotients = ctx.saved_tensors
        return vectors @ (quotients * (vectors.mT @ adjoints[0] @ vectors)) @ vectors.mT, None, None


def _positive_definite(a: Tensor) -> Tensor:
    """Sylvester's criterion; far cheaper than eigenvalues."""
    minor = a[0, 0] * a[1, 1] - a[0, 1] ** 2
    positive = (a[0, 0] > 0) & (minor > 0)
    if len(a) == 3:
        cross = 2 * a[0, 1] * a[0, 2] * a[1, 2] - a[0, 0] * a[1, 2] ** 2 - a[1, 1] * a[0, 2] ** 2
        positive &= minor * a[2, 2] + cross > 0
    return positive


def _clipped(tensors: Tensor, lower: float, upper: float) -> Tensor:
    clipped: Any = _ClipEigenvalues.apply(tensors.permute(2, 0, 1), lower, upper)
    return clipped.permute(1, 2, 0)


def project(tensors: Tensor, lower: float, upper: float) -> Tensor:
    """``(dim, dim, points)``, with eigenvalues clipped to ``[lower, upper]``."""
    if not tensors.is_cpu:  # picking out those that need it would make the host wait
        return _clipped(tensors, lower, upper)
    plain = tensors.detach()
    identity = torch.eye(len(plain), dtype=plain.dtype, device=plain.device)[:, :, None]
    within = _positive_definite(plain - lower * identity)
    if plain.diagonal().sum(dim=1).max() >= upper or not within.all():
        within &= _positive_definite(upper * identity - plain)
    if within.all() or not plain.isfinite().all():
        return tensors
    outside = (~within).nonzero()[:, 0]
    return tensors.index_copy(2, outside, _clipped(tensors[:, :, outside], lower, upper))
