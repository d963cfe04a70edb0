"""SOAP on small batches, for networks too wide for Levenberg-Marquardt.

It is Adam in the eigenbasis of Shampoo's preconditioner (Vyas and others, arXiv 2409.11321).
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from ..objective import Networks
from .collocation import Pool

RATE, MOMENTUM, MEMORY = 2e-2, 0.9, 0.95
WARM_UP = 50
STAGE_STEPS = 250
"""After so many steps the pool's residuals are found anew, and the batches follow them."""


def _matrices(networks: Networks, weights: Tensor) -> list[Tensor]:
    parts = weights.split([network.size for network in networks])
    return [matrix for network, part in zip(networks, parts) for matrix in network.matrices(part)]


def minimise(
    pool: Pool,
    weights: Tensor,
    steps: int,
    points: dict[str, int],
    report: Callable[[int, float, Tensor], None],
) -> Tensor:
    from pytorch_optimizer import SOAP  # slow to import, and simple fields never need it

    weights, gradient = weights.clone(), torch.zeros_like(weights)
    matrices = _matrices(pool.networks, weights)
    for matrix, slope in zip(matrices, _matrices(pool.networks, gradient)):
        matrix.grad = slope
    soap = SOAP(matrices, RATE, (MOMENTUM, MEMORY), weight_decay=0.0, eps=1e-12)
    for first in range(0, steps, STAGE_STEPS):
        pool_loss = pool.pool_loss(weights)
        if not math.isfinite(pool_loss.misfit):
            break
        report(first, pool_loss.misfit, weights)
        batches = pool.batches(pool_loss, points, prior_weight=0.0)
        for step, batch in zip(range(first, min(first + STAGE_STEPS, steps)), batches):
            gradient.copy_(batch.loss_and_gradient(weights)[1])
            soap.param_groups[0]["lr"] = RATE * min((step + 1) / WARM_UP, 1 - step / steps)
            soap.step()
    return weights
