"""The state of Adam as arrays, from which an interrupted run ends in the very same way."""

from collections.abc import Sequence

import numpy as np
import torch
from torch.optim import Optimizer

from .....problems.tensors import Array
from ..modules.networks import Networks

CHECKPOINT_EVERY = 500
"""Steps. Fewer would lose less to an interruption, and spend more time on writing."""


def checkpoint(networks: Networks, adam: Optimizer, losses: Sequence[float]) -> dict[str, Array]:
    arrays = {"weights": networks.weights.cpu().numpy(), "losses": np.array(losses)}
    for number, state in adam.state_dict()["state"].items():
        for name, values in state.items():
            arrays[f"adam.{number}.{name}"] = np.array(values.cpu().numpy())
    return arrays


def resume(saved: dict[str, Array], networks: Networks, adam: Optimizer) -> list[float]:
    """Restore the weights and the moments, and return the loss in each step so far."""
    networks.assign(torch.tensor(saved["weights"]))
    state: dict[int, dict[str, torch.Tensor]] = {}
    for key, values in saved.items():
        if key.startswith("adam."):
            _, number, name = key.split(".")
            state.setdefault(int(number), {})[name] = torch.tensor(values)
    adam.load_state_dict({**adam.state_dict(), "state": state})
    return saved["losses"].tolist()
