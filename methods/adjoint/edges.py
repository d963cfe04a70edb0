"""The choice between a smooth field and one with edges, and the fit with edges if that wins."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import islice

import numpy as np

from ...problems.geometry.refinement import bisect, longest_edges
from ...problems.geometry.simplices import Mesh
from ...problems.tensors import Array
from ..parts.forward.mesh.forward import Forward
from ..parts.inversion.dense.laplace import DenseLaplace
from ..parts.inversion.estimate import Estimate
from ..parts.inversion.gauss_newton import SMALL_MOVEMENT, GaussNewtonState, Iterate, until
from ..parts.inversion.inversion import Inversion, fit_of
from ..parts.inversion.noise import Noise
from ..parts.inversion.outcome import Fit
from ..parts.inversion.select import Selection, held_out, select
from ..parts.priors.posterior import Prior
from ..parts.priors.sparse import VARIANCE_RANGE
from ..parts.priors.total_variation import TotalVariationPrior, steepness
from .options import AdjointOptions

TRIAL_STEPS = 5
"""The budget of the prior with edges. More steps would find fainter edges, and slow every fit."""
FINAL_POWER = 0.3
"""A power below one gives edges their full height. A first step under total variation itself, which
has no false minima, places them."""
FINAL_STEPS = 8
"""Edges creep for long, so further steps would cost time and hardly change the picture."""
EDGE_VERTICES = {2: 2000, 3: 1000}
"""Refinement along edges adds about this many. More would sharpen them, and slow each step."""


def is_outlined(state: GaussNewtonState) -> bool:
    """Whether further steps would hardly change the picture."""
    return state.count > 2 and (_has_settled(state) or state.converged)


def fields_of(state: GaussNewtonState) -> Array:
    """``(vertices, fields)``, less their mean."""
    return state.laplace.prior.basis.field(state.iterate.coefficients)


def forward_of(state: GaussNewtonState) -> Forward:
    return state.iterate.linearisation.model.forward


@dataclass(frozen=True)
class Edges:
    inversion: Inversion[Forward]
    options: AdjointOptions

    def select(self, laplace: DenseLaplace, start: Iterate) -> Selection:
        """Fit both priors without some readings, and see which predicts those better."""
        is_held_out = held_out(self.inversion.forward, self.inversion.context.seed)
        smooth = until(
            self.inversion.descend(laplace, start, self.options.steps, is_held_out), is_outlined
        )
        return select(smooth, [self._trial(smooth, is_held_out)], is_held_out)

    def on_all_readings(self, smooth: GaussNewtonState) -> GaussNewtonState:
        """One more step of the smooth field, for its error bars and its evidence."""
        laplace = self._laplace(smooth, self.inversion.forward, smooth.laplace.prior)
        return next(self.inversion.descend(laplace, smooth.iterate, 1))

    def _trial(self, smooth: GaussNewtonState, is_held_out: Array) -> Iterator[GaussNewtonState]:
        placed = self.placed(smooth, is_held_out)
        yield placed
        yield from islice(
            self._sharpened(placed, self.inversion.forward, is_held_out), TRIAL_STEPS - 1
        )

    def placed(
        self, smooth: GaussNewtonState, is_held_out: Array | None = None
    ) -> GaussNewtonState:
        """One step under plain total variation, from the smooth field."""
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
        return next(self.inversion.descend(laplace, start, 1, is_held_out))

    def _sharpened(
        self, before: GaussNewtonState, forward: Forward, is_held_out: Array | None = None
    ) -> Iterator[GaussNewtonState]:
        """The steps under the final power, on the mesh of ``forward``."""
        fields = forward_of(before).mesh.interpolation(forward.mesh.vertices) @ fields_of(before)
        prior = TotalVariationPrior(forward, self.inversion.map, self.options.weight, FINAL_POWER)
        prior.variances = before.laplace.prior.variances
        laplace = self._laplace(before, forward, prior)
        start = laplace.at(fields.ravel(), before.iterate.constants, before.iterate.noise)
        steps = min(self.options.steps, FINAL_STEPS)
        for state in self.inversion.descend(laplace, start, steps, is_held_out):
            yield state
            if state.count > 1 and _has_settled(state):
                return

    def fit(self, trial: GaussNewtonState, smooth: Estimate, is_blended: bool = False) -> Fit:
        """Sharpen a trial's edges on all the readings, and on a mesh that is refined along them.

        ``is_blended``: whether the smooth field takes over as far as the readings resolve nothing,
        because a misplaced edge errs by more than a blurred one.
        """
        forward = self.inversion.forward
        if not forward.nuisance.has_unknown_boundary:  # its parameters are bound to the mesh
            forward = forward.on(_refined(forward, fields_of(trial)))
        sharp = until(self._sharpened(trial, forward), lambda _: False)
        smooth = _moved(smooth, forward.mesh)
        coordinates = sharp.iterate.coordinates
        estimate = replace(smooth, coordinates=coordinates).reaching(smooth.coordinates)
        fit = replace(fit_of(sharp, estimate), converged=not sharp.annealed)
        return _blended(fit, smooth) if is_blended else fit

    def _laplace(self, before: GaussNewtonState, forward: Forward, prior: Prior) -> DenseLaplace:
        assert isinstance(before.laplace, DenseLaplace)
        model = replace(before.laplace.model, forward=forward)
        sketch = before.laplace.sketch if forward is before.laplace.model.forward else None
        noise_model = self.inversion.noise_model
        return DenseLaplace(model, prior, noise_model, learns_nuisance=False, sketch=sketch)


def _has_settled(state: GaussNewtonState) -> bool:
    return not state.annealed and state.update.movement < 3 * SMALL_MOVEMENT


def _refined(forward: Forward, fields: Array) -> Mesh:
    """A mesh whose cells are smaller where the fields change most."""
    mesh = forward.mesh
    dim = mesh.dim
    for _ in range(dim):
        need = steepness(mesh, fields) * longest_edges(mesh) * mesh.volumes**0.5
        least = np.sort(need)[-min(int(EDGE_VERTICES[dim] * (dim - 1) / dim), len(need))]
        marked = need > max(least, 0.1 * need.max())
        finer = bisect(mesh, marked, forward.observations.survey.body.round_parts)
        fields = mesh.interpolation(finer.vertices) @ fields
        mesh = finer
    return mesh


def _moved(estimate: Estimate, mesh: Mesh) -> Estimate:
    """The field and its posterior covariances, interpolated to another mesh."""
    interpolation = estimate.mesh.interpolation(mesh.vertices)

    def moved(nodal: Array) -> Array:
        return (interpolation @ nodal.reshape(len(nodal), -1)).reshape(-1, *nodal.shape[1:])

    arrays = (estimate.coordinates, estimate.covariances, estimate.variation)
    return Estimate(mesh, estimate.map, *map(moved, arrays))


def _blended(fit: Fit, smooth: Estimate) -> Fit:
    """The fit, moved towards the smooth field by the share that the readings leave unresolved."""
    shares = smooth.unresolved
    sharp = fit.estimate.coordinates
    coordinates = sharp + shares[:, None] * (smooth.coordinates - sharp)
    estimate = replace(fit.estimate, coordinates=coordinates)
    details = fit.details | {"smooth_share": float(np.median(shares))}
    return replace(fit, estimate=estimate, details=details)
