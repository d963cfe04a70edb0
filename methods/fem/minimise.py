"""Minimising the quadratic loss: under a penalty chosen from the data, and within the bounds.

The constants were set by trial on the paper's examples and the suite ``hard``.
"""

from dataclasses import replace
from itertools import chain
from typing import Any

import numpy as np
from scipy import sparse

from ...problems.survey.point_table import PointTable
from ...problems.tensors import Array, TensorField, clip_eigenvalues, entry_index, pack, unpack
from ..interface import UNCONVERGED, Context, Reconstruction
from ..parts.aids import aids_in_effect
from ..parts.smoothing.hull import beyond_hull
from ..parts.smoothing.preparation import prepare
from ..parts.terms import written_out
from . import penalty
from .completed import Completion
from .iteration import Iteration
from .options import FemOptions
from .smoothed import SmoothedLoss
from .system import Backend
from .terms import FemTerm

FIRST_WEIGHT = 1e-6
"""Of the penalty on the slopes, in the first estimate."""
ROUGH_TOLERANCE = 1e-5
"""That of solves which only choose the penalty. A tighter one would spend the last solve's
steps."""
ROUND_SHARE = 0.15
"""No solve but the last takes more than this share of the steps."""
WEIGHT_ROUNDS = 3
EDGE_ROUNDS = 4
BOUND_ROUNDS = 20
"""Solves for the weight, for the edges and for the bounds. More settle each further, and leave
fewer steps for each solve."""
MISFIT_SHARE = 0.25
NOISE_SHARE = 1.0
"""The penalty is balanced against these shares of the constitutive misfit and of the noise."""
NOISY_EXCITATIONS = 1.5
"""The noise of no more than so many counts, as further excitations make the field no rougher."""
EDGE_SHARE = 1.0
"""The share of both the misfit and the noise, under the penalty that keeps edges."""
MOST_EDGE_WEIGHT = 1.0
"""This already flattens the field. Where noise explains everything, more would run away."""
DATA_SOFTNESS = 1.0
"""The measured gradients vary between edges too, so only their steeper slopes count."""
LEAST_WEIGHT = 1e-7
MOST_WEIGHT = 0.1
"""Against the divergence term: for waves as short as the cells, and as long as the box."""
SETTLED = 2.0
"""A weight that would change by less than this factor stays as it is."""
COMPLETING_ROUNDS = 8
COMPLETING_STEPS = 40
"""The most Gauss-Newton steps on the completed loss, and the conjugate gradient steps in each."""
SMALL_CHANGE = 0.01
"""They end once a step changes the tensor by less than this share."""
STIFFNESS = 0.03
"""The share of the constitutive term that no change of the states takes up, roughly."""


def _entry_by_entry(block: Any, entries: int) -> Any:
    """The tensor's block without the terms that couple one entry of the tensor to another."""
    terms: Any = sparse.coo_array(block)
    kept = terms.row % entries == terms.col % entries
    return sparse.csr_array((terms.data[kept], (terms.row[kept], terms.col[kept])), terms.shape)


