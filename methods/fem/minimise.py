"""Minimising the quadratic loss: under the shared prior on log A, and within the bounds."""

from dataclasses import replace
from itertools import chain
from math import ceil

import numpy as np
from scipy import sparse

from ...problems.survey.point_table import PointTable
from ...problems.tensors import (
    Array,
    Structure,
    TensorField,
    clip_eigenvalues,
    entry_index,
    pack,
    unpack,
)
from ..interface import UNCONVERGED, Context, Reconstruction
from ..parts.aids import aids_in_effect
from ..parts.priors.lattice.choice import first_prior
from ..parts.priors.lattice.edges import with_edges
from ..parts.priors.lattice.matern import MaternPrior
from ..parts.priors.lattice.members import Member
from ..parts.smoothing.preparation import prepare
from .completed import Completion
from .iteration import Coordinates, Iteration
from .options import FemOptions
from .prior import described, in_logarithms, keeps_edges, log_field, refitted, stepped, weighed
from .smoothed import SmoothedLoss
from .system import Backend
from .terms import FemTerm

ROUGH_TOLERANCE = 1e-5
"""That of solves which only choose the prior. A tighter one would spend the last solve's steps."""
NOISY_TOLERANCE = 1e-6
"""Under the prior, further steps change the result far less than the noise does."""
ROUND_SHARE = 0.15
"""No solve but the last takes more than this share of the steps."""
FIRST_MISFIT = 2e-4
"""The share of the squared flux that is taken for the misfit, before there is an estimate."""
MODES = 150
"""The misfit is spread over about so many modes, like a noise that the elements add."""
FINEST = 0.038
FINE_MODES = 30000
"""A field with a shorter length, as a share of the box, spreads its misfit over all the nodes. The
usual weight would flatten it, and so would the prior with edges."""
KNEE = 0.4
"""A step may cut a conductivity to this share of itself before it is bent."""
EDGE_ROUNDS = 7
GUIDED_ROUNDS = 3
"""Reweightings for edges, and those which follow the measured gradients. More would sharpen edges
in a hole too, where their places are unknown."""
BOUND_ROUNDS = 20
"""Solves for the bounds. More settle them further, and leave fewer steps for each solve."""
NOISE_MARGIN = 3.0
"""Smoothing leaves a bias too, which its variance does not count."""
ROUNDS = 8
COMPLETING_STEPS = {2: 100, 3: 40}
"""The most Gauss-Newton steps, and the conjugate gradient steps in each on the completed loss."""
SMALL_CHANGE = 0.015
SETTLED = 0.05
"""They end once a step changes the tensor by less than this share. The plain loss is quadratic,
so its next step would be far smaller still."""
STIFFNESS = 1e-3
"""The share of the constitutive term that no change of the states takes up, roughly."""


def _is_fine(prior: MaternPrior) -> bool:
    return prior.looseness is None and prior.length < FINEST * prior.lattice.domain.sides.max()


