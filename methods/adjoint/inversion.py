"""``adjoint`` on a mesh: a homogeneous tensor, then a smooth field, then perhaps edges."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from itertools import chain

import numpy as np

from ...problems.support.errors import InputError
from ...problems.survey.observations import Observations
from ...problems.tensors import Array, entry_pairs, map_eigenvalues, unpack
from ..interface import Context, Reconstruction
from ..parts.forward.mesh.forward import Forward
from ..parts.forward.solvers import solver_named
from ..parts.inversion.dense.laplace import DenseLaplace
from ..parts.inversion.dense.sketch import MeshSketch
from ..parts.inversion.gauss_newton import GaussNewtonState, Iterate, until
from ..parts.inversion.inversion import Inversion, fit_of, has_converged
from ..parts.inversion.noise import NoiseModel
from ..parts.inversion.outcome import Fit
from ..parts.maps.choice import map_for, most_fields
from ..parts.maps.log_tensor import LogTensor
from ..parts.maps.map import Map
from ..parts.priors.inclusions import InclusionPrior
from ..parts.priors.smooth import SmoothPrior
from ..parts.smoothing.caveats import EDGES, caveats, independent
from ..parts.stages.staged import Stages
from .edge_share import edge_advantage, may_have_edges, sharp_share, tail_score
from .edges import blended, fit_edges, forward_of
from .interfaces import fit_materials
from .options import AdjointOptions

KNOWN_MEAN_SPREAD = 0.25
"""The prior deviation of the logarithm about a stated mean."""
FURTHER_STEPS = 3
"""With many readings the prior adapts only once in a step, and lags behind the field."""
INCLUSION_STEPS = 14
"""Edges creep for long, so further steps would cost time and hardly change the picture."""


def solve(data: Observations, options: AdjointOptions, context: Context) -> Reconstruction:
    if data.materials and options.prior == "sharp":
        raise InputError("adjoint.prior: materials bring their own edges, so leave this out")
    bounds = (options.lower_bound, options.upper_bound)
    mean = None if options.mean is None else _coordinates(options.mean, data)

    def begin(forward: Forward, tensor_map: Map, size: float | None) -> Inversion[Forward]:
        noise_model = NoiseModel(forward, options.noise, options.robust)
        known = mean[: tensor_map.size] if mean is not None and size is None else None
        return Inversion(forward, tensor_map, context, noise_model, bounds, known, size)

    fit_fields = partial(_way_to_fit(data, options), options=options)
    return Stages(begin, fit_fields, options.vertices, solver_named(options.cholesky)).solve(data)


def _way_to_fit(data: Observations, options: AdjointOptions) -> Callable[..., Fit]:
    if data.materials:
        return _fit_materials
    if data.inclusions and options.prior == "auto":
        return _fit_inclusions
    return {"auto": _fit_weighed, "smooth": _fit_smooth, "sharp": _fit_sharp}[options.prior]


def _smooth_start(
    inversion: Inversion[Forward], options: AdjointOptions
) -> tuple[DenseLaplace, Iterate]:
    prior = SmoothPrior(inversion.forward, inversion.map, options.weight, options.length)
    if options.mean is not None:
        prior.mean_variances[:] = KNOWN_MEAN_SPREAD**2
    return inversion.begin(prior)


def _smooth_steps(
    inversion: Inversion[Forward], options: AdjointOptions
) -> Iterator[GaussNewtonState]:
    return inversion.descend(*_smooth_start(inversion, options), options.steps)


def _smooth(inversion: Inversion[Forward], options: AdjointOptions) -> GaussNewtonState:
    steps = _smooth_steps(inversion, options)
    first = until(steps, has_converged)
    if len(inversion.forward.data) <= MeshSketch.most_exact:
        return first
    return until(
        chain([first], steps),
        lambda now: now.count >= first.count + FURTHER_STEPS and now.converged,
    )


def _fit_smooth(inversion: Inversion[Forward], options: AdjointOptions) -> Fit:
    smooth = _smooth(inversion, options)
    return _described(fit_of(smooth, smooth.estimate()), smooth, has_edges=False)


def _fit_sharp(inversion: Inversion[Forward], options: AdjointOptions) -> Fit:
    smooth = _smooth(inversion, options)
    sharp = fit_edges(inversion, smooth, options)
    return _described(blended(smooth, sharp, 1.0), smooth, has_edges=True)


def _fit_weighed(inversion: Inversion[Forward], options: AdjointOptions) -> Fit:
    """The smooth field, the sharp one, or as much of each as the readings support."""
    smooth = _smooth(inversion, options)
    tails = tail_score(smooth, inversion.context.seed)
    details = {"tail_score": tails}
    if may_have_edges(smooth, tails):
        sharp = fit_edges(inversion, smooth, options)
        details["edge_advantage"] = advantage = edge_advantage(smooth, sharp, tails)
        share = sharp_share(smooth, sharp, advantage)
        fit = blended(smooth, sharp, share)
    else:
        share = 0.0
        fit = fit_of(smooth, smooth.estimate())
    fit = replace(fit, details=fit.details | details | {"smooth_share": 1 - share})
    return _described(fit, smooth, has_edges=share > 0)


def _fit_materials(inversion: Inversion[Forward], options: AdjointOptions) -> Fit:
    fit, smooth = fit_materials(inversion, options, _smooth_steps(inversion, options))
    return _described(fit, smooth, has_edges=True)


def _fit_inclusions(inversion: Inversion[Forward], options: AdjointOptions) -> Fit:
    prior = InclusionPrior(inversion.forward, inversion.map, options.weight)
    steps = inversion.descend(*inversion.begin(prior), min(options.steps, INCLUSION_STEPS))
    last = until(steps, lambda now: False)
    fit = fit_of(last, last.estimate())
    return replace(fit, details=fit.details | {"rough_error_bars": EDGES})


def _described(fit: Fit, smooth: GaussNewtonState, has_edges: bool) -> Fit:
    """With the caveats, and with the evidence of the smooth field and of its anisotropy."""
    data = forward_of(smooth).observations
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