class _Minimiser:
    def __init__(self, plain: SmoothedLoss, context: Context) -> None:
        self.plain = plain
        self.prepared = plain.prepared
        self.options = plain.options
        data = plain.prepared.data
        self.lattice = plain.lattice
        self.seen = plain.seen
        self.context = context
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
        self.unpenalised = plain.assembled()
        self.loss = self.unpenalised
        self.added: list[FemTerm] = []
        """The latest prior, and the terms of the completion."""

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

    @property
    def _scaled_entries(self) -> Array:
        return self._entries(self.unknowns) * np.sqrt(self.counts)

    def _balanced(self, differences: Any, misfit_share: float, noise_share: float) -> float:
        """The weight at which the present estimate's penalty equals what cannot be fitted."""
        prepared = self.prepared
        observed = prepared.data.body.volume * self.plain.measured.mean()
        noise = prepared.gradient_variance * prepared.conductivity**2 * observed
        fluxes = self.unknowns[self.tensor_size :]
        misfit = self.plain.constitutive_misfit(self._entries(self.unknowns), fluxes)
        target = misfit_share * misfit + noise_share * noise
        return target / max(float(np.sum((differences @ self._scaled_entries) ** 2)), 1e-100)

    def _round(self, differences: Any, weight: float) -> None:
        prior = penalty.prior(differences, weight, len(self.plain.given))
        self.added = [prior]
        self.loss = self.unpenalised + self.plain.system.on_lattice(prior, len(self.unknowns))
        steps = int(ROUND_SHARE * self.options.steps)
        self.unknowns = self.iteration.minimise(self.loss, self.unknowns, ROUGH_TOLERANCE, steps)

    def choose_penalty(self) -> dict[str, float | str]:
        """From a first estimate: derivatives of some order, or a penalty that keeps edges."""
        self._round(self.lattice.differences(1), FIRST_WEIGHT * self._weight_unit(1))
        share = penalty.participation(self.lattice, self._scaled_entries, self.seen)
        has_edges = share < penalty.EDGE_PARTICIPATION and self.lattice.cells > 2 * penalty.PATCH
        if has_edges and self.options.edge_prior:
            self.context.aids += aids_in_effect(edge_prior=True)
            return {"penalty": "edges", "penalty_weight": self._keep_edges()}
        order = penalty.best_order(self.lattice, self._scaled_entries, self.seen)
        weight = self._smooth(order)
        chosen = {"penalty": f"order {order}", "penalty_weight": weight}
        return chosen | self._level_off(order, weight)

    def _level_off(self, order: int, weight: float) -> dict[str, float | str]:
        """Where the field is extrapolated, let it keep its trend for a correlation length only."""
        nodes = self.lattice.nodes
        spacing = self.lattice.domain.sides.max() / self.lattice.cells
        inside = self.prepared.data.body.holds(nodes)
        beyond = inside & (beyond_hull(nodes[self.seen], nodes) > spacing)
        if order == 1 or not beyond.any():
            return {}
        length = penalty.correlation_length(self.lattice, self._scaled_entries, self.seen)
        length = max(length, spacing)
        self._round(penalty.levelled(self.lattice, order, length, beyond), weight)
        return {"penalty_length": length}

    def _weight_unit(self, order: int) -> float:
        """The unit of a weight on derivatives of this order."""
        return float(self.lattice.domain.sides.max()) ** (2 * order)

    def _smooth(self, order: int) -> float:
        differences = self.lattice.differences(order)
        weight = np.inf
        least, most = (
            share * self.options.gamma_sigma * self._weight_unit(order) / wave ** (2 * order - 2)
            for share, wave in ((LEAST_WEIGHT, np.pi * self.lattice.cells), (MOST_WEIGHT, np.pi))
        )
        noise_share = NOISE_SHARE * min(1, NOISY_EXCITATIONS / len(self.plain.given))
        for _ in range(WEIGHT_ROUNDS):
            wanted = np.clip(self._balanced(differences, MISFIT_SHARE, noise_share), least, most)
            if 1 / SETTLED < weight / wanted < SETTLED:
                break
            self._round(differences, weight := float(wanted))
        return weight

    def _keep_edges(self) -> float:
        """Edges start where the measured gradients jump, and then follow the estimate."""
        gradients = self.plain.lattice_gradients
        weight = 0.0
        self.plain.weigh(penalty.trust(self.lattice, gradients))
        self.unpenalised = self.plain.assembled()
        for count in range(EDGE_ROUNDS):
            differences = (
                penalty.across_edges(self.lattice, self._scaled_entries)
                if count
                else penalty.across_edges(self.lattice, gradients, DATA_SOFTNESS)
            )
            wanted = self._balanced(differences, EDGE_SHARE, EDGE_SHARE)
            self._round(differences, weight := min(wanted, MOST_EDGE_WEIGHT * self._weight_unit(1)))
        return weight

    def finish(self) -> tuple[str, bool]:
        """Make the last solve, and return why it stopped and whether it converged."""
        iteration = self.iteration
        self.unknowns = iteration.minimise(self.loss, self.unknowns, 0.0, iteration.steps_left)
        if iteration.failure:
            return iteration.failure, False
        if np.array_equal(self._admissible(self.unknowns), self._entries(self.unknowns)):
            return "converged", True
        self._within_bounds()
        if iteration.stop == "breakdown":
            return f"{iteration.failure}, on the eigenvalue bounds", False
        return f"converged, then {BOUND_ROUNDS} rounds on the eigenvalue bounds", True

    def complete(self) -> tuple[str, bool]:
        """In place of `finish`: minimise the completed loss, from the plain loss's minimiser."""
        steps = int(ROUND_SHARE * self.options.steps)
        self.unknowns = self.iteration.minimise(self.loss, self.unknowns, ROUGH_TOLERANCE, steps)
        completion = Completion(self.plain)
        self.added += completion.terms[0]
        size = self.tensor_size
        widened = completion.widened(self.loss)
        unknowns = completion.selection.T @ self.unknowns
        penalised = (self.loss.matrix - self.unpenalised.matrix)[:size, :size]
        for count in range(COMPLETING_ROUNDS):
            before = self._admissible(unknowns)
            loss = widened + completion.linearised(before, unknowns)
            reduced = penalised + STIFFNESS * (loss.matrix[:size, :size] - penalised)
            if self.lattice.domain.dim == 3:  # there the whole block takes minutes to factorise
                reduced = _entry_by_entry(reduced, len(self.counts))
            unknowns = self.iteration.minimise(loss, unknowns, 0.0, COMPLETING_STEPS, reduced)
            self.unknowns = completion.selection @ unknowns
            if self.iteration.stop == "breakdown":
                return str(self.iteration.failure), False
            if not self.iteration.steps_left:
                return f"took {self.iteration.taken} steps {UNCONVERGED}", False
            change = np.linalg.norm(self._admissible(unknowns) - before) / np.linalg.norm(before)
            # The first step starts without potentials, and only finds those.
            if count and change < SMALL_CHANGE:
                return "converged", True
        return f"took its {COMPLETING_ROUNDS} Gauss-Newton steps {UNCONVERGED}", False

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
            unknowns = self.iteration.minimise(loss, unknowns, ROUGH_TOLERANCE, steps)
        self.unknowns = unknowns


def solve(
    raw: PointTable, options: FemOptions, backend: Backend, degree: int, context: Context
) -> Reconstruction:
    prepared = prepare(raw, options)
    context.aids = prepared.aids + aids_in_effect(chosen_penalty=options.gamma_h1 is None)
    minimiser = _Minimiser(SmoothedLoss(prepared, options, backend, degree), context)
    chosen = minimiser.choose_penalty() if options.gamma_h1 is None else {}
    completes = options.completed and not minimiser.plain.measured.all()
    reason, converged = minimiser.complete() if completes else minimiser.finish()
    details = {"assembler": backend.NAME, "cells": options.cells_for(raw.dim, degree), **chosen}
    details |= {"steps": minimiser.iteration.taken, **prepared.details}
    terms = chain(*minimiser.plain.terms, minimiser.added)
    details["terms"] = written_out((term.name, term.weight) for term in terms)
    field = minimiser.field(minimiser.unknowns)
    flux = minimiser.plain.flux_field(minimiser.unknowns[minimiser.tensor_size :])
    return Reconstruction(
        field, reason, details=details, converged=converged, aids=context.aids, flux=flux
    )
