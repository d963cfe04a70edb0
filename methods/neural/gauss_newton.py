"""The Gauss-Newton matrix ``J' J`` of a loss, formed and factorised block by block.

A residual component involves the tensor network, one state network, and of their last layers
only the outputs it uses. Its Jacobian is written over those weights alone, a chunk of points at
a time.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import accumulate
from typing import Any

import torch
from scipy.linalg import blas, lapack
from torch import Tensor

from .objective import Chunk, Objective

KEPT_ENTRIES = 8_000_000
"""Chunks keep their Jacobians up to this total, to speed up ``J' r``. The rest use adjoints."""


@dataclass(frozen=True)
class _Rows:
    """One component's Jacobian, transposed: ``(weights in ranges, points)``."""

    ranges: list[range]
    jacobian: Tensor


def _rows(chunk: Chunk, residual: Tensor, component: int) -> _Rows:
    seed = torch.zeros_like(residual)
    seed[component] = 1
    parts, ranges = [], []
    for use, adjoint in chunk.adjoints([residual], [seed]):
        if outputs := adjoint.flatten(1).any(dim=1).nonzero()[:, 0].tolist():
            own = use.network.weight_ranges(outputs)
            parts.append((use, adjoint, outputs, sum(map(len, own))))
            for span in own:
                start, stop = use.offset + span.start, use.offset + span.stop
                joins = bool(ranges) and span is not own[0] and ranges[-1].stop == start
                ranges.append(range(ranges.pop().start if joins else start, stop))
    sizes = [size for *_, size in parts]
    jacobian = residual.new_empty(sum(sizes), residual.shape[1])
    for (use, adjoint, outputs, _), block in zip(parts, jacobian.split(sizes)):
        use.network.write_jacobian(use.trace, adjoint, outputs, block)
    return _Rows(ranges, jacobian)


def _add_gram(rows: _Rows, places: list[slice], block: Tensor) -> None:
    """Add to the lower triangle of ``block``, where `ranges` stand at ``places``."""
    gram: Any
    target: Any
    if block.is_cpu:
        # OpenBLAS's syrk does half the work of a matrix product, and several times faster.
        gram, target = blas.dsyrk(1.0, rows.jacobian.numpy().T, trans=1).T, block.numpy()
    else:
        gram, target = rows.jacobian @ rows.jacobian.T, block
    starts = list(accumulate(map(len, rows.ranges), initial=0))
    for i, place in enumerate(places):
        for j, other in enumerate(places[: i + 1]):
            target[place, other] += gram[starts[i] : starts[i + 1], starts[j] : starts[j + 1]]


class Linearisation:
    """A loss to second order about some weights."""

    def __init__(self, objective: Objective, weights: Tensor) -> None:
        tensor, *states = objective.networks
        self._weights, self._shared = weights, tensor.size
        self._chunks = list(objective.chunks(weights))
        self.residuals = [[part.detach() for part in chunk.residuals] for chunk in self._chunks]
        # For each state network: the matrix over the tensor's weights, then its own.
        self._blocks = [weights.new_zeros((tensor.size + state.size,) * 2) for state in states]
        self._kept: list[list[_Rows] | None] = []
        entries = 0
        for chunk in self._chunks:
            block = self._blocks[chunk.state - 1]
            skipped = objective.offsets[chunk.state] - tensor.size
            components = [(part, i) for part in chunk.residuals for i in range(len(part))]
            entries += len(block) * sum(part.numel() for part in chunk.residuals)
            kept: list[_Rows] | None = [] if entries <= KEPT_ENTRIES else None
            for residual, component in components:
                rows = _rows(chunk, residual, component)
                shifts = [skipped if span.start >= tensor.size else 0 for span in rows.ranges]
                places = [slice(r.start - s, r.stop - s) for r, s in zip(rows.ranges, shifts)]
                if places:
                    _add_gram(rows, places, block)
                if kept is not None:
                    kept.append(rows)
            self._kept.append(kept)

    def transposed_times(self, residuals: Sequence[Sequence[Tensor]]) -> Tensor:
        """``J' residuals``"""
        total = torch.zeros_like(self._weights)
        for chunk, kept, seeds in zip(self._chunks, self._kept, residuals):
            if kept is None:
                chunk.add_gradient([seed.clone() for seed in seeds], total)
                continue
            for rows, seed in zip(kept, torch.cat(list(seeds))):
                parts = (rows.jacobian @ seed).split([len(span) for span in rows.ranges])
                for span, part in zip(rows.ranges, parts):
                    total[span.start : span.stop].add_(part)
        return total

    def factorise(self, shift: float) -> Callable[[Tensor], Tensor] | None:
        """A solver for ``J' J + shift I``, or None if rounding has made that indefinite.

        States are coupled only through the tensor, so each is eliminated on its own and the cost
        grows linearly with the number of excitations.
        """
        shared, blocks = self._shared, self._blocks
        states, schur = [], blocks[0].new_zeros(shared, shared)
        for block in blocks:
            if (lower := _cholesky(block[shared:, shared:], shift)) is None:
                return None
            coupling = _forward(lower, block[shared:, :shared])
            schur += block[:shared, :shared] - coupling.T @ coupling
            states.append((lower, coupling))
        if (root := _cholesky(schur, shift)) is None:
            return None

        def solve(rhs: Tensor) -> Tensor:
            head, *tails = rhs[:, None].split([shared, *(len(lower) for lower, _ in states)])
            tails = [_forward(lower, tail) for (lower, _), tail in zip(states, tails)]
            for (_, coupling), tail in zip(states, tails):
                head = head - coupling.T @ tail
            head = _back(root, _forward(root, head))
            tails = [_back(lower, tail - c @ head) for (lower, c), tail in zip(states, tails)]
            return torch.cat([head, *tails])[:, 0]

        return solve


def _cholesky(matrix: Tensor, shift: float) -> Tensor | None:
    """Of ``matrix + shift I``, given its lower triangle; None if that is not definite."""
    shifted = matrix.clone(memory_format=torch.contiguous_format)
    shifted.diagonal().add_(shift)
    if matrix.is_cpu:
        upper, failed = lapack.dpotrf(shifted.numpy().T, overwrite_a=1, clean=0)
        return None if failed else torch.from_numpy(upper.T)
    lower, failed = torch.linalg.cholesky_ex(shifted)
    return None if failed else lower


def _forward(lower: Tensor, rhs: Tensor) -> Tensor:
    return torch.linalg.solve_triangular(lower, rhs, upper=False)


def _back(lower: Tensor, rhs: Tensor) -> Tensor:
    return torch.linalg.solve_triangular(lower.T, rhs, upper=True)
