"""Minimising the P1 loss: under a penalty chosen from the data, and within the bounds.

The constants were set by trial on the paper's examples and the suite ``hard``.
"""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from ...problems.geometry.interpolation import interpolate
from ...problems.survey.point_table import PointTable
from ...problems.tensors import Array, TensorField, clip_eigenvalues, entry_index, pack, unpack
from ..interface import Context, Reconstruction
from ..parts.smoothing.preparation import Prepared, prepare
from . import penalty
from .coefficients import Coefficients, Weights
from .iteration import Iteration
from .mesh import Mesh
from .options import FemOptions
from .system import Backend, Quadratic, joined

DEFAULT_CELLS = {2: 50, 3: 16}
FIRST_WEIGHT = 1e-6
"""Of the penalty on the slopes, in the first estimate."""
ROUGH_TOLERANCE = 1e-5
ROUND_SHARE = 0.15
"""No solve but the last takes more than this share of the steps."""
WEIGHT_ROUNDS, EDGE_ROUNDS, BOUND_ROUNDS = 3, 4, 20
MISFIT_SHARE, NOISE_SHARE = 0.25, 1.0
"""The penalty is balanced against these shares of the constitutive misfit and of the noise."""
EDGE_SHARE = 1.0
"""The same for both, under the penalty that keeps edges."""
MOST_EDGE_WEIGHT = 1.0
"""This already flattens the field. Where noise explains everything, more would run away."""
DATA_SOFTNESS = 1.0
"""The measured gradients vary between edges too, so only their steeper slopes count."""
LEAST_WEIGHT, MOST_WEIGHT = 1e-7, 0.1
"""Against the divergence term: for waves as short as the cells, and as long as the box."""
SETTLED = 2.0
"""A weight that would change by less than this factor stays as it is."""


