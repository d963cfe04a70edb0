"""Training the two networks of a loss, with the optimiser that suits their size."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from typing import Protocol

import numpy as np
import torch
from torch import Tensor

from ....problems.support.errors import InstallationError
from ....problems.tensors import Array, TensorField, clip_eigenvalues, free_entries, pack, unpack
from ...interface import UNCONVERGED, Context, Reconstruction
from ..aids import aids_in_effect
from ..smoothing.preparation import Prepared
from .hyperparameters import Hyperparameters, Sizes, choose_hyperparameters, wide_hyperparameters
from .network import Network
from .objective import Networks, Objective
from .optimisers import adam, levenberg_marquardt, soap
from .optimisers.collocation import Pool
from .optimisers.schedule import STAGE_STEPS, Schedule
from .options import NetworkOptions
from .potentials import Potentials
from .terms import Output, TensorForm, Term, edge_prior

FIRST_DAMPING = 1e-2
ADAM_CHUNK = 10_000
TRIAL_STEPS = range(30, 61)
"""Within these steps, small networks that stall above the noise give way to wide ones."""
SLOW_STAGE = 1.6
"""They stall once a stage lowers the misfit by less than this factor."""
NOISE_MARGIN, SMALL_MISFIT = 1.6, 5e-5
"""A misfit counts if, for each excitation, it exceeds this times the noise and this in itself."""
WIDE_MARGIN = 0.7
"""Wide networks fit some of the noise, so they must leave less than this share of the misfit."""


class Loss(Protocol):
    @property
    def potentials(self) -> Potentials: ...

    @property
    def aids(self) -> dict[str, bool]:
        """Whether each change to the paper's loss is in effect."""
        ...

    def constant_state(self, group: slice) -> Array:
        """The constant outputs of the state network that best suit the typical conductivity."""
        ...

    def terms(self, group: slice) -> list[Term]: ...


