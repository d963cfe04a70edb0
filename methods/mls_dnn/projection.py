"""The projection onto tensors with bounded eigenvalues, differentiable where they repeat."""

from typing import Any

import torch
from torch import Tensor


class _ClipEigenvalues(torch.autograd.Function):
    """The derivative is the Daleckii-Krein formula, which needs no eigenvector derivatives."""

    @staticmethod
    def forward(ctx: Any, tensors: Tensor, lower: float, upper: float) -> Tensor:
        values, vectors = torch.linalg.eigh(tensors)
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


def project(tensors: Tensor, lower: float, upper: float) -> Tensor:
    """``(dim, dim, points)``, with eigenvalues clipped to ``[lower, upper]``."""
    plain = tensors.detach()
    identity = torch.eye(len(plain), dtype=plain.dtype, device=plain.device)[:, :, None]
    within = _positive_definite(plain - lower * identity)
    if plain.diagonal().sum(dim=1).max() >= upper or not within.all():
        within &= _positive_definite(upper * identity - plain)
    if within.all() or not plain.isfinite().all():
        return tensors
    outside = (~within).nonzero()[:, 0]
    clipped: Any = _ClipEigenvalues.apply(tensors[:, :, outside].permute(2, 0, 1), lower, upper)
    return tensors.index_copy(2, outside, clipped.permute(1, 2, 0))