class _Minimiser:
    def __init__(
        self, prepared: Prepared, options: FemOptions, backend: Backend, context: Context
    ) -> None:
        data = prepared.data
        self.prepared, self.options, self.backend = prepared, options, backend
        self.mesh = mesh = Mesh(data.domain, options.cells or DEFAULT_CELLS[data.dim])
        given = [Coefficients.of(data, k, mesh) for k in range(data.excitations)]
        self.given = [replace(g, has_flux=prepared.flux_trust * g.has_flux) for g in given]
        self.gradients = np.stack([given.gradient for given in self.given], axis=1)
        self.seen = np.any([given.has_gradient for given in self.given], axis=0)
        self.counts = np.bincount(entry_index(data.dim).ravel())
        self.tensor_size = len(mesh.nodes) * len(self.counts)
        self.iteration = Iteration(
            backend,
            mesh,
            data.structure,
            options,
            lambda step, loss, unknowns: context.report(step, loss, self.field(unknowns)),
        )
        self.unknowns, self.unpenalised = self._start(), self._assembled()
        self.loss = self.unpenalised

    def _start(self) -> Array:
        data, nodes = self.prepared.data, self.mesh.nodes
        if data.start_tensor is not None and data.start_flux is not None:
            tensors = interpolate(data.points, pack(data.start_tensor), nodes)
            fluxes = interpolate(data.points, data.start_flux, nodes)
        else:
            tensors = np.tile(pack(self.prepared.start), (len(nodes), 1))
            fluxes = self.prepared.conductivity * self.gradients
        return np.append(tensors, fluxes.swapaxes(0, 1))

    def _assembled(self) -> Quadratic:
        options = self.options
        weights = Weights(
            options.gamma_sigma, options.gamma_b, options.gamma_a, options.gamma_h1 or 0.0
        )
        return joined(self.mesh, self.backend.assemble(self.mesh, self.given, weights))

    def _entries(self, unknowns: Array) -> Array:
        return unknowns[: self.tensor_size].reshape(len(self.mesh.nodes), -1)

    def _admissible(self, unknowns: Array) -> Array:
        """Bounds that hold at the nodes hold everywhere, since the admissible set is convex."""
        bounds = self.prepared.bounds(self.options)
        return pack(clip_eigenvalues(unpack(self._entries(unknowns)), *bounds))

    def field(self, unknowns: Array) -> TensorField:
        entries = self._admissible(unknowns)
        return self.prepared.units.restore(lambda at: unpack(self.mesh.evaluate(entries, at)))

    @property
    def _scaled_entries(self) -> Array:
        return self._entries(self.unknowns) * np.sqrt(self.counts)

    def _constitutive_misfit(self) -> float:
        """For one excitation, by the nodal rule."""
        fluxes = self.unknowns[self.tensor_size :].reshape(len(self.given), len(self.seen), -1)
        gaps = fluxes - (self.gradients @ unpack(self._entries(self.unknowns))).swapaxes(0, 1)
        weights = np.array([given.has_gradient for given in self.given])
        return float(np.mean(weights * (gaps**2).sum(axis=2))) * self.mesh.domain.volume

    def _balanced(self, differences: Any, misfit_share: float, noise_share: float) -> float:
        """The weight at which the present estimate's penalty equals what cannot be fitted."""
        prepared = self.prepared
        noise = prepared.gradient_variance * prepared.conductivity**2 * self.mesh.domain.volume
        target = misfit_share * self._constitutive_misfit() + noise_share * noise
        return target / max(float(np.sum((differences @ self._scaled_entries) ** 2)), 1e-100)

    def _round(self, differences: Any, weight: float) -> None:
        factors = sparse.diags_array(len(self.given) * weight * self.counts)
        added = sparse.csr_array(sparse.kron(differences.T @ differences, factors))
        added.resize(self.unpenalised.matrix.shape)
        self.loss = replace(self.unpenalised, matrix=self.unpenalised.matrix + added)
        steps = int(ROUND_SHARE * self.options.steps)
        self.unknowns = self.iteration.minimise(self.loss, self.unknowns, ROUGH_TOLERANCE, steps)

    def choose_penalty(self) -> dict[str, float | str]:
        """From a first estimate: derivatives of some order, or a penalty that keeps edges."""
        self._round(penalty.differences(self.mesh, 1), FIRST_WEIGHT * self._weight_unit(1))
        share = penalty.participation(self.mesh, self._scaled_entries, self.seen)
        if share < penalty.EDGE_PARTICIPATION and self.mesh.cells > 2 * penalty.PATCH:
            return {"penalty": "edges", "penalty_weight": self._keep_edges()}
        order = penalty.best_order(self.mesh, self._scaled_entries, self.seen)
        return {"penalty": f"order {order}", "penalty_weight": self._smooth(order)}

    def _weight_unit(self, order: int) -> float:
        """The unit of a weight on derivatives of this order."""
        return float(self.mesh.domain.sides.max()) ** (2 * order)

    def _smooth(self, order: int) -> float:
        differences, weight = penalty.differences(self.mesh, order), np.inf
        least, most = (
            share * self.options.gamma_sigma * self._weight_unit(order) / wave ** (2 * order - 2)
            for share, wave in ((LEAST_WEIGHT, np.pi * self.mesh.cells), (MOST_WEIGHT, np.pi))
        )
        for _ in range(WEIGHT_ROUNDS):
            wanted = np.clip(self._balanced(differences, MISFIT_SHARE, NOISE_SHARE), least, most)
            if 1 / SETTLED < weight / wanted < SETTLED:
                break
            self._round(differences, weight := float(wanted))
        return weight

    def _keep_edges(self) -> float:
        """Edges start where the measured gradients jump, and then follow the estimate."""
        gradients, weight = self.gradients.reshape(len(self.seen), -1), 0.0
        trust = penalty.trust(self.mesh, gradients)
        self.given = [replace(g, has_gradient=trust * g.has_gradient) for g in self.given]
        self.unpenalised = self._assembled()
        for count in range(EDGE_ROUNDS):
            differences = (
                penalty.across_edges(self.mesh, self._scaled_entries)
                if count
                else penalty.across_edges(self.mesh, gradients, DATA_SOFTNESS)
            )
            wanted = self._balanced(differences, EDGE_SHARE, EDGE_SHARE)
            self._round(differences, weight := min(wanted, MOST_EDGE_WEIGHT * self._weight_unit(1)))
        return weight

    def finish(self) -> str:
        """The last solve, and the reason why it stopped."""
        iteration = self.iteration
        self.unknowns = iteration.minimise(self.loss, self.unknowns, 0.0, iteration.steps_left)
        if not iteration.converged:
            return f"took its {self.options.steps} steps"
        if np.array_equal(self._admissible(self.unknowns), self._entries(self.unknowns)):
            return "converged"
        self._within_bounds()
        return f"converged, then {BOUND_ROUNDS} rounds on the eigenvalue bounds"

    def _within_bounds(self) -> None:
        """The method of multipliers: pull the tensor to an admissible one, then move that one."""
        size, nodes, unknowns = self.tensor_size, len(self.mesh.nodes), self.unknowns
        pull = np.zeros(len(unknowns))
        pull[:size] = np.tile(self.counts, nodes)
        pull *= 0.1 * len(self.given) * self.mesh.domain.volume / nodes
        pulled = replace(self.loss, matrix=self.loss.matrix + sparse.diags_array(pull))
        multiplier, target = np.zeros_like(unknowns), unknowns.copy()
        steps = self.iteration.steps_left // BOUND_ROUNDS
        for _ in range(BOUND_ROUNDS):
            target[:size] = self._admissible(unknowns + multiplier).ravel()
            multiplier[:size] += (unknowns - target)[:size]
            loss = replace(pulled, load=pulled.load + pull * (target - multiplier))
            unknowns = self.iteration.minimise(loss, unknowns, ROUGH_TOLERANCE, steps)
        self.unknowns = unknowns


def solve(
    raw: PointTable, options: FemOptions, backend: Backend, context: Context
) -> Reconstruction:
    prepared = prepare(raw, options)
    minimiser = _Minimiser(prepared, options, backend, context)
    chosen = minimiser.choose_penalty() if options.gamma_h1 is None else {}
    reason = minimiser.finish()
    details = {"assembler": backend.NAME, "cells": minimiser.mesh.cells, **chosen}
    details |= {"steps": minimiser.iteration.taken, **prepared.details}
    return Reconstruction(minimiser.field(minimiser.unknowns), reason, details=details)
