"""The paper's optimiser: full-batch Adam with a learning rate that falls in stages."""

import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from ....interface import Context
from ..objective import Objective
from ..options import NetworkOptions

CHECKPOINT_EVERY = 500
SETTLED = 0.75
"""The loss has settled if the second half of the epochs leaves more than this share of it."""
_MOMENTS = ("step", "exp_avg", "exp_avg_sq")


def minimise(
    objective: Objective,
    weights: Tensor,
    options: NetworkOptions,
    context: Context,
    report: Callable[[int, float, Tensor], None],
) -> tuple[Tensor, bool]:
    """The final weights, and whether the loss settled. A resumed run ends in the very same way."""
    weights = weights.clone()
    adam = torch.optim.Adam([weights])
    first = 0
    loss = halfway = math.inf
    if (saved := context.load_checkpoint()) is not None:
        weights.copy_(torch.tensor(saved["weights"]))
        moments = {name: torch.tensor(saved[name]) for name in _MOMENTS}
        adam.load_state_dict({**adam.state_dict(), "state": {0: moments}})
        first = int(saved["step"])
        loss, halfway = saved.get("losses", (loss, halfway))
    for epoch in range(first, options.epochs):
        loss, weights.grad = objective.loss_and_gradient(weights)
        if not math.isfinite(loss):
            raise FloatingPointError(f"Adam diverged at epoch {epoch}: lower learning_rate")
        if epoch == options.epochs // 2:
            halfway = loss
        report(epoch, loss, weights)
        stage = epoch // options.decay_every
        adam.param_groups[0]["lr"] = options.learning_rate * options.decay_rate**stage
        adam.step()
        if (epoch + 1) % CHECKPOINT_EVERY == 0:
            state = {"weights": weights, **{name: adam.state[weights][name] for name in _MOMENTS}}
            arrays = {name: np.array(v.cpu().numpy()) for name, v in state.items()}
            context.save_checkpoint(arrays | {"losses": np.array([loss, halfway])})
    return weights, bool(SETTLED * halfway < loss < halfway)
