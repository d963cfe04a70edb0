"""The Gauss-Newton matrix ``J' J`` of a loss, formed and factorised block by block.

The Jacobian is written a chunk of points at a time, so memory does not grow with their number.
"""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from ..kernels import add_gram, back, cholesky, forward
from ..losses.objective import Objective
from .jacobian import Rows, rows_of

KEPT_ENTRIES = 8_000_000
"""Chunks keep their Jacobians up to this total, to speed up ``J' r``. The rest use adjoints."""


def _places(rows: Rows, shared: int, skipped: int) -> list[slice]:
    """Where the rows' weights stand in their block. Neighbours join, to be added in one go."""
    places: list[slice] = []
    for span in rows.ranges:
        start = span.start - (skipped if span.start >= shared else 0)
        joins = bool(places) and places[-1].stop == start
        places.append(slice(places.pop().start if joins else start, start + len(span)))
    return places


class Linearisation:
    """A loss to second order about some weights."""

    def __init__(self, objective: Objective, weights: Tensor) -> None:
        tensor, *states = objective.networks
        self._weights = weights
        self._shared = tensor.size
        self._chunks = list(objective.chunks(weights))
        self.residuals = [[part.detach() for part in chunk.residuals] for chunk in self._chunks]
        # For each state network: the matrix over the tensor's weights, then its own.
        self._blocks = [weights.new_zeros((tensor.size + state.size,) * 2) for state in states]
        self._kept: list[list[Rows] | None] = []
        entries = 0
        for chunk in self._chunks:
            block = self._blocks[chunk.state - 1]
            skipped = objective.networks.offsets[chunk.state] - tensor.size
            entries += len(block) * sum(part.numel() for part in chunk.residuals)
            kept: list[Rows] | None = [] if entries <= KEPT_ENTRIES else None
            for rows in rows_of(chunk):
                if rows.ranges:
                    add_gram(rows.jacobian, _places(rows, tensor.size, skipped), block)
                if kept is not None:
                    kept.append(rows)
            self._kept.append(kept)

    def add_curvature(self, matrix: Tensor) -> None:
        """That of a further term in the weights of the tensor's network."""
        self._blocks[0][: self._shared, : self._shared] += matrix

    def transposed_times(self, residuals: Sequence[Sequence[Tensor]]) -> Tensor:
        """``J' residuals``"""
        total = torch.zeros_like(self._weights)
        for chunk, kept, seeds in zip(self._chunks, self._kept, residuals):
            if kept is None:
                chunk.add_gradient([seed.clone() for seed in seeds], total)
                continue
            for rows, seed in zip(kept, torch.cat(list(seeds))):
                for span, part in rows.split(rows.jacobian @ seed):
                    total[span.start : span.stop].add_(part)
        return total

    def factorise(self, shift: float) -> Callable[[Tensor], Tensor] | None:
        """A solver for ``J' J + shift I``, or None if rounding has made that indefinite.

        States are coupled only through the tensor, so each is eliminated on its own and the cost
        grows linearly with the number of excitations.
        """
        shared = self._shared
        blocks = self._blocks
        states = []
        schur = blocks[0].new_zeros(shared, shared)
        for block in blocks:
            if (lower := cholesky(block[shared:, shared:], shift)) is None:
                return None
            coupling = forward(lower, block[shared:, :shared])
            schur += block[:shared, :shared] - coupling.T @ coupling
            states.append((lower, coupling))
        if (root := cholesky(schur, shift)) is None:
            return None

        def solve(rhs: Tensor) -> Tensor:
            head, *tails = rhs[:, None].split([shared, *(len(lower) for lower, _ in states)])
            tails = [forward(lower, tail) for (lower, _), tail in zip(states, tails)]
            for (_, coupling), tail in zip(states, tails):
                head = head - coupling.T @ tail
            head = back(root, forward(root, head))
            tails = [back(lower, tail - c @ head) for (lower, c), tail in zip(states, tails)]
            return torch.cat([head, *tails])[:, 0]

        return solve
