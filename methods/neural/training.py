"""Training the two networks of a loss, with either optimiser."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np
import torch
from torch import Tensor

from ...problems.errors import InputError
from ...problems.tensors import Array, TensorField, clip_eigenvalues, pack, unpack
from ..interface import Context, Reconstruction
from ..options import NetworkOptions
from ..preparation import Prepared
from . import adam, levenberg_marquardt
from .collocation import Pool
from .network import Network
from .objective import Networks, Objective
from .terms import Term

STAGE_STEPS = 10
SPREAD = 1.0
ADAM_CHUNK = 2500


class Loss(Protocol):
    def terms(self, group: slice) -> list[Term]: ...


@dataclass(frozen=True)
class Plan:
    """The sizes that options left to the data."""

    tensor_layers: tuple[int, ...]
    state_layers: tuple[int, ...]
    steps: int
    collocation: int
    weight_decay: float


def initial_networks(
    prepared: Prepared, plan: Plan, state_outputs: int, rng: np.random.Generator
) -> tuple[Networks, Array]:
    domain = prepared.data.domain
    start = pack(prepared.conductivity * np.eye(domain.dim))
    tensor = Network(domain, plan.tensor_layers, len(start))
    state = Network(domain, plan.state_layers, state_outputs)
    weights = [
        tensor.initial_weights(rng, start, SPREAD),
        state.initial_weights(rng, np.zeros(state_outputs), SPREAD),
    ]
    return (tensor, state), np.concatenate(weights)


def train(
    loss: Loss,
    state_outputs: int,
    prepared: Prepared,
    plan: Plan,
    options: NetworkOptions,
    context: Context,
) -> Reconstruction:
    rng = np.random.default_rng([context.seed, 1])
    networks, start = initial_networks(prepared, plan, state_outputs, rng)
    weights = _on_device(start, options)
    bounds = prepared.conductivity * np.array([options.lower_bound, options.upper_bound])

    def field(weights: Tensor) -> TensorField:
        def evaluate(points: Array) -> Array:
            own, at = weights[: networks[0].size].double(), torch.tensor(points.T)
            entries = [networks[0].plain(own, part.to(own)) for part in at.split(8192, dim=1)]
            return clip_eigenvalues(unpack(torch.cat(entries, dim=1).T.cpu().numpy()), *bounds)

        return prepared.units.restore(evaluate)

    def report(iteration: int, value: float, weights: Tensor) -> None:
        context.report(iteration, value, field(weights))

    if options.optimizer == "adam":
        terms = [term.to(weights) for term in loss.terms(slice(None))]
        objective = Objective(networks, terms, ADAM_CHUNK)
        weights, reason = adam.minimise(objective, weights, options, context, report)
    else:
        # A point serves a few excitations only, so that many excitations cost no more than few.
        data = prepared.data
        edges = np.linspace(0, data.excitations, -(-data.excitations // data.dim) + 1).astype(int)
        terms = [t.to(weights) for a, b in zip(edges[:-1], edges[1:]) for t in loss.terms(slice(a, b))]
        weights, reason = _in_stages(Pool(networks, terms, rng), weights, plan, data.dim, report)
    return Reconstruction(field(weights), reason, details={**prepared.details, "weights": len(start)})


def _on_device(weights: Array, options: NetworkOptions) -> Tensor:
    """Adam runs in single precision, as in the paper; normal equations need double."""
    dtype = torch.float32 if options.optimizer == "adam" else torch.float64
    try:
        return torch.tensor(weights, dtype=dtype, device=options.device)
    except (RuntimeError, AssertionError, TypeError, ImportError) as error:
        cause = str(error).splitlines()[0]
        raise InputError(f"torch cannot use the device '{options.device}': {cause}") from None


def _in_stages(
    pool: Pool, weights: Tensor, plan: Plan, dim: int, report: Callable[[int, float, Tensor], None]
) -> tuple[Tensor, str]:
    """Levenberg-Marquardt on fresh points every few steps."""
    damping = 1e-1
    for first in range(0, plan.steps, STAGE_STEPS):
        losses = pool.pointwise_loss(weights)
        objective = pool.draw(losses, plan.collocation, plan.collocation * (dim - 1) // 4)
        for iteration in range(first, min(first + STAGE_STEPS, plan.steps)):
            state = levenberg_marquardt.step(objective, weights, damping, plan.weight_decay)
            if state.weights is weights:
                return weights, "converged: no step lowers the loss"
            weights, damping = state.weights, state.damping
            report(iteration + 1, state.loss, weights)
    return weights, f"took its {plan.steps} steps"
