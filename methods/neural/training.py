"""Training the two networks of a loss, with either optimiser."""

from collections.abc import Callable
from dataclasses import replace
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
from .plan import Plan
from .terms import Term, edge_prior

STAGE_STEPS = 10
ROUGH_STEPS = 20
"""These only find the outline, for which half the points are enough."""
STEPS_BEFORE_EDGES = 40
"""The edge prior resists a feature that is just emerging, so all must have had time to."""
JUMP_MISFIT = 2e-2
"""Features that leave a greater misfit overcome the prior, which may then start at once."""
FIRST_DAMPING = 1e-2
STALLED = 0.97
EVEN = 0.5
"""A tensor whose slopes are spread less evenly than this is taken to have edges."""
DECAY_PER_MISFIT = 1e-5
LEAST_EDGE_WEIGHT = 1e-5
ADAM_CHUNK = 10_000


class Loss(Protocol):
    @property
    def outputs_per_excitation(self) -> int: ...

    def terms(self, group: slice) -> list[Term]: ...


def build(
    loss: Loss, prepared: Prepared, plan: Plan, rng: np.random.Generator
) -> tuple[Networks, list[Term], Array]:
    """The networks, the terms of the loss, and the first weights."""
    data = prepared.data
    start = pack(prepared.conductivity * np.eye(data.dim))
    networks = [Network(data.domain, plan.tensor_layers, len(start))]
    weights, terms = [networks[0].initial_weights(rng, start, plan.spread)], []
    groups = -(-data.excitations // plan.group_size)
    for group in np.array_split(np.arange(data.excitations), groups):
        terms += [
            replace(t, state=len(networks)) for t in loss.terms(slice(group[0], group[-1] + 1))
        ]
        state = Network(data.domain, plan.state_layers, len(group) * loss.outputs_per_excitation)
        networks.append(state)
        weights.append(state.initial_weights(rng, np.zeros(state.outputs), plan.spread))
    return networks, terms, np.concatenate(weights)


def train(
    loss: Loss,
    prepared: Prepared,
    plan: Plan,
    options: NetworkOptions,
    context: Context,
) -> Reconstruction:
    rng = np.random.default_rng([context.seed, 1])
    networks, terms, start = build(loss, prepared, plan, rng)
    weights = _on_device(start, options)
    terms = [term.to(weights) for term in terms]
    bounds = prepared.bounds(options)

    def field(weights: Tensor) -> TensorField:
        def evaluate(points: Array) -> Array:
            own, at = weights[: networks[0].size].double(), torch.tensor(points.T)
            entries = [networks[0].plain(own, part.to(own)) for part in at.split(8192, dim=1)]
            return clip_eigenvalues(unpack(torch.cat(entries, dim=1).T.cpu().numpy()), *bounds)

        return prepared.units.restore(evaluate)

    def report(iteration: int, value: float, weights: Tensor) -> None:
        context.report(iteration, value, field(weights))

    if options.optimizer == "adam":
        objective = Objective(networks, terms, ADAM_CHUNK)
        weights, reason = adam.minimise(objective, weights, options, context, report)
    else:
        if options.edge_prior:
            terms.append(edge_prior(prepared.data, prepared.conductivity).to(weights))
        weights, reason = _in_stages(Pool(networks, terms, rng), weights, plan, report)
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
        raise InputError(f"torch cannot use the device '{options.device}': {cause}") from None


def _in_stages(
    pool: Pool, weights: Tensor, plan: Plan, report: Callable[[int, float, Tensor], None]
) -> tuple[Tensor, str]:
    """Levenberg-Marquardt on fresh points every few steps.

    Both penalties follow the misfit down, so they steer the start but spare an exact fit.
    """
    damping, surveys, has_edges = FIRST_DAMPING, [], False
    first = 0
    while first < (steps := plan.steps_with_edges if has_edges else plan.steps):
        surveys.append(pool.survey(weights))
        misfit = surveys[-1].misfit
        if misfit < plan.tolerance:
            return weights, "converged: the misfit is below the tolerance"
        decay = plan.weight_decay + DECAY_PER_MISFIT * min(misfit, 1e-3)
        ready = first >= STEPS_BEFORE_EDGES or (first > 0 and misfit > JUMP_MISFIT)
        if ready and pool.has_prior and not has_edges:
            has_edges = pool.evenness(weights) < EVEN
            surveys = surveys[-1:] if has_edges else surveys  # the prior raises the misfit
        edges = _edge_weight(misfit) if has_edges else 0.0
        earlier = [survey.misfit for survey in surveys[: -3 if has_edges else -2]]
        if earlier and misfit > STALLED * min(earlier):
            return weights, "converged: the misfit has stopped falling"
        share = 0.5 if first < ROUGH_STEPS < steps else 1.0
        counts = {kind: round(share * points) for kind, points in plan.points.items()}
        if edges <= LEAST_EDGE_WEIGHT:
            counts["prior"] = 0
        objective = pool.draw(surveys[-1], counts, edges)
        for iteration in range(first, min(first + STAGE_STEPS, steps)):
            state = levenberg_marquardt.step(objective, weights, damping, decay)
            if state.weights is weights:
                return weights, "converged: no step lowers the loss"
            weights, damping = state.weights, state.damping
            report(iteration + 1, state.loss, weights)
        first += STAGE_STEPS
    return weights, f"took its {steps} steps"


def _edge_weight(misfit: float) -> float:
    """Strong against the small misfit of gentle edges, gentler against that of true jumps."""
    return min(5 * misfit, 6e-4 + 0.3 * misfit, 5e-3)
