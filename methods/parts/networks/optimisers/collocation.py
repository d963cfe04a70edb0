"""Choosing a few of the sample points: evenly spread, and denser where the residual is large."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from .....problems.tensors import Array
from ..losses.blocks import Block
from ..losses.objective import Objective
from ..losses.outputs import TensorForm
from ..modules.networks import Networks

UNIFORM_SHARE = 0.5
"""This share of the points is spread evenly. The rest follows the residual."""
POOL_POINTS = 10_000
"""A block keeps at most this many points. Presmoothing has already drawn on all of them."""


@dataclass(frozen=True)
class PoolLoss:
    """The loss over the whole pool."""

    losses: Array
    """The loss at each point."""
    misfit: float
    """The sum of the losses, without the prior."""


class Pool:
    """All points of a loss, from which each stage of training draws its own."""

    def __init__(
        self,
        networks: Networks,
        form: TensorForm,
        blocks: Sequence[Block],
        rng: np.random.Generator,
        is_adaptive: bool = True,
    ) -> None:
        self.networks = networks
        self._form = form
        self._rng = rng
        self._uniform_share = UNIFORM_SHARE if is_adaptive else 1.0
        # In a k-d tree's order, every n-th point makes a well-spread sample.
        ordered = [b.take(KDTree(b.columns["points"].cpu().T, 1).indices.copy()) for b in blocks]
        self._blocks = [self._thinned(b, np.full(len(b), POOL_POINTS / len(b))) for b in ordered]
        self._kinds = np.repeat([b.kind for b in self._blocks], [len(b) for b in self._blocks])
        self._whole = Objective(networks, form, self._blocks, chunk_points=2048)

    def pool_loss(self) -> PoolLoss:
        losses = self._whole.pointwise_loss(self.networks.weights).cpu().numpy()
        prior = self._kinds == "prior"
        return PoolLoss(losses, float(losses[~prior].sum()))

    def participation_ratio(self) -> float:
        """``mean(s)^2 / mean(s^2)`` of the tensor's slope ``s``, at the points of the prior.

        This is the share of the domain over which the tensor varies: near 0 if it has only edges,
        and 1 if the slope is constant or there is no prior.
        """
        network = self.networks[0]
        points = next((b.columns["points"] for b in self._blocks if b.kind == "prior"), None)
        if points is None:
            return 1.0
        weights = self.networks.part(0, self.networks.weights)
        jet = network.forward(weights, network.inputs(points, 1)).output
        slopes = jet[:, 1:].square().sum(dim=(0, 1)).sqrt()
        return float(slopes.mean() ** 2 / slopes.square().mean())

    def batches(
        self,
        pool_loss: PoolLoss,
        counts: Mapping[str, int],
        prior_weight: float,
        joins_blocks: bool,
    ) -> Iterator[Objective]:
        """Unbiased estimates of the loss, each on about ``counts[kind]`` points of each kind."""
        expected = np.zeros(len(pool_loss.losses))
        for kind, count in counts.items():
            rows = self._kinds == kind
            if rows.any():
                weight = np.sqrt(pool_loss.losses[rows].astype(float)) + 1e-300
                even = self._uniform_share
                share = even / rows.sum() + (1 - even) * weight / weight.sum()
                expected[rows] = count * share if count < rows.sum() else 2.0
        parts = np.split(expected, np.cumsum([len(block) for block in self._blocks])[:-1])
        while True:
            drawn = [
                self._thinned(block, part, prior_weight if block.kind == "prior" else 1.0)
                for block, part in zip(self._blocks, parts)
                if part.any()
            ]
            kept = [block for block in drawn if len(block)]
            yield Objective(self.networks, self._form, kept, joins_blocks=joins_blocks)

    def _thinned(self, block: Block, chance: Array, weight: float = 1.0) -> Block:
        """Systematic sampling; each point kept stands for those passed over."""
        chance = np.minimum(chance, 1.0)
        passed = np.floor(self._rng.random() + np.concatenate([[0], np.cumsum(chance)]))
        rows = np.flatnonzero(np.diff(passed))
        return block.take(rows, weight / chance[rows])