class _Minimiser:
    def __init__(self, plain: SmoothedLoss, context: Context) -> None:
        self.plain = plain
        self.prepared = plain.prepared
        self.options = plain.options
        data = plain.prepared.data
        self.lattice = plain.lattice
        self.structure: Structure = data.structure
        self.counts = np.bincount(entry_index(data.dim).ravel())
        self.tensor_size = len(self.lattice.nodes) * len(self.counts)
        self.iteration = Iteration(
            plain.backend,
            self.lattice,
            data.structure,
            data.excitations,
            self.options,
            lambda step, loss, unknowns: context.report(step, loss, self.field(unknowns)),
        )
        self.unknowns = plain.start()
        self.loss = plain.assembled()
        self.coordinates = self.iteration.in_entries()
        """Those of the latest step."""
        self.added: list[FemTerm] = []
        """The terms of the completion."""
        self.chosen: Member | None = None
        squared_flux = np.mean((self.prepared.conductivity * plain.gradients) ** 2)
        self.misfit = float(FIRST_MISFIT * data.body.volume * squared_flux)
        """Of the constitutive term, in the latest solve."""

    def _entries(self, unknowns: Array) -> Array:
        return unknowns[: self.tensor_size].reshape(len(self.lattice.nodes), -1)

    def _admissible(self, unknowns: Array) -> Array:
        """Bounds that hold at the nodes hold everywhere, since the admissible set is convex."""
        bounds = self.prepared.bounds(self.options)
        return pack(clip_eigenvalues(unpack(self._entries(unknowns)), *bounds))

    def field(self, unknowns: Array) -> TensorField:
        entries = self._admissible(unknowns)
        lattice = self.lattice  # the field must not hold on to the solver
        return self.prepared.units.restore(lambda at: unpack(lattice.interpolation(at) @ entries))

    def _log_field(self) -> Array:
        return log_field(self._admissible(self.unknowns), self.structure)[0]

    def _measure_misfit(self) -> None:
        fluxes = self.unknowns[self.tensor_size :]
        self.misfit = self.plain.constitutive_misfit(self._entries(self.unknowns), fluxes)

    def _choose(self, prior: MaternPrior) -> None:
        """With the variance of the noise for each sample as its weight."""
        observed = self.prepared.data.body.volume * self.plain.measured.mean()
        noise = self.prepared.mode_variance * self.prepared.conductivity**2 * observed
        modes = FINE_MODES if _is_fine(prior) else MODES
        self.chosen = weighed(prior, NOISE_MARGIN * noise + self.misfit / modes)

    def _coordinates_at(self, entries: Array) -> Coordinates:
        if self.chosen is None:
            return self.iteration.in_entries()
        return in_logarithms(self.chosen, entries, self.structure)

    def _advance(self, before: Array, unknowns: Array) -> float:
        """Bend the step from ``before`` in place, and return the share by which it changes A."""
        if self.chosen is not None:
            unknowns[: self.tensor_size] = stepped(before, self._entries(unknowns), KNEE).ravel()
        return float(np.linalg.norm(self._admissible(unknowns) - before) / np.linalg.norm(before))

    def step(self, is_last: bool = False) -> float:
        """One of Gauss-Newton. Return the share by which it changes the tensor."""
        before = self._admissible(self.unknowns)
        self.coordinates = self._coordinates_at(before)
        tolerance = ROUGH_TOLERANCE
        steps = ceil(ROUND_SHARE * self.options.steps)
        if is_last:
            is_noisy = self.chosen is not None and self.prepared.mode_variance > 0
            tolerance = NOISY_TOLERANCE if is_noisy else 0.0
            steps = self.options.steps
        self.unknowns = self.iteration.minimise(
            self.loss, self.unknowns, tolerance, steps, self.coordinates
        )
        self._measure_misfit()
        return self._advance(before, self.unknowns)

    def choose_prior(self) -> None:
        """From a first estimate: a smooth prior, or one that keeps edges."""
        self._choose(first_prior(self.lattice, self._log_field().mean(axis=0)))
        self.step()
        field = self._log_field()
        smooth, is_sharp = refitted(self.lattice, field, self.plain.seen, self.options.prior)
        if is_sharp and (self.options.prior == "sharp" or not _is_fine(smooth)):
            self._keep_edges(smooth)
            return
        self._choose(smooth)
        self.step()
        self._choose(smooth)

    def take_prior(self, member: Member) -> None:
        self.chosen = member
        if keeps_edges(member):
            self._distrust_jumps()
        self.step()

    def _distrust_jumps(self) -> None:
        self.plain.distrust_jumps()
        self.loss = self.plain.assembled()
        self._measure_misfit()

    def _keep_edges(self, smooth: MaternPrior) -> None:
        """Edges start where the measured gradients jump, and then follow the estimate."""
        self._distrust_jumps()
        for count in range(EDGE_ROUNDS):
            if count:
                self.step()
            guide = self.plain.lattice_gradients if count < GUIDED_ROUNDS else None
            self._choose(with_edges(smooth, self._log_field(), guide))

    def finish(self) -> tuple[str, bool]:
        """Make the last solves, and return why they stopped and whether they converged."""
        iteration = self.iteration
        for _ in range(ROUNDS):
            change = self.step(is_last=True)
            if iteration.failure:
                return iteration.failure, False
            if self.chosen is None or change < SETTLED:
                break
        else:
            return f"took its {ROUNDS} Gauss-Newton steps {UNCONVERGED}", False
        if np.array_equal(self._admissible(self.unknowns), self._entries(self.unknowns)):
            return "converged", True
        self._within_bounds()
        if iteration.stop == "breakdown":
            return f"{iteration.failure}, on the eigenvalue bounds", False
        return f"converged, then {BOUND_ROUNDS} rounds on the eigenvalue bounds", True

    def complete(self) -> tuple[str, bool]:
        """In place of `finish`: minimise the completed loss, from the plain loss's minimiser."""
        if self.chosen is None:
            self.step()
        completion = Completion(self.plain)
        self.added = completion.terms[0]
        size = self.tensor_size
        steps = COMPLETING_STEPS[self.lattice.domain.dim]
        widened = self.loss.through(completion.selection)
        unknowns = completion.selection.T @ self.unknowns
        form = widened + completion.linearised(self._admissible(unknowns), unknowns)
        unknowns = self.iteration.best_states(form, unknowns, size)
        for _ in range(ROUNDS):
            before = self._admissible(unknowns)
            loss = widened + completion.linearised(before, unknowns)
            coordinates = self._coordinates_at(before)
            unknowns = self.iteration.minimise(loss, unknowns, 0.0, steps, coordinates, STIFFNESS)
            change = self._advance(before, unknowns)
            self.unknowns = completion.selection @ unknowns
            if self.iteration.stop == "breakdown":
                return str(self.iteration.failure), False
            if not self.iteration.steps_left:
                return f"took {self.iteration.taken} steps {UNCONVERGED}", False
            if change < SMALL_CHANGE:
                return "converged", True
        return f"took its {ROUNDS} Gauss-Newton steps {UNCONVERGED}", False

    def _within_bounds(self) -> None:
        """The method of multipliers: pull the tensor to an admissible one, then move that one."""
        size = self.tensor_size
        nodes = len(self.lattice.nodes)
        unknowns = self.unknowns
        pull = np.zeros(len(unknowns))
        pull[:size] = np.tile(self.counts, nodes)
        pull *= 0.1 * len(self.plain.given) * self.lattice.domain.volume / nodes
        pulled = replace(self.loss, matrix=self.loss.matrix + sparse.diags_array(pull))
        multiplier = np.zeros_like(unknowns)
        target = unknowns.copy()
        steps = self.iteration.steps_left // BOUND_ROUNDS
        for _ in range(BOUND_ROUNDS):
            target[:size] = self._admissible(unknowns + multiplier).ravel()
            multiplier[:size] += (unknowns - target)[:size]
            loss = replace(pulled, load=pulled.load + pull * (target - multiplier))
            unknowns = self.iteration.minimise(
                loss, unknowns, ROUGH_TOLERANCE, steps, self.coordinates
            )
        self.unknowns = unknowns


