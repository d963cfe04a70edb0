"""Rows of a loss's Jacobian.

A residual component involves the tensor network, one state network, and of their last layers
only the outputs it uses. Its rows are written over those weights alone.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from ..losses.objective import Chunk


@dataclass(frozen=True)
class Rows:
    """One component's Jacobian, transposed: ``(weights in ranges, points)``."""

    ranges: list[range]
    """Each is the hidden layers of one network, or one of its outputs."""
    jacobian: Tensor

    def split(self, values: Tensor) -> Iterator[tuple[range, Tensor]]:
        """Each range with its part of ``values``, whose first axis is the Jacobian's."""
        return zip(self.ranges, values.split([len(span) for span in self.ranges]))


def rows_of(chunk: Chunk) -> Iterator[Rows]:
    for residual in chunk.residuals:
        for component in range(len(residual)):
            yield _rows(chunk, residual, component)


def _outputs_in_use(adjoint: Tensor) -> list[int]:
    """On a device all count as used, since the host would have to wait to learn which are."""
    if not adjoint.is_cpu:
        return list(range(len(adjoint)))
    return adjoint.flatten(1).any(dim=1).nonzero()[:, 0].tolist()


def _rows(chunk: Chunk, residual: Tensor, component: int) -> Rows:
    seed = torch.zeros_like(residual)
    seed[component] = 1
    parts = []
    ranges = []
    for use, adjoint in chunk.adjoints([residual], [seed]):
        if outputs := _outputs_in_use(adjoint):
            spans = use.network.weight_ranges(outputs)
            parts.append((use, adjoint, outputs, sum(map(len, spans))))
            ranges += [range(use.offset + span.start, use.offset + span.stop) for span in spans]
    sizes = [size for *_, size in parts]
    jacobian = residual.new_empty(sum(sizes), residual.shape[1])
    for (use, adjoint, outputs, _), block in zip(parts, jacobian.split(sizes)):
        use.network.write_jacobian(use.trace, adjoint, outputs, block)
    return Rows(ranges, jacobian)
