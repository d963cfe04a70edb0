"""The one loop that trains any modules on either loss with any optimiser."""

import logging
import math
from dataclasses import replace
from functools import cached_property, partial

import numpy as np
from torch.optim import Optimizer

from ....problems.support.errors import InputError
from ....problems.survey.observations import Observations
from ....problems.survey.point_table import PointTable
from ....problems.tensors import Array
from ...interface import UNCONVERGED, Context, Reconstruction
from ..aids import aids_in_effect
from ..inversion.uniform_start import Shrunk
from .assembly import Assembly, assemble, blueprint_for
from .building import Blueprint, torch_defaults
from .fields import NetworkReconstruction, TrainedFields
from .hyperparameters import Hyperparameters, choose_hyperparameters, epochs_of
from .losses.loss import Loss
from .losses.objective import Objective
from .losses.step_loss import StepLoss, combined
from .losses.terms import edge_prior
from .losses.trained_potentials import potentials_for
from .modules.checks import check_derivatives
from .modules.mlp import Mlp
from .modules.tanh_network import TanhNetwork
from .network_method import NetworkMethod
from .optimisers.builtin import RATE_AT, builtin_optimizer, needs_closure
from .optimisers.checkpoints import CHECKPOINT_EVERY, checkpoint, resume
from .optimisers.collocation import Pool
from .optimisers.levenberg_marquardt import LevenbergMarquardt
from .optimisers.schedules import FullBatch, MiniBatches, Schedule, StagedBatches
from .optimisers.stages import StagedTraining
from .width import wants_wide

FULL_BATCH_CHUNK = 10_000
"""Points at once when the whole loss is measured. More would take more memory."""
MOST_LM_WEIGHTS = 2500
"""If a user's modules for the tensor and one state have more, SOAP trains them."""
ARCHITECTURE_OPTIONS = ("activation", "tensor_layers", "state_layers", "fourier_features")
LEVEL_POINTS = 2000
"""The constant in a potential is found on at most so many points."""


def train(method: NetworkMethod, data: Observations, context: Context) -> Reconstruction:
    options = method.options
    loss = method._formulation(potentials_for(data, options))
    prepared = loss.potentials.prepared
    sizes = method._sizes(data.dim)
    is_wide = wants_wide(prepared, options, sizes.wide)
    chosen = choose_hyperparameters(prepared, options, sizes, is_wide)
    if _outgrows_lm(method, loss, chosen):
        with_soap = options.model_copy(update={"optimizer": "soap"})
        for_soap = choose_hyperparameters(prepared, with_soap, sizes, options.networks != "small")
        chosen = replace(for_soap, tensor=chosen.tensor, state=chosen.state)
    # Normal equations and line searches need double precision.
    is_double = "optimizer" in method._replaced_hooks() or not chosen.is_first_order
    blueprint = blueprint_for(loss, chosen, is_double, context.seed)
    rng = np.random.default_rng([context.seed, 1])
    with torch_defaults(blueprint):
        assembly = assemble(method, loss, chosen, blueprint, rng)
        _note_ignored_options(method, chosen, assembly)
        return Trainer(method, loss, chosen, blueprint, assembly, rng).run(data, context)


def _outgrows_lm(method: NetworkMethod, loss: Loss, chosen: Hyperparameters) -> bool:
    """Whether a user's modules are too large for the optimiser that was chosen for them."""
    hooks = method._replaced_hooks()
    is_chosen_here = method.options.optimizer == "auto" and "optimizer" not in hooks
    if not (is_chosen_here and "network" in hooks and chosen.optimizer == "lm"):
        return False
    blueprint = blueprint_for(loss, chosen, is_double=True, seed=0)
    with torch_defaults(blueprint):
        trial = assemble(method, loss, chosen, blueprint, np.random.default_rng(0))
    tensor, first_state, *_ = trial.networks
    return tensor.size + first_state.size > MOST_LM_WEIGHTS