def build(
    loss: Loss,
    prepared: Prepared,
    chosen: Hyperparameters,
    rng: np.random.Generator,
) -> tuple[Networks, list[Term], Array]:
    """The networks, the terms of the loss, and the first weights."""
    data = prepared.data
    start, waves = pack(prepared.start), chosen.waves
    networks = [Network(data.domain, chosen.tensor_layers, len(start), waves)]
    weights, terms = [networks[0].initial_weights(rng, start, chosen.tensor_spread)], []
    groups = -(-data.excitations // chosen.group_size)
    for members in np.array_split(np.arange(data.excitations), groups):
        group = slice(members[0], members[-1] + 1)
        terms += [replace(term, state=len(networks)) for term in loss.terms(group)]
        constant = loss.constant_state(group)
        networks.append(Network(data.domain, chosen.state_layers, len(constant), waves))
        bias = constant if chosen.matched_start else np.zeros_like(constant)
        weights.append(networks[-1].initial_weights(rng, bias, chosen.state_spread))
    return networks, terms, np.concatenate(weights)


class _Trainee:
    """A set of networks with their loss, and their present weights."""

    def __init__(
        self, loss: Loss, chosen: Hyperparameters, options: NetworkOptions, context: Context
    ) -> None:
        prepared, is_wide = loss.potentials.prepared, chosen.waves is not None
        self._rng, data = np.random.default_rng([context.seed, 1]), prepared.data
        self.networks, terms, start = build(loss, prepared, chosen, self._rng)
        # Normal equations need double precision.
        is_lm = options.optimizer == "lm" and not is_wide
        self.weights = _on_device(start, options, torch.float64 if is_lm else torch.float32)
        if is_lm and options.edge_prior:
            terms.append(edge_prior(data, loss.potentials.observed, prepared.conductivity))
        exponential = prepared.trains_potential or (is_wide and options.rescale)
        form = TensorForm(data.dim, data.structure, exponential)
        self._form = form if exponential or data.structure != "full" else None
        self.terms = [replace(term, form=self._form).to(self.weights) for term in terms]
        self._prepared, self._bounds, self._context = prepared, prepared.bounds(options), context
        self._is_adaptive = options.adaptive_sampling
        self.earlier_steps = 0
        self.aids = prepared.aids + aids_in_effect(
            **loss.aids,
            adaptive_sampling=options.adaptive_sampling and options.optimizer == "lm",
            weight_decay=is_lm and chosen.decays_with_misfit,
            wide_networks=is_wide,
        )

    @cached_property
    def pool(self) -> Pool:
        return Pool(self.networks, self.terms, self._rng, self._is_adaptive)

    def field(self, weights: Tensor) -> TensorField:
        network, form = self.networks[0], self._form

        def evaluate(points: Array) -> Array:
            own, at = weights[: network.size].cpu().double(), torch.tensor(points.T)
            entries = [network.plain(own, part.to(own)) for part in at.split(8192, dim=1)]
            tensor = Output(torch.cat(entries, dim=1))
            return clip_eigenvalues(
                unpack((form(tensor) if form else tensor).value.T.numpy()), *self._bounds
            )

        return self._prepared.units.restore(evaluate)

    def report(self, iteration: int, value: float, weights: Tensor) -> None:
        self._context.aids = self.aids
        self._context.report(self.earlier_steps + iteration, value, self.field(weights))

    def stages(self, schedule: Schedule) -> Iterator[int]:
        """Levenberg-Marquardt on fresh points every few steps. Yields before each stage."""
        pool, damping, first = self.pool, FIRST_DAMPING, 0
        while first < schedule.steps:
            pool_loss = pool.pool_loss(self.weights)
            schedule.begin_stage(first, pool_loss.misfit, pool.participation_ratio(self.weights))
            yield first
            if schedule.stop_reason:
                return
            if schedule.has_edges and "edge-prior" not in self.aids:
                self.aids += ("edge-prior",)
            objective = next(pool.batches(pool_loss, schedule.points(first), schedule.edge_weight))
            for iteration in range(first, min(first + STAGE_STEPS, schedule.steps)):
                state = levenberg_marquardt.step(
                    objective, self.weights, damping, schedule.weight_decay
                )
                if state.weights is self.weights:
                    schedule.is_stuck = True
                    return
                self.weights, damping = state.weights, state.damping
                self.report(iteration + 1, state.loss, self.weights)
            first += STAGE_STEPS


def train(loss: Loss, sizes: Sizes, options: NetworkOptions, context: Context) -> Reconstruction:
    prepared = loss.potentials.prepared
    chosen = choose_hyperparameters(prepared, options, sizes)
    small, schedule = _Trainee(loss, chosen, options, context), Schedule(chosen)

    def result(trainee: _Trainee, reason: str, converged: bool) -> Reconstruction:
        field = reported = trainee.field(trainee.weights)
        details = prepared.details | {"weights": len(trainee.weights)}
        if options.shrink_to_homogeneous:
            reported, details["trusted_share"] = loss.potentials.shrink_to_homogeneous(field)
        aids = trainee.aids + aids_in_effect(shrinkage=reported is not field)
        reason = reason if converged else f"{reason} {UNCONVERGED}"
        return Reconstruction(reported, reason, details=details, converged=converged, aids=aids)

    def widened(earlier_steps: int) -> tuple[float, Reconstruction]:
        """The misfit that wide networks leave, and their result."""
        own = wide_hyperparameters(prepared, options, sizes.wide, context.seed)
        wide = _Trainee(loss, own, options, context)
        wide.earlier_steps = earlier_steps
        wide.weights = soap.minimise(wide.pool, wide.weights, own.steps, own.points, wide.report)
        misfit = wide.pool.pool_loss(wide.weights).misfit
        reason = f"took its {own.steps} steps on wide networks"
        return misfit, result(wide, reason, _is_within_noise(prepared, misfit))

    if options.optimizer == "adam":
        objective = Objective(small.networks, small.terms, ADAM_CHUNK)
        small.weights, converged = adam.minimise(
            objective, small.weights, options, context, small.report
        )
        return result(small, f"ran its {options.epochs} epochs", converged)
    if options.networks == "wide":
        return widened(0)[1]
    for step in small.stages(schedule):
        if step in TRIAL_STEPS and _are_too_small(prepared, options, sizes, schedule):
            misfit, wide_result = widened(step)
            if misfit < WIDE_MARGIN * schedule.misfits[-1]:
                return wide_result
            return result(small, "converged: wide networks fit no better", True)
    reason = schedule.stop_reason
    return result(small, reason or f"took its {schedule.steps} steps", reason is not None)


def _is_within_noise(prepared: Prepared, misfit: float) -> bool:
    """Whether the misfit is no more than the error that smoothing left in the data explains."""
    noise = max(NOISE_MARGIN * prepared.gradient_variance, SMALL_MISFIT)
    return misfit <= noise * prepared.data.excitations * prepared.conductivity**2


def _are_too_small(
    prepared: Prepared, options: NetworkOptions, sizes: Sizes, schedule: Schedule
) -> bool:
    """Whether the data determine detail that the small networks have not found.

    With too few excitations to determine the tensor, their plainness is all that chooses it.
    """
    data, stated = prepared.data, (options.tensor_layers, options.state_layers, options.steps)
    if options.networks == "small" or any(stated) or prepared.trains_potential:
        return False
    if data.excitations < free_entries(data.dim, data.structure).shape[1]:
        return False
    *earlier, misfit = schedule.misfits
    has_stalled = bool(earlier) and earlier[-1] < SLOW_STAGE * misfit
    is_large = not _is_within_noise(prepared, misfit)
    return has_stalled and is_large and (sizes.wide.at_edges or not schedule.has_edges)


def _on_device(weights: Array, options: NetworkOptions, dtype: torch.dtype) -> Tensor:
    try:
        return torch.tensor(weights, dtype=dtype, device=options.device)
    except (RuntimeError, AssertionError, TypeError, ImportError) as error:
        cause = str(error).splitlines()[0]
        raise InstallationError(
            f"torch cannot use the device '{options.device}': {cause}"
        ) from None
