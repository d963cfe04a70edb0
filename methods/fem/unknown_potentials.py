"""The loss where the readings cannot be smoothed, so that the potentials are unknowns too.

Each potential and flux is that of the best uniform tensor, plus a correction in the elements. The
former holds the wells, the sources and the boundary values, which leaves the corrections without
any. The loss is minimised by Gauss-Newton, under a penalty that falls while that helps.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import sparse

from ...problems.geometry.box import Box
from ...problems.geometry.simplices import Mesh
from ...problems.survey.observations import Observations
from ...problems.survey.readings import POTENTIAL
from ...problems.survey.receivers import OfCurrent
from ...problems.survey.survey import Drive
from ...problems.tensors import (
    Array,
    TensorField,
    clip_eigenvalues,
    entry_index,
    map_eigenvalues,
    pack,
    unpack,
)
from ..interface import UNCONVERGED, Context, Reconstruction
from ..parts.aids import aids_in_effect
from ..parts.forward.grid.plan import coarsened
from ..parts.inversion.uniform_start import UniformStart
from ..parts.smoothing.outliers import screened
from . import penalty
from .elements import Coefficients, Elements, Weights
from .iteration import Iteration
from .lattice import Lattice
from .options import FemOptions
from .system import Backend, Quadratic, joined, rows_of, squared, squares

COARSER = {2: 1.0, 3: 0.625}
"""The states are factorised, which in 3D takes a coarser mesh by default."""
DIRICHLET_WEIGHT = 10.0
"""The weight of a given potential, over that of the readings."""
CURRENT_WEIGHT = 10.0
"""That of readings of the current, over that of gradients."""
BALANCE = 30.0
"""A factor on the weight of the divergence, as nothing but the equation ties the potentials."""
FIRST_WEIGHT = 3e-4
FALL = 5.0
"""The penalty's first weight, and the factor by which it falls in each round. A faster fall saves
rounds, and can step past the best weight."""
ROUNDS = 6
STEPS_A_ROUND = 25
"""The most rounds, and the conjugate gradient steps in each. More fit closer, and cost time."""
WORTHWHILE = 0.9
"""The penalty stops falling once a round leaves more than this share of the readings' misfit."""
LENGTH = 0.1
"""Second derivatives count as much as first ones over this share of the longest side."""
STIFFNESS = 3e-3
"""The share of the constitutive term that no change of the states takes up, roughly."""


