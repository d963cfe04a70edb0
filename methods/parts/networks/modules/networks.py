"""The networks of one loss, with all their weights as one vector."""

from collections.abc import Sequence
from itertools import accumulate

import torch
from torch import Tensor

from .network import Network


class Networks(tuple[Network, ...]):
    """One for the tensor, then one for the state of each group of excitations."""

    def __init__(self, members: Sequence[Network]) -> None:
        self.offsets = list(accumulate((network.size for network in members), initial=0))
        """Where each network's weights start."""
        self.size = self.offsets[-1]
        self.parameters = [parameter for network in members for parameter in network.parameters]

    @property
    def weights(self) -> Tensor:
        """A copy of the present weights."""
        return torch.cat([parameter.detach().ravel() for parameter in self.parameters])

    def part(self, index: int, weights: Tensor) -> Tensor:
        return weights[self.offsets[index] : self.offsets[index + 1]]

    def shaped(self, weights: Tensor) -> list[Tensor]:
        """Views of a flat vector, in the shapes of the parameters."""
        return [
            view for i, network in enumerate(self) for view in network.shaped(self.part(i, weights))
        ]

    @torch.no_grad()
    def assign(self, weights: Tensor) -> None:
        for parameter, values in zip(self.parameters, self.shaped(weights)):
            parameter.copy_(values)
