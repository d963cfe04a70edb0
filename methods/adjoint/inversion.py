"""``adjoint`` on a mesh: a homogeneous tensor, then a smooth field, then perhaps edges."""

from dataclasses import replace
from functools import partial

import numpy as np

from ...problems.support.errors import InputError
from ...problems.survey.observations import Observations
from ...problems.tensors import Array, entry_pairs, map_eigenvalues, unpack
from ..interface import Context, Reconstruction
from ..parts.forward.mesh.forward import Forward
from ..parts.forward.solvers import solver_named
from ..parts.inversion.gauss_newton import GaussNewtonState, until
from ..parts.inversion.inversion import Inversion, fit_of, has_converged
from ..parts.inversion.noise import NoiseModel
from ..parts.inversion.outcome import Fit
from ..parts.maps.choice import map_for, most_fields
from ..parts.maps.log_tensor import LogTensor
from ..parts.maps.map import Map
from ..parts.maps.materials import Materials
from ..parts.priors.inclusions import InclusionPrior
from ..parts.priors.smooth import SmoothPrior
from ..parts.smoothing.caveats import EDGES, caveats, independent
from ..parts.stages.staged import Stages
from .edges import Edges, is_outlined
from .interfaces import Interfaces
from .options import AdjointOptions

KNOWN_MEAN_SPREAD = 0.25
"""The prior deviation of the logarithm about a stated mean."""
INCLUSION_STEPS = 14
"""Edges creep for long, so further steps would cost time and hardly change the picture."""
MATERIAL_STEPS = 12
"""Later steps only bend the blurred field to details that sampling finds better."""


def solve(data: Observations, options: AdjointOptions, context: Context) -> Reconstruction:
    if data.materials and options.prior == "sharp":
        raise InputError("adjoint.prior: materials bring their own edges, so leave this out")
    bounds = (options.lower_bound, options.upper_bound)
    mean = None if options.mean is None else _coordinates(options.mean, data)

    def begin(forward: Forward, tensor_map: Map, size: float | None) -> Inversion[Forward]:
        noise_model = NoiseModel(forward, options.noise, options.robust)
        known = mean[: tensor_map.size] if mean is not None and size is None else None
        return Inversion(forward, tensor_map, context, noise_model, bounds, known, size)

    fit_fields = partial(_fit_fields, options=options)
    return Stages(begin, fit_fields, options.vertices, solver_named(options.cholesky)).solve(data)


def _fit_fields(inversion: Inversion[Forward], options: AdjointOptions) -> Fit:
    data = inversion.forward.observations
    if data.inclusions and options.prior == "auto":
        return _fit_inclusions(inversion, options)
    prior = SmoothPrior(inversion.forward, inversion.map, options.weight, options.length)
    if options.mean is not None:
        prior.mean_variances[:] = KNOWN_MEAN_SPREAD**2
    laplace, start = inversion.begin(prior)
    steps = inversion.descend(laplace, start, options.steps)
    if data.materials:
        smooth = until(steps, lambda now: has_converged(now) or now.count == MATERIAL_STEPS)
        fit = Interfaces(inversion, prior, Materials(data.materials)).fit(smooth)
        return _described(fit, smooth, data, has_edges=True)
    if options.prior == "smooth":
        smooth = until(steps, has_converged)
        return _described(fit_of(smooth, smooth.estimate()), smooth, data, has_edges=False)
    edges = Edges(inversion, options)
    if options.prior == "sharp":
        smooth = until(steps, is_outlined)
        trial = edges.placed(smooth)
        return _described(edges.fit(trial, smooth.estimate()), smooth, data, has_edges=True)
    selection = edges.select(laplace, start)
    has_edges = selection.chosen is not selection.plainest
    if has_edges:
        smooth = edges.on_all_readings(selection.plainest)
        fit = edges.fit(selection.chosen, smooth.estimate())
    else:
        steps = inversion.descend(laplace, selection.plainest.iterate, options.steps)
        smooth = until(steps, lambda now: now.converged)
        estimate = smooth.estimate()
        if alternative := selection.alternative:
            estimate = estimate.reaching(alternative.iterate.coordinates)
        fit = fit_of(smooth, estimate)
    fit = replace(fit, details=fit.details | {"edge_advantage": selection.advantage})
    return _described(fit, smooth, data, has_edges)


def _fit_inclusions(inversion: Inversion[Forward], options: AdjointOptions) -> Fit:
    prior = InclusionPrior(inversion.forward, inversion.map, options.weight)
    steps = inversion.descend(*inversion.begin(prior), min(options.steps, INCLUSION_STEPS))
    last = until(steps, lambda now: False)
    fit = fit_of(last, last.estimate())
    return replace(fit, details=fit.details | {"rough_error_bars": EDGES})


def _described(fit: Fit, smooth: GaussNewtonState, data: Observations, has_edges: bool) -> Fit:
    """With the caveats, and with the evidence of the smooth field and of its anisotropy."""
    prior: SmoothPrior = smooth.laplace.prior
    posterior = smooth.posterior.gaussian
    details = fit.details | caveats(independent(data), has_edges, most_fields(data))
    details["log_evidence"] = smooth.posterior.log_evidence
    if not prior.is_size.all():
        isotropic = prior.without_anisotropy(posterior)
        details["anisotropy_evidence"] = posterior.log_evidence - isotropic
    return replace(fit, details=details)


def _coordinates(mean: float | tuple[float, ...], data: Observations) -> Array:
    if not isinstance(mean, tuple):
        return map_for(data).plain(np.log(mean))
    if len(mean) != len(pairs := entry_pairs(dim := data.dim)):
        raise InputError(f"adjoint.mean: a {dim}D tensor has {len(pairs)} entries")
    if data.shape or data.zones or data.materials or data.inclusions:
        raise InputError(
            "adjoint.mean: with a shape, zones, materials or inclusions it must be a scalar"
        )
    if np.linalg.eigvalsh(tensor := unpack(np.array(mean)))[0] <= 0:
        raise InputError("adjoint.mean: the tensor is not positive definite")
    return LogTensor(dim, data.structure).coordinates(map_eigenvalues(tensor, np.log))
