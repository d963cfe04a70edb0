"""The fit under the prior with edges, which starts from the smooth field."""

from dataclasses import replace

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
from ..parts.priors.posterior import Prior
from ..parts.priors.sparse import VARIANCE_RANGE
from ..parts.priors.total_variation import TotalVariationPrior, steepness
from .options import AdjointOptions

FINAL_POWER = 0.3
"""A power below one gives edges their full height. A first step under total variation itself, which
has no false minima, places them."""
FINAL_STEPS = 8
"""Edges creep for long, so further steps would cost time and hardly change the picture."""
EDGE_VERTICES = {2: 2000, 3: 1000}
"""Refinement along edges adds about this many. More would sharpen them, and slow each step."""


def forward_of(state: GaussNewtonState) -> Forward:
    return state.iterate.linearisation.model.forward


def fields_of(state: GaussNewtonState) -> Array:
    """``(vertices, fields)``, less their mean."""
    return state.laplace.prior.basis.field(state.iterate.coefficients)


def fit_edges(
    inversion: Inversion[Forward], smooth: GaussNewtonState, options: AdjointOptions
) -> GaussNewtonState:
    """Place the edges, refine the mesh along them, and sharpen them there.

    The prior has the smooth one's stretch, so that layers cost as little under both.
    """
    stretch = smooth.laplace.prior.stretch
    placed = _placed(inversion, smooth, options.weight, stretch)
    coarse = forward = inversion.forward
    fields = fields_of(placed)
    if not coarse.nuisance.has_unknown_boundary:  # its parameters are bound to the mesh
        forward = coarse.on(_refined(coarse, fields))
    fields = coarse.mesh.interpolation(forward.mesh.vertices) @ fields
    prior = TotalVariationPrior(forward, inversion.map, options.weight, FINAL_POWER, stretch)
    prior.variances = placed.laplace.prior.variances
    laplace = _laplace(placed, forward, prior)
    start = laplace.at(fields.ravel(), placed.iterate.constants, placed.iterate.noise)
    return until(inversion.descend(laplace, start, min(options.steps, FINAL_STEPS)), _has_settled)


def blended(smooth: GaussNewtonState, sharp: GaussNewtonState, share: float) -> Fit:
    """The logarithm is this share of the way from the smooth field to the sharp one.

    The error bars are those of the smooth field, widened to reach both, since the sharp prior has
    fitted the places of its edges and would be sure of them. The predicted readings are those of
    the field with the larger share.
    """
    estimate = _moved(smooth.estimate(), forward_of(sharp).mesh)
    ends = (estimate.coordinates, sharp.iterate.coordinates)
    estimate = replace(estimate, coordinates=(1 - share) * ends[0] + share * ends[1])
    for end in ends:
        estimate = estimate.reaching(end)
    if share < 0.5:
        return fit_of(smooth, estimate)
    return replace(fit_of(sharp, estimate), converged=sharp.count > 1 and not sharp.annealed)


def _placed(
    inversion: Inversion[Forward], smooth: GaussNewtonState, weight: float | None, stretch: Array
) -> GaussNewtonState:
    """One step under plain total variation."""
    fields = fields_of(smooth)
    prior = TotalVariationPrior(inversion.forward, inversion.map, weight, stretch=stretch)
    if weight is None:
        spreads = [np.var(fields[:, group], axis=0).mean() for group in prior.groups]
        prior.variances = np.clip(spreads, *VARIANCE_RANGE)
    noise = smooth.iterate.noise
    # What a smooth field could not fit may be an edge, so all but gross outliers regain weight.
    weights = np.where(noise.weights > 1e-3, noise.weights**0.5, noise.weights)
    laplace = _laplace(smooth, inversion.forward, prior)
    start = laplace.at(fields.ravel(), smooth.iterate.constants, Noise(noise.variances, weights))
    return next(inversion.descend(laplace, start, 1))


def _laplace(before: GaussNewtonState, forward: Forward, prior: Prior) -> DenseLaplace:
    earlier = before.laplace
    assert isinstance(earlier, DenseLaplace)
    model = replace(earlier.model, forward=forward)
    sketch = earlier.sketch if forward is earlier.model.forward else None
    return DenseLaplace(model, prior, earlier.noise_model, learns_nuisance=False, sketch=sketch)


def _has_settled(state: GaussNewtonState) -> bool:
    return state.count > 1 and not state.annealed and state.update.movement < 3 * SMALL_MOVEMENT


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
