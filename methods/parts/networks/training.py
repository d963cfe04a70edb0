"""The one loop that trains any modules on either loss with any optimiser."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from torch import Tensor
from torch.optim import Optimizer

from ....problems.survey.point_table import PointTable
from ....problems.tensors import Array
from ...interface import UNCONVERGED, Context
from ..aids import aids_in_effect
from ..inversion.uniform_start import Shrunk
from ..priors.lattice.members import Member
from ..terms import written_out
from .assembly import Assembly
from .building import Blueprint
from .fields import NetworkReconstruction, TrainedFields
from .hyperparameters import Hyperparameters, epochs_of
from .losses.loss import Loss
from .losses.objective import Objective
from .losses.step_loss import StepLoss, combined
from .modules.checks import check_derivatives
from .modules.tanh_network import TanhNetwork
from .optimisers.adaptation import Adaptation
from .optimisers.builtin import RATE_AT, needs_closure
from .optimisers.checkpoints import CHECKPOINT_EVERY, checkpoint, resume
from .optimisers.collocation import Pool
from .optimisers.levenberg_marquardt import LevenbergMarquardt
from .optimisers.schedules import FullBatch, MiniBatches, Schedule, StagedBatches
from .options import NetworkOptions

FULL_BATCH_CHUNK = 10_000
"""Points at once when the whole loss is measured. More would take more memory."""
LEVEL_POINTS = 2000
"""The constant in a potential is found on at most so many points."""


@dataclass
class Diverged(FloatingPointError):
    step: int


class Trainer:
    def __init__(
        self,
        loss: Loss,
        assembly: Assembly,
        optimizer: Optimizer,
        chosen: Hyperparameters,
        options: NetworkOptions,
        rng: np.random.Generator,
        combine: Callable[[dict[str, Tensor], int], Any] | None = None,
        member: Member | None = None,
    ) -> None:
        """``combine`` makes one number of the named terms in a step. Without it they are summed.

        With it the loss may change from step to step, so training never ends early.
        ``member``: the prior of a further fit of an ensemble.
        """
        self.loss = loss
        self.assembly = assembly
        self.networks = assembly.networks
        self.optimizer = optimizer
        self.chosen = chosen
        self.options = options
        self.combine = combine
        self.terms = [term for block in assembly.blocks for term in block.terms]
        self.needs_closure = needs_closure(optimizer)
        self.needs_jacobian = isinstance(optimizer, LevenbergMarquardt)
        self._check_derivatives()
        self.schedule = self._schedule(rng, member)

    def run(self, context: Context, is_resumable: bool) -> tuple[str, bool]:
        """Train, and return why that ended and whether it converged."""
        saved = context.load_checkpoint() if is_resumable else None
        losses = resume(saved, self.networks, self.optimizer) if saved else []
        tensor = TrainedFields(self.assembly.model, self.assembly.decoder).tensor
        for value in self.steps(len(losses)):
            losses.append(value)
            if getattr(self.optimizer, "is_stuck", False) and self.combine is None:
                return "converged: no step lowers the loss", True
            if is_resumable and len(losses) % CHECKPOINT_EVERY == 0:
                context.save_checkpoint(checkpoint(self.networks, self.optimizer, losses))
            context.report(len(losses), value, tensor)
        return self.schedule.outcome(losses)

    def steps(self, first: int = 0) -> Iterator[float]:
        """Take the schedule's steps, and give the loss in each."""
        for step, batch in enumerate(self.schedule.batches(first), first):
            yield self.step(batch, step)

    def step(self, batch: Objective, step: int) -> float:
        self.loss.begin_step(step)
        for group in self.optimizer.param_groups:
            if RATE_AT in group:
                group["lr"] = group[RATE_AT](step)
        self.optimizer.zero_grad()
        closure = self._closure(batch, step)
        if self.needs_closure:
            value = self.optimizer.step(closure)  # pyright: ignore
            value = closure() if value is None else value
        else:
            value = closure()
            self.optimizer.step()
        value = float(value)
        if not math.isfinite(value):
            raise Diverged(step)
        return value

    def _closure(self, batch: Objective, step: int) -> StepLoss:
        decay = self.schedule.weight_decay
        if (combine := self.combine) is None:
            return StepLoss(batch, decay, prior=self.schedule.prior)
        names = list(dict.fromkeys(term.name for term in self.terms))
        loss = combined(lambda terms: combine(terms, step), names, batch, decay)
        return replace(loss, prior=self.schedule.prior)

    def _check_derivatives(self) -> None:
        """The first state network stands for the others, which were made in the same way."""
        for side, role in enumerate(self.assembly.model):
            if not isinstance(self.networks[side], TanhNetwork):
                order = max(block.orders[side] or 0 for block in self.assembly.blocks)
                check_derivatives(self.networks[side], role, order, self.needs_jacobian)

    def _schedule(self, rng: np.random.Generator, member: Member | None) -> Schedule:
        chosen = self.chosen
        blocks = self.assembly.blocks
        form = self.assembly.decoder.form
        if chosen.optimizer == "adam":
            whole = Objective(self.networks, form, blocks, FULL_BATCH_CHUNK)
            return FullBatch(whole, epochs_of(self.options))
        blocks = blocks + self.assembly.priors
        pool = Pool(self.networks, form, blocks, rng, self.options.adaptive_sampling)
        adaptation = None
        if self.options.has_shared_prior:
            parts = (self.networks[0], form, self.loss.potentials, chosen.noise_floor)
            adaptation = Adaptation.of(*parts, member)
        if not self.needs_closure:
            return MiniBatches(pool, chosen, adaptation)
        stops_early = self.combine is None
        return StagedBatches(pool, chosen, adaptation, self.needs_jacobian, stops_early)

    @property
    def member(self) -> Member | None:
        """The shared prior of the latest step, with its weight."""
        return self.schedule.prior and self.schedule.prior.chosen

    def _weights(self) -> list[tuple[str, float]]:
        """Of each term, in the latest step."""
        weights = [(term.name, term.weight) for term in self.terms]
        for block in self.assembly.priors:
            weights += [(t.name, t.weight * self.schedule.edge_weight) for t in block.terms]
        if self.member:
            weights.append(("prior", self.member.weight))
        return [*weights, ("decay", self.schedule.weight_decay)]

    def result(
        self, method: str, blueprint: Blueprint, table: PointTable, reason: str, converged: bool
    ) -> NetworkReconstruction:
        """At the present weights. ``table`` has the data in the user's units."""
        potentials = self.loss.potentials
        model = self.assembly.model
        model.zero_grad()
        fields = TrainedFields(model, self.assembly.decoder)
        decoder = replace(fields.decoder, levels=_levels(fields, table))
        details = potentials.prepared.details | {
            "weights": self.networks.size,
            "networks": self.chosen.networks,
            "optimizer": self.chosen.optimizer,
            "terms": written_out(self._weights()),
        }
        if self.member:
            details |= self.member.prior.summary
        shrunk = None
        if self.options.shrink_to_homogeneous:
            shrunk, details["trusted_share"] = potentials.shrink_to_homogeneous(fields.tensor)
        if isinstance(shrunk, Shrunk):
            decoder = replace(decoder, shrinkage_share=shrunk.share, shrinkage_base=shrunk.base)
        aids = aids_in_effect(
            **self.loss.aids,
            adaptive_sampling=self.options.adaptive_sampling and self.chosen.optimizer != "adam",
            weight_decay=self.schedule.weight_decay > 0,
            wide_networks=self.chosen.networks == "wide",
            prior=self.member is not None,
            edge_prior=self.schedule.has_edges,
            shrinkage=isinstance(shrunk, Shrunk),
        )
        return NetworkReconstruction.of(
            model,
            decoder,
            stop_reason=reason if converged else f"{reason} {UNCONVERGED}",
            details=details,
            converged=converged,
            aids=potentials.prepared.aids + aids,
            method=method,
            options=self.options.model_dump(mode="json"),
            blueprint=blueprint,
        )


def _levels(fields: TrainedFields, table: PointTable) -> Array:
    """The constants with which the potentials meet those that are given, or else have zero mean."""
    if not len(fields.decoder.potential_outputs):
        return fields.decoder.levels
    points = np.concatenate([table.points, table.boundary_points])
    given = np.concatenate([table.potential, table.boundary_potential])
    is_given = np.isfinite(given).any(axis=1)
    rows = np.flatnonzero(is_given) if is_given.any() else np.arange(len(table.points))
    rows = rows[:: len(rows) // LEVEL_POINTS + 1]
    potentials = fields.potential(points[rows])
    gaps = np.ma.masked_invalid(given[rows] - potentials)
    medians = np.ma.median(gaps, axis=0).filled(np.nan)
    return np.where(np.isnan(medians), -potentials.mean(axis=0), medians)
