"""Training the two networks of a loss, with either optimiser."""

from collections.abc import Callable
from dataclasses import replace
from typing import Protocol

import numpy as np
import torch
from torch import Tensor

from ....problems.support.errors import InstallationError
from ....problems.tensors import Array, TensorField, clip_eigenvalues, pack, unpack
from ...interface import Context, Reconstruction
from ..smoothing.preparation import Prepared
from .hyperparameters import Hyperparameters, Sizes, choose_hyperparameters
from .network import Network
from .objective import Networks, Objective
from .optimisers import adam, levenberg_marquardt
from .optimisers.collocation import Pool
from .optimisers.schedule import STAGE_STEPS, Schedule
from .options import NetworkOptions
from .potentials import Potentials
from .terms import Output, TensorForm, Term, edge_prior

FIRST_DAMPING = 1e-2
ADAM_CHUNK = 10_000


class Loss(Protocol):
    @property
    def potentials(self) -> Potentials: ...

    def constant_state(self, group: slice) -> Array:
        """The constant outputs of the state network that best suit the typical conductivity."""
        ...

    def terms(self, group: slice) -> list[Term]: ...


def build(
    loss: Loss, prepared: Prepared, chosen: Hyperparameters, rng: np.random.Generator
) -> tuple[Networks, list[Term], Array]:
    """The networks, the terms of the loss, and the first weights."""
    data = prepared.data
    start = pack(prepared.start)
    networks = [Network(data.domain, chosen.tensor_layers, len(start))]
    weights, terms = [networks[0].initial_weights(rng, start, chosen.tensor_spread)], []
    groups = -(-data.excitations // chosen.group_size)
    for members in np.array_split(np.arange(data.excitations), groups):
        group = slice(members[0], members[-1] + 1)
        terms += [replace(term, state=len(networks)) for term in loss.terms(group)]
        constant = loss.constant_state(group)
        networks.append(Network(data.domain, chosen.state_layers, len(constant)))
        bias = constant if chosen.matched_start else np.zeros_like(constant)
        weights.append(networks[-1].initial_weights(rng, bias, chosen.state_spread))
    return networks, terms, np.concatenate(weights)


def train(loss: Loss, sizes: Sizes, options: NetworkOptions, context: Context) -> Reconstruction:
    prepared, rng = loss.potentials.prepared, np.random.default_rng([context.seed, 1])
    chosen = choose_hyperparameters(prepared, options, sizes)
    networks, terms, start = build(loss, prepared, chosen, rng)
    weights = _on_device(start, options)
    if options.optimizer == "lm" and options.edge_prior:
        terms.append(edge_prior(prepared.data, loss.potentials.observed, prepared.conductivity))
    data = prepared.data
    form = TensorForm(data.dim, data.structure, exponential=prepared.trains_potential)
    form = form if form.exponential or data.structure != "full" else None
    terms = [replace(term, form=form).to(weights) for term in terms]
    bounds = prepared.bounds(options)

    def field(weights: Tensor) -> TensorField:
        def evaluate(points: Array) -> Array:
            own, at = weights[: networks[0].size].cpu().double(), torch.tensor(points.T)
            entries = [networks[0].plain(own, part.to(own)) for part in at.split(8192, dim=1)]
            tensor = Output(torch.cat(entries, dim=1))
            return clip_eigenvalues(
                unpack((form(tensor) if form else tensor).value.T.numpy()), *bounds
            )

        return prepared.units.restore(evaluate)

    def report(iteration: int, value: float, weights: Tensor) -> None:
        context.report(iteration, value, field(weights))

    if options.optimizer == "adam":
        objective = Objective(networks, terms, ADAM_CHUNK)
        weights, reason = adam.minimise(objective, weights, options, context, report)
    else:
        weights, reason = _in_stages(Pool(networks, terms, rng), weights, chosen, report)
    return Reconstruction(
        field(weights), reason, details={**prepared.details, "weights": len(start)}
    )


def _on_device(weights: Array, options: NetworkOptions) -> Tensor:
    """Adam runs in single precision, as in the paper; normal equations need double."""
    dtype = torch.float32 if options.optimizer == "adam" else torch.float64
    try:
        return torch.tensor(weights, dtype=dtype, device=options.device)
    except (RuntimeError, AssertionError, TypeError, ImportError) as error:
        cause = str(error).splitlines()[0]
        raise InstallationError(
            f"torch cannot use the device '{options.device}': {cause}"
        ) from None


def _in_stages(
    pool: Pool,
    weights: Tensor,
    chosen: Hyperparameters,
    report: Callable[[int, float, Tensor], None],
) -> tuple[Tensor, str]:
    """Levenberg-Marquardt on fresh points every few steps."""
    schedule, damping, first = Schedule(chosen), FIRST_DAMPING, 0
    while first < schedule.steps:
        pool_loss = pool.pool_loss(weights)
        schedule.begin_stage(first, pool_loss.misfit, pool.participation_ratio(weights))
        if schedule.stop_reason:
            return weights, schedule.stop_reason
        objective = pool.draw(pool_loss, schedule.points(first), schedule.edge_weight)
        for iteration in range(first, min(first + STAGE_STEPS, schedule.steps)):
            state = levenberg_marquardt.step(objective, weights, damping, schedule.weight_decay)
            if state.weights is weights:
                return weights, "converged: no step lowers the loss"
            weights, damping = state.weights, state.damping
            report(iteration + 1, state.loss, weights)
        first += STAGE_STEPS
    return weights, f"took its {schedule.steps} steps"