def _note_ignored_options(
    method: NetworkMethod, chosen: Hyperparameters, assembly: Assembly
) -> None:
    options = method.options
    warn = logging.getLogger("anisobench").warning
    if options.optimizer == "lm" and chosen.optimizer != "lm":
        warn("wide networks are too large for optimizer=lm, so soap trains them")
    if not any(isinstance(module, Mlp) for module in assembly.model.modules()):
        for name in ARCHITECTURE_OPTIONS:
            if getattr(options, name) != type(options).model_fields[name].default:
                warn(f"{method.name}.{name} acts only on the built-in networks, and it uses none")


class Trainer:
    def __init__(
        self,
        method: NetworkMethod,
        loss: Loss,
        chosen: Hyperparameters,
        blueprint: Blueprint,
        assembly: Assembly,
        rng: np.random.Generator,
    ) -> None:
        self.method = method
        self.options = method.options
        self.hooks = method._replaced_hooks()
        self.loss = loss
        self.prepared = loss.potentials.prepared
        self.chosen = chosen
        self.blueprint = blueprint
        self.assembly = assembly
        self.networks = assembly.networks
        method.model = assembly.model
        method._tensor_of = TrainedFields(assembly.model, assembly.decoder).differentiable_tensor
        self.optimizer = self._optimizer()
        self.needs_closure = needs_closure(self.optimizer)
        self.needs_jacobian = isinstance(self.optimizer, LevenbergMarquardt)
        self._check_derivatives()
        self.schedule = self._schedule(rng)

    def run(self, data: Observations, context: Context) -> Reconstruction:
        # The state of a user's hook cannot be saved, and only Adam's runs are long.
        is_resumable = self.chosen.optimizer == "adam" and not {"optimizer", "loss"} & {*self.hooks}
        saved = context.load_checkpoint() if is_resumable else None
        losses = resume(saved, self.networks, self.optimizer) if saved else []
        tensor = TrainedFields(self.assembly.model, self.assembly.decoder).tensor
        context._interim = partial(self._result, data.table, "", False)
        for step, batch in enumerate(self.schedule.batches(len(losses)), len(losses)):
            losses.append(self.step(batch, step))
            if getattr(self.optimizer, "is_stuck", False) and "loss" not in self.hooks:
                return self._result(data.table, "converged: no step lowers the loss", True)
            if is_resumable and len(losses) % CHECKPOINT_EVERY == 0:
                context.save_checkpoint(checkpoint(self.networks, self.optimizer, losses))
            context.report(step + 1, losses[-1], tensor)
        return self._result(data.table, *self.schedule.outcome(losses))

    def step(self, batch: Objective, step: int) -> float:
        """Take one step of the optimiser on a batch, and return the loss."""
        self.loss.begin_step(step)
        for group in self.optimizer.param_groups:
            if RATE_AT in group:
                group["lr"] = group[RATE_AT](step)
        self.optimizer.zero_grad()
        decay = self.schedule.weight_decay
        closure = StepLoss(batch, decay)
        if "loss" in self.hooks:
            names = self._term_names
            closure = combined(lambda terms: self.method.loss(terms, step), names, batch, decay)
        if self.needs_closure:
            value = self.optimizer.step(closure)  # pyright: ignore
            value = closure() if value is None else value
        else:
            value = closure()
            self.optimizer.step()
        value = float(value)
        if not math.isfinite(value):
            raise FloatingPointError(self._divergence(step))
        return value

    def _divergence(self, step: int) -> str:
        if not self.hooks:
            return f"{self.chosen.optimizer} diverged at step {step}: lower learning_rate"
        hooks = " and ".join(self.hooks)
        return (
            f"the loss is not finite at step {step}: check the hook {hooks}, and the learning rate"
        )

    @cached_property
    def _term_names(self) -> list[str]:
        """Those of the method's own loss, without the edge prior."""
        samples = [term.take(slice(1)) for term in self.assembly.terms]
        objective = Objective(self.networks, self.assembly.decoder.form, samples)
        chunks = objective.chunks(self.networks.weights, differentiable=False)
        return list(dict.fromkeys(name for chunk in chunks for name in chunk.names))

    def _optimizer(self) -> Optimizer:
        method = self.method
        method._builtin_optimizer = partial(
            builtin_optimizer, chosen=self.chosen, options=self.options
        )
        optimizer = method.optimizer(list(self.networks.parameters))
        if not isinstance(optimizer, Optimizer):
            found = type(optimizer).__name__
            raise InputError(f"the hook optimizer must return a torch.optim.Optimizer, not {found}")
        held = {id(parameter) for group in optimizer.param_groups for parameter in group["params"]}
        if held.isdisjoint(map(id, self.networks.parameters)):
            raise InputError("the hook optimizer must pass the parameters on to its optimiser")
        is_partial = not held.issuperset(map(id, self.networks.parameters))
        if is_partial and isinstance(optimizer, LevenbergMarquardt):
            raise InputError(
                "the hook optimizer leaves out parameters, but Levenberg-Marquardt moves all of "
                "them: choose another optimiser"
            )
        return optimizer

    def _check_derivatives(self) -> None:
        """The first state network stands for the others, which the same hook made."""
        for side, role in enumerate(self.assembly.model):
            if not isinstance(self.networks[side], TanhNetwork):
                order = max(term.orders[side] or 0 for term in self.assembly.terms)
                check_derivatives(self.networks[side], role, order, self.needs_jacobian)

    def _schedule(self, rng: np.random.Generator) -> Schedule:
        chosen = self.chosen
        terms = self.assembly.terms
        form = self.assembly.decoder.form
        if chosen.optimizer == "adam":
            whole = Objective(self.networks, form, terms, FULL_BATCH_CHUNK)
            return FullBatch(whole, epochs_of(self.options))
        if self.options.edge_prior:
            observed = self.loss.potentials.observed
            prior = edge_prior(self.prepared.data, observed, self.prepared.conductivity)
            terms = [*terms, prior.to(self.networks[0].offset)]
        pool = Pool(self.networks, form, terms, rng, self.options.adaptive_sampling)
        if not self.needs_closure:
            return MiniBatches(pool, chosen)
        stops_early = "loss" not in self.hooks  # the hook may change the loss later
        return StagedBatches(pool, StagedTraining(chosen), self.needs_jacobian, stops_early)

    def _result(self, table: PointTable, reason: str, converged: bool) -> Reconstruction:
        model = self.assembly.model
        model.zero_grad()
        fields = TrainedFields(model, self.assembly.decoder)
        decoder = replace(fields.decoder, levels=_levels(fields, table))
        optimizer = type(self.optimizer).__name__
        details = self.prepared.details | {
            "weights": self.networks.size,
            "networks": self.chosen.networks,
            "optimizer": optimizer if "optimizer" in self.hooks else self.chosen.optimizer,
        }
        shrunk = None
        if self.options.shrink_to_homogeneous:
            shrunk, details["trusted_share"] = self.loss.potentials.shrink_to_homogeneous(
                fields.tensor
            )
        if isinstance(shrunk, Shrunk):
            decoder = replace(decoder, shrinkage_share=shrunk.share, shrinkage_base=shrunk.base)
        aids = aids_in_effect(
            **self.loss.aids,
            adaptive_sampling=self.options.adaptive_sampling and self.chosen.optimizer != "adam",
            weight_decay=self.schedule.weight_decay > 0,
            wide_networks=self.chosen.networks == "wide" and "network" not in self.hooks,
            edge_prior=self.schedule.has_edges,
            shrinkage=isinstance(shrunk, Shrunk),
        )
        return NetworkReconstruction.of(
            model,
            decoder,
            stop_reason=reason if converged else f"{reason} {UNCONVERGED}",
            details=details,
            converged=converged,
            aids=self.prepared.aids + aids,
            method=self.method.name,
            options=self.options.model_dump(mode="json"),
            blueprint=self.blueprint,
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