class _Loss:
    """In units of the longest side, the uniform tensor, and each excitation's median gradient."""

    def __init__(self, data: Observations, options: FemOptions, degree: int) -> None:
        self.start = UniformStart(data)
        self.options = options
        dim = data.dim
        self.origin = np.array(data.domain.lower)
        self.length = float(data.domain.sides.max())
        self.cells = options.cells or round(COARSER[dim] * options.cells_for(dim, degree))
        box = Box((0.0,) * dim, tuple(data.domain.sides / self.length))
        self.lattice = Lattice(box, degree * self.cells)
        mesh = Lattice(box, self.cells).mesh
        if not data.survey.body.is_box:
            unscaled = data.mesh(self.cells**dim)
            mesh = Mesh(self.scaled(unscaled.vertices), unscaled.cells)
        self.elements = Elements(mesh, degree)
        self.entries = len(pack(np.eye(dim)))
        self.to_nodes = self.lattice.interpolation(nodes := self.elements.nodes)
        gradients = self.start.gradients(self.origin + self.length * nodes)
        sizes = np.linalg.norm(gradients, axis=2)
        self._units = np.maximum(np.median(sizes, axis=1), 0.1 * sizes.mean(axis=1))
        self._gradients = gradients / self._units[:, None, None]
        self.uniform = self.start.tensor / self.start.size
        self._at_points = [
            self._readings(k) + self._on_wall(drive)
            for k, drive in enumerate(data.survey.drives(self.start.forward.mesh))
        ]

    def scaled(self, points: Array) -> Array:
        return (points - self.origin) / self.length

    def _of_potential(self, probe: Any, weights: Array, targets: Array) -> Quadratic:
        factors = np.zeros((len(weights), self.entries + self.elements.mesh.dim + 1))
        factors[:, -1] = 1
        return squares(probe, factors, weights, targets)

    def _readings(self, k: int) -> Quadratic:
        readings = self.start.forward.readings
        predicted = self.start.homogeneous.predicted
        measured = readings.take(
            rows := np.flatnonzero((readings.excitation == k) & readings.is_usual)
        )
        sensors = self.scaled(measured.sensors)
        is_slope = measured.component != POTENTIAL
        against = sparse.diags_array(1.0 * measured.is_difference) @ self.elements.probe(
            sensors[measured.reference]
        )
        probe = self.elements.probe(sensors[measured.sensor], measured.component) - against
        targets = (measured.value - predicted[rows]) / (
            self._units[k] * np.where(is_slope, 1, self.length)
        )
        weights = np.where(is_slope, 1, self.options.gamma_readings) / max(len(rows), 1)
        # A reading beside a well tells of details that the mesh does not have.
        steepness = self.elements.probe(sensors[measured.sensor]) @ self._steepness(k)
        return self._of_potential(probe, weights / np.sqrt(np.maximum(steepness, 1)), targets)

    def _currents(self, k: int, states: Array) -> Iterator[Quadratic]:
        """The readings of J, its length or the power, linearised at these corrections."""
        readings = self.start.forward.readings
        dim = len(self.uniform)
        unit = self._units[k]
        measured = readings.take(readings.excitation == k)
        for kind in (kind for kind in measured.kinds if isinstance(kind, OfCurrent)):
            read = measured.take(measured.component - POTENTIAL == measured.receivers.index(kind))
            points = self.scaled(read.points)
            first = self.start.gradients(read.points)[k].T / unit
            probe = self.elements.probe(points)
            derivatives = [self.elements.probe(points, np.full(len(points), a)) for a in range(dim)]
            gradient = first + [slope @ states[:, -1] for slope in derivatives]
            current = -self.uniform @ first - (probe @ states[:, :dim]).T
            direct, by_current = (rate + 0 * current for rate in kind.rates(gradient, current))
            rows = rows_of(probe, np.pad(-by_current.T, ((0, 0), (self.entries, 1))))
            for slope, rate in zip(derivatives, direct):
                rows += rows_of(slope, np.pad(rate[:, None], ((0, 0), (self.entries + dim, 0))))
            gaps = read.value / kind.unit(unit, self.start.size) - kind.read(gradient, current)
            present = np.pad(states, ((0, 0), (self.entries, 0))).ravel()
            weights = CURRENT_WEIGHT / len(read) / (probe @ self._steepness(k)).clip(1)
            yield squared(rows, weights, gaps + rows @ present)

    def _steepness(self, k: int) -> Array:
        return 1 + (self._gradients[k] ** 2).sum(axis=1)

    def _on_wall(self, drive: Drive) -> Quadratic:
        """No correction of the flux where that is given, and none of a given potential."""
        space = self.start.forward.space
        kinds = np.full(len(self.start.forward.mesh.facets), "flux", object)
        for patch in drive.patches:
            kinds[patch.facets] = "flux" if patch.kind == "current" else patch.kind
        points, normals = space.facet_points(facets := np.arange(len(kinds)))
        weights = space.facet_weights(facets)
        kinds = np.repeat(kinds, len(points) // len(facets))
        weights = weights / self.length ** (space.dim - 1)
        probe = self.elements.probe(self.scaled(points))
        zeros = np.zeros(len(points))
        dirichlet = (
            DIRICHLET_WEIGHT * self.options.gamma_readings * weights * (kinds == "potential")
        )
        factors = np.pad(normals, ((0, 0), (self.entries, 1)))
        closed = self.options.gamma_b * weights * (kinds == "flux")
        return squares(probe, factors, closed, zeros) + self._of_potential(probe, dirichlet, zeros)

    def linearised(self, backend: Backend, tensors: Array, states: Array) -> Quadratic:
        at_nodes = self.to_nodes @ tensors
        sizes = np.trace(unpack(at_nodes), axis1=1, axis2=2) / len(self.uniform)
        given = []
        for k, (gradient, state) in enumerate(zip(self._gradients, states)):
            window = 1 / self._steepness(k)
            parts = (gradient @ self.uniform, at_nodes, state[:, -1])
            given.append(
                Coefficients(gradient, window / sizes, 0 * window, np.sqrt(window), *parts)
            )
        weights = Weights(BALANCE * self.options.gamma_sigma, self.options.gamma_a, 0.0)
        inside = backend.assemble(self.elements, given, weights)
        forms = [
            sum(self._currents(k, states[k]), form + self._at_points[k])
            for k, form in enumerate(inside)
        ]
        return joined(forms, self.to_nodes, self.entries)


def _stepped(before: Array, proposed: Array) -> Array:
    """The same step to first order, but one that no conductivity can take below zero."""
    root, inverse = (map_eigenvalues(before, lambda v, p=p: v**p) for p in (0.5, -0.5))
    factors = map_eigenvalues(
        inverse @ proposed @ inverse, lambda v: np.maximum(v, 1 / (2 - v.clip(max=1)))
    )
    return root @ factors @ root


def solve(
    data: Observations, options: FemOptions, backend: Backend, degree: int, context: Context
) -> Reconstruction:
    data, has_outliers = screened(coarsened(data), options.remove_outliers)
    context.aids = aids_in_effect(
        outlier_removal=has_outliers, chosen_penalty=options.gamma_h1 is None
    )
    terms = _Loss(data, options, degree)
    lattice = terms.lattice
    start = terms.start
    tensors = np.tile(pack(terms.uniform), (len(lattice.nodes), 1))
    states = np.zeros((data.excitations, len(terms.elements.nodes), data.dim + 1))
    factors = data.excitations * np.bincount(entry_index(data.dim).ravel())
    derivatives = sparse.vstack(
        [penalty.differences(lattice, 1), LENGTH * penalty.differences(lattice, 2)]
    )
    if options.gamma_h1 is not None:
        derivatives = penalty.differences(lattice, 1)

    def field(entries: Array) -> TensorField:
        size = start.size
        origin = terms.origin
        length = terms.length  # without the solver
        return lambda at: size * unpack(lattice.interpolation((at - origin) / length) @ entries)

    def misfit(entries: Array) -> float:
        return start.misfit(field(entries)(start.forward.points))

    iteration = Iteration(backend, lattice, data.structure, len(states), options, lambda *_: None)
    best = uniform = tensors
    # Without shrinkage, the start is no candidate for the result.
    least = misfit(uniform) if options.shrink_to_homogeneous else np.inf
    chosen = FIRST_WEIGHT
    reason = f"took its {ROUNDS} rounds {UNCONVERGED}"
    converged = False
    for count in range(ROUNDS):
        weight = FIRST_WEIGHT / FALL**count if options.gamma_h1 is None else options.gamma_h1
        loss = terms.linearised(backend, tensors, states)
        split = tensors.size
        sizes = np.linalg.det(unpack(tensors)) ** (1 / data.dim)
        relative = abs(derivatives).sum(axis=1) / (
            abs(derivatives) @ sizes
        )  # as a penalty on log A would be
        added = penalty.form(
            sparse.diags_array(relative) @ derivatives, weight * factors, len(loss.load)
        )
        reduced = added.matrix[:split, :split] + STIFFNESS * loss.matrix[:split, :split]
        unknowns = iteration.minimise(
            loss + added, np.append(tensors, states), 0.0, STEPS_A_ROUND, reduced
        )
        tensors = _stepped(unpack(tensors), unpack(unknowns[:split].reshape(tensors.shape)))
        tensors = pack(clip_eigenvalues(tensors, options.lower_bound, options.upper_bound))
        states = unknowns[split:].reshape(states.shape)
        before = least
        now = misfit(tensors)
        context.report(iteration.taken, now, field(tensors))
        if now < least:
            best = tensors
            least = now
            chosen = weight
        if iteration.stop == "breakdown":
            reason = str(iteration.failure)
            break
        if count > 1 and now > WORTHWHILE * before:
            reason = "converged: a weaker penalty predicts the readings no better"
            converged = True
            break
    details = {"assembler": backend.NAME, "cells": terms.cells, "penalty_weight": chosen}
    details["steps"] = iteration.taken
    aids = context.aids + aids_in_effect(shrinkage=best is uniform)
    return Reconstruction(field(best), reason, details=details, converged=converged, aids=aids)
