"""The Gauss-Newton equations of networks with more weights than the loss has residuals.

Woodbury's identity turns them into a system in ``J J'``, whose size is the number of residuals.
"""

from collections import defaultdict
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from .. import kernels
from ..losses.objective import Objective, flattened
from .jacobian import rows_of


class DualLinearisation:
    """As `Linearisation`, at a cost that grows only linearly with the number of weights."""

    def __init__(self, objective: Objective, weights: Tensor) -> None:
        chunks = list(objective.chunks(weights, for_gradient=False))
        self.residuals = [[part.detach() for part in chunk.residuals] for chunk in chunks]
        self._weights = weights
        found = defaultdict(list)
        count = 0
        for rows in (rows for chunk in chunks for rows in rows_of(chunk)):
            place = slice(count, count := count + rows.jacobian.shape[1])
            for span, part in rows.split(rows.jacobian):
                found[span].append((place, part))
        # Each range of weights, the residuals that depend on it, and that block of J'.
        self._blocks: list[tuple[slice, Tensor, Tensor]] = []
        self._gram = weights.new_zeros(count, count)
        numbers = torch.arange(count, device=weights.device)
        for span in list(found):
            places, parts = zip(*found.pop(span))
            block = torch.cat(parts, dim=1)
            kernels.add_gram(block.T, places, self._gram)
            weight_numbers = torch.cat([numbers[place] for place in places])
            self._blocks.append((slice(span.start, span.stop), weight_numbers, block))

    def _transposed_times(self, values: Tensor) -> Tensor:
        total = torch.zeros_like(self._weights)
        for span, numbers, block in self._blocks:
            total[span] += block @ values[numbers]
        return total

    def transposed_times(self, residuals: Sequence[Sequence[Tensor]]) -> Tensor:
        return self._transposed_times(flattened(residuals))

    def factorise(self, shift: float) -> Callable[[Tensor], Tensor] | None:
        if (lower := kernels.cholesky(self._gram, shift)) is None:
            return None

        def solve(rhs: Tensor) -> Tensor:
            image = rhs.new_zeros(len(lower))
            for span, numbers, block in self._blocks:
                image[numbers] += rhs[span] @ block
            dual = kernels.back(lower, kernels.forward(lower, image[:, None]))
            return (rhs - self._transposed_times(dual[:, 0])) / shift

        return solve
