"""The loss where the readings cannot be smoothed, so that the potentials are unknowns too.

Each potential and flux is that of the best uniform tensor, plus a correction in the elements. The
former holds the wells, the sources and the boundary values, which leaves the corrections without
any. The loss is minimised by Gauss-Newton, under a penalty that falls while that helps.
"""

from collections.abc import Iterator
from itertools import chain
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
    map_eigenvalues,
    pack,
    unpack,
)
from ..interface import UNCONVERGED, Context, Reconstruction
from ..parts.aids import aids_in_effect
from ..parts.forward.grid.plan import coarsened
from ..parts.inversion.uniform_start import UniformStart
from ..parts.priors.lattice.lattice import Lattice
from ..parts.smoothing.outliers import screened
from ..parts.terms import Term, written_out
from . import penalty
from .completed import linearised_law, reading
from .elements import Coefficients, Elements
from .iteration import Iteration
from .loss import loss
from .options import FemOptions
from .system import Backend, Quadratic, System
from .terms import FemTerm, Fields, Points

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


def linearised_current(at: Fields) -> Any:
    """A reading of J, its length or the power, from its rates in ``grad u`` and ``J = -sigma``."""
    return at["by_gradient"] @ at.grad_u - at["by_current"] @ at.sigma - at["reading"]


class _Loss:
    """In units of the longest side, the uniform tensor, and each excitation's median gradient."""

    def __init__(
        self, data: Observations, options: FemOptions, backend: Backend, degree: int
    ) -> None:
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
        self.system = System(backend, self.elements, self.lattice)
        nodes = self.elements.nodes
        gradients = self.start.gradients(self.origin + self.length * nodes)
        sizes = np.linalg.norm(gradients, axis=2)
        self._units = np.maximum(np.median(sizes, axis=1), 0.1 * sizes.mean(axis=1))
        self._gradients = gradients / self._units[:, None, None]
        self.uniform = self.start.tensor / self.start.size
        self._fixed_terms = [
            [*self._of_setup(drive), *self._readings(k)]
            for k, drive in enumerate(data.survey.drives(self.start.forward.mesh))
        ]
        self.terms = self._fixed_terms
        """Those of each excitation, in the latest linearisation."""

    def scaled(self, points: Array) -> Array:
        return (points - self.origin) / self.length

    def _readings(self, k: int) -> Iterator[FemTerm]:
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
        # A reading beside a well tells of details that the mesh does not have.
        steepness = self.elements.probe(sensors[measured.sensor]) @ self._steepness(k)
        measure = 1 / max(len(rows), 1) / np.sqrt(np.maximum(steepness, 1))
        kinds = (("potential", self.options.gamma_readings, ~is_slope), ("gradient", 1.0, is_slope))
        for name, weight, own in kinds:
            if own.any():
                points = Points(probe[own], measure[own], {"reading": targets[own]})
                yield Term(name, weight, points, reading)

    def _currents(self, k: int, states: Array) -> Iterator[FemTerm]:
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
            slopes = [self.elements.probe(points, np.full(len(points), a)) for a in range(dim)]
            grad_u = np.array([slope @ states[:, -1] for slope in slopes])
            sigma = (probe @ states[:, :dim]).T
            gradient = first + grad_u
            current = -self.uniform @ first - sigma
            by_gradient, by_current = (rate + 0 * current for rate in kind.rates(gradient, current))
            gaps = read.value / kind.unit(unit, self.start.size) - kind.read(gradient, current)
            present = (by_gradient * grad_u - by_current * sigma).sum(axis=0)
            given = {"by_gradient": by_gradient.T, "by_current": by_current.T}
            given["reading"] = gaps + present
            measure = 1 / len(read) / (probe @ self._steepness(k)).clip(1)
            sensors = Points(probe, measure, given, tuple(slopes))
            name = f"reading_{measured.receivers.index(kind)}"
            yield Term(name, CURRENT_WEIGHT, sensors, linearised_current)

    def _steepness(self, k: int) -> Array:
        return 1 + (self._gradients[k] ** 2).sum(axis=1)

    def _of_setup(self, drive: Drive) -> list[FemTerm]:
        """The paper's terms. They allow no correction of a flux or a potential that is given."""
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
        closed = Points(probe, weights * (kinds == "flux"), {"normals": normals, "flux": zeros})
        held = Points(probe, weights * (kinds == "potential"), {"reading": zeros})
        changes = {"gamma_sigma": BALANCE * self.options.gamma_sigma, "gamma_h1": None}
        options = self.options.model_copy(update=changes)
        terms = loss(options, [closed] if closed.measure.any() else [], law=linearised_law)
        if held.measure.any():
            terms.append(Term("boundary", DIRICHLET_WEIGHT * options.gamma_readings, held, reading))
        return terms

    def linearised(self, tensors: Array, states: Array) -> Quadratic:
        at_nodes = self.system.to_nodes @ tensors
        sizes = np.trace(unpack(at_nodes), axis1=1, axis2=2) / len(self.uniform)
        given = []
        for k, (gradient, state) in enumerate(zip(self._gradients, states)):
            window = 1 / self._steepness(k)
            parts = (gradient @ self.uniform, at_nodes, state[:, -1])
            given.append(
                Coefficients(gradient, window / sizes, 0 * window, np.sqrt(window), *parts)
            )
        self.terms = [
            [*fixed, *self._currents(k, states[k])] for k, fixed in enumerate(self._fixed_terms)
        ]
        return self.system.assembled(given, self.terms)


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
    problem = _Loss(data, options, backend, degree)
    lattice = problem.lattice
    start = problem.start
    tensors = np.tile(pack(problem.uniform), (len(lattice.nodes), 1))
    states = np.zeros((data.excitations, len(problem.elements.nodes), data.dim + 1))
    derivatives = sparse.vstack([lattice.differences(1), LENGTH * lattice.differences(2)])
    if options.gamma_h1 is not None:
        derivatives = lattice.differences(1)

    def field(entries: Array) -> TensorField:
        size = start.size
        origin = problem.origin
        length = problem.length  # without the solver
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
        form = problem.linearised(tensors, states)
        split = tensors.size
        sizes = np.linalg.det(unpack(tensors)) ** (1 / data.dim)
        # As a penalty on log A would be.
        relative = abs(derivatives).sum(axis=1) / (abs(derivatives) @ sizes)
        prior = penalty.prior(sparse.diags_array(relative) @ derivatives, weight, data.excitations)
        added = problem.system.on_lattice(prior, len(form.load))
        reduced = added.matrix[:split, :split] + STIFFNESS * form.matrix[:split, :split]
        unknowns = iteration.minimise(
            form + added, np.append(tensors, states), 0.0, STEPS_A_ROUND, reduced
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
    details = {"assembler": backend.NAME, "cells": problem.cells, "penalty_weight": chosen}
    details["steps"] = iteration.taken
    weights = [(term.name, term.weight) for term in chain(*problem.terms)]
    details["terms"] = written_out([*weights, ("prior", chosen)])
    aids = context.aids + aids_in_effect(shrinkage=best is uniform)
    return Reconstruction(field(best), reason, details=details, converged=converged, aids=aids)