def solve(
    raw: PointTable,
    options: FemOptions,
    backend: Backend,
    degree: int,
    context: Context,
    member: Member | None = None,
) -> tuple[Reconstruction, Member | None]:
    prepared = prepare(raw, options)
    context.aids = prepared.aids + aids_in_effect(prior=options.has_prior)
    minimiser = _Minimiser(SmoothedLoss(prepared, options, backend, degree), context)
    if member is not None:
        minimiser.take_prior(member)
    elif options.has_prior:
        minimiser.choose_prior()
    chosen = minimiser.chosen
    context.aids += aids_in_effect(edge_prior=keeps_edges(chosen))
    completes = options.completed and not minimiser.plain.measured.all()
    reason, converged = minimiser.complete() if completes else minimiser.finish()
    details = {"assembler": backend.NAME, "cells": options.cells_for(raw.dim, degree)}
    details |= {"steps": minimiser.iteration.taken, **prepared.details}
    details |= described(chain(*minimiser.plain.terms, minimiser.added), chosen)
    field = minimiser.field(minimiser.unknowns)
    flux = minimiser.plain.flux_field(minimiser.unknowns[minimiser.tensor_size :])
    result = Reconstruction(
        field, reason, details=details, converged=converged, aids=context.aids, flux=flux
    )
    return result, chosen
