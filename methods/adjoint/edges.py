"""The choice between a smooth field and one with edges, and the fit with edges if that wins."""

from collections.abc import Iterator
from copy import copy
from dataclasses import dataclass, replace

import numpy as np

from ...problems.geometry.refinement import bisect, longest_edges
from ...problems.geometry.simplices import Mesh
from ...problems.tensors import Array
from ..parts.forward.mesh.forward import Forward
from ..parts.inversion.dense.laplace import DenseLaplace
from ..parts.inversion.estimate import Estimate
from ..parts.inversion.gauss_newton import SMALL_MOVEMENT, GaussNewtonState, until
from ..parts.inversion.inversion import Inversion, fit_of
from ..parts.inversion.noise import Noise
from ..parts.inversion.outcome import Fit
from ..parts.inversion.select import TRIAL_STEPS, Selection, held_out, select
from ..parts.priors.posterior import Prior
from ..parts.priors.sparse import VARIANCE_RANGE
from ..parts.priors.total_variation import TotalVariationPrior, steepness
from .options import AdjointOptions

FINAL_STEPS = 8
"""Edges creep for long, so further steps would cost time and hardly change the picture."""
FINAL_POWER = 0.3
"""Below one, edges get their full height. The trial keeps to one, which invents fewer of them."""
EDGE_VERTICES = {2: 2000, 3: 1000}
"""Refinement along edges adds about this many. More would sharpen them, and slow each step."""


def is_outlined(state: GaussNewtonState) -> bool:
    """Whether further steps would hardly change the picture."""
    is_slow = not state.annealed and state.update.movement < 3 * SMALL_MOVEMENT
    return is_slow or state.converged


def fields_of(state: GaussNewtonState) -> Array:
    """``(vertices, fields)``, less their mean."""
    return state.laplace.prior.basis.field(state.iterate.coefficients)


@dataclass(frozen=True)
class Edges:
    inversion: Inversion[Forward]
    options: AdjointOptions

    def select(self, smooth: GaussNewtonState) -> Selection:
        """Fit both priors again without some readings, and see which predicts those better."""
        forward = self.inversion.forward
        is_held_out = held_out(
            len(forward.readings), len(forward.data), self.inversion.context.seed
        )
        laplace = self._laplace(smooth, forward, copy(smooth.laplace.prior))
        steps = self.inversion.descend(laplace, smooth.iterate, TRIAL_STEPS[0], is_held_out)
        plain = until(steps, is_outlined)
        return select(plain, [self.trial(plain, is_held_out)], is_held_out)

    def trial(
        self, smooth: GaussNewtonState, is_held_out: Array | None = None
    ) -> Iterator[GaussNewtonState]:
        """The steps under total variation, from the smooth field."""
        forward = self.inversion.forward
        fields = fields_of(smooth)
        prior = TotalVariationPrior(forward, self.inversion.map, self.options.weight)
        if self.options.weight is None:
            spreads = [np.var(fields[:, group], axis=0).mean() for group in prior.groups]
            prior.variances = np.clip(spreads, *VARIANCE_RANGE)
        noise = smooth.iterate.noise  # what a smooth field could not fit may be an edge
        weights = np.where(noise.weights > 1e-3, noise.weights**0.5, noise.weights)
        laplace = self._laplace(smooth, forward, prior)
        start = laplace.at(
            fields.ravel(), smooth.iterate.constants, Noise(noise.variances, weights)
        )
        return self.inversion.descend(laplace, start, self.options.steps, is_held_out)

    def fit(self, trial: GaussNewtonState, smooth: Estimate) -> Fit:
        """Sharpen the trial's edges on all readings, and on a mesh that is refined along them."""
        forward = self.inversion.forward
        fields = fields_of(trial)
        if not forward.nuisance.has_unknown_boundary:  # its parameters are bound to the mesh
            mesh, fields = _refined(forward, fields)
            forward = forward.on(mesh)
        prior = TotalVariationPrior(forward, self.inversion.map, self.options.weight, FINAL_POWER)
        prior.variances = trial.laplace.prior.variances
        laplace = self._laplace(trial, forward, prior)
        start = laplace.at(fields.ravel(), trial.iterate.constants, trial.iterate.noise)
        steps = self.inversion.descend(laplace, start, min(self.options.steps, FINAL_STEPS))
        sharp = until(steps, lambda now: now.count > 1 and _has_settled(now))
        estimate = _with_error_bars_of(smooth, forward.mesh, sharp.iterate.coordinates)
        return replace(fit_of(sharp, estimate), converged=not sharp.annealed)

    def _laplace(self, before: GaussNewtonState, forward: Forward, prior: Prior) -> DenseLaplace:
        assert isinstance(before.laplace, DenseLaplace)
        model = replace(before.laplace.model, forward=forward)
        return DenseLaplace(model, prior, self.inversion.noise_model, learns_nuisance=False)


def _has_settled(state: GaussNewtonState) -> bool:
    return not state.annealed and state.update.movement < 3 * SMALL_MOVEMENT


def _refined(forward: Forward, fields: Array) -> tuple[Mesh, Array]:
    """The same fields on a mesh whose cells are smaller where they change most."""
    mesh = forward.mesh
    dim = mesh.dim
    for _ in range(dim):
        need = steepness(mesh, fields) * longest_edges(mesh) * mesh.volumes**0.5
        least = np.sort(need)[-min(int(EDGE_VERTICES[dim] * (dim - 1) / dim), len(need))]
        marked = need > max(least, 0.1 * need.max())
        finer = bisect(mesh, marked, forward.observations.survey.body.round_parts)
        fields = mesh.interpolation(finer.vertices) @ fields
        mesh = finer
    return mesh, fields


def _with_error_bars_of(smooth: Estimate, mesh: Mesh, coordinates: Array) -> Estimate:
    """A field with edges, and the smooth field's error bars, widened to reach that field."""
    interpolation = smooth.mesh.interpolation(mesh.vertices)

    def moved(nodal: Array) -> Array:
        return (interpolation @ nodal.reshape(len(nodal), -1)).reshape(-1, *nodal.shape[1:])

    sharp = Estimate(
        mesh, smooth.map, coordinates, moved(smooth.covariances), moved(smooth.variation)
    )
    return sharp.reaching(moved(smooth.coordinates))
