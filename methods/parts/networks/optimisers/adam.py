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
_MOMENTS = ("step", "exp_avg", "exp_avg_sq")


def minimise(
    objective: Objective,
    weights: Tensor,
    options: NetworkOptions,
    context: Context,
    report: Callable[[int, float, Tensor], None],
) -> tuple[Tensor, str]:
    """The final weights and the reason to stop. A resumed run ends on the very same weights."""
    weights = weights.clone()
    adam = torch.optim.Adam([weights])
    first = 0
    if (saved := context.load_checkpoint()) is not None:
        weights.copy_(torch.tensor(saved["weights"]))
        moments = {name: torch.tensor(saved[name]) for name in _MOMENTS}
        adam.load_state_dict({**adam.state_dict(), "state": {0: moments}})
        first = int(saved["step"])
    for epoch in range(first, options.epochs):
        loss, weights.grad = objective.loss_and_gradient(weights)
        if not math.isfinite(loss):
            raise FloatingPointError(f"Adam diverged at epoch {epoch}: lower learning_rate")
        report(epoch, loss, weights)
        stage = epoch // options.decay_every
        adam.param_groups[0]["lr"] = options.learning_rate * options.decay_rate**stage
        adam.step()
        if (epoch + 1) % CHECKPOINT_EVERY == 0:
            state = {"weights": weights, **{name: adam.state[weights][name] for name in _MOMENTS}}
            context.save_checkpoint({name: np.array(v.cpu().numpy()) for name, v in state.items()})
    return weights, f"ran its {options.epochs} epochs"
