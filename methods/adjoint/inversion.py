"""``adjoint`` from the parts: levels, then a smooth field, then perhaps one with edges."""

from dataclasses import replace
from functools import partial

import numpy as np

from ...problems.support.errors import InputError
from ...problems.survey.observations import Observations
from ...problems.tensors import Array, entry_pairs, map_eigenvalues, unpack
from ..interface import Context, Reconstruction
from ..parts.forward.forward import Forward
from ..parts.forward.solvers import solver_named
from ..parts.inversion.inversion import Descent, Fit, Inversion, until
from ..parts.inversion.noise import NoiseModel
from ..parts.maps.choice import map_for, most_fields
from ..parts.maps.log_tensor import LogTensor
from ..parts.maps.map import Map
from ..parts.maps.materials import Materials
from ..parts.priors.inclusions import InclusionPrior
from ..parts.priors.sharp import participation_ratio
from ..parts.priors.smooth import SmoothPrior
from ..parts.smoothing.caveats import EDGES, caveats, independent
from ..parts.stages.staged import Stages
from .edges import Edges
from .interfaces import Interfaces
from .options import AdjointOptions

KNOWN_MEAN_SPREAD = 0.25
DEAR_DECREMENT = 0.35
INCLUSION_STEPS = 14
"""Edges creep for long, by steps that hardly change the picture."""


def solve(data: Observations, options: AdjointOptions, context: Context) -> Reconstruction:
    if data.materials and options.prior == "sharp":
        raise InputError("adjoint.prior: materials bring their own edges, so leave this out")
    bounds = (options.lower_bound, options.upper_bound)
    mean = None if options.mean is None else _coordinates(options.mean, data)

    def begin(forward: Forward, tensor_map: Map, size: float | None) -> Inversion:
        noise_model = NoiseModel(forward, options.noise, options.robust)
        own = mean[: tensor_map.size] if mean is not None and size is None else None
        return Inversion(forward, tensor_map, context, noise_model, bounds, own, size)

    fit_fields = partial(_fit_fields, options=options)
    return Stages(begin, fit_fields, options.vertices, solver_named(options.cholesky)).solve(data)


def _fit_fields(inversion: Inversion, options: AdjointOptions) -> Fit:
    if inversion.forward.observations.inclusions and options.prior == "auto":
        prior = InclusionPrior(inversion.forward, inversion.map, options.weight)
        descents = inversion.descend(*inversion.begin(prior), min(options.steps, INCLUSION_STEPS))
        last = until(descents, lambda now: False)
        fit = last.fit(last.estimate())
        return replace(fit, details=fit.details | {"rough_error_bars": EDGES})
    prior = SmoothPrior(inversion.forward, inversion.map, options.weight, options.length)
    if options.mean is not None:
        prior.mean_variances[:] = KNOWN_MEAN_SPREAD**2
    data = inversion.forward.observations
    edges = Edges(inversion, options)
    if data.materials:
        edges = Interfaces(inversion, prior, Materials(data.materials))
    descents = inversion.descend(*inversion.begin(prior), options.steps)
    if inversion.forward.is_dear and options.prior == "auto" and not data.materials:
        smooth = until(descents, lambda now: now.count > 2 and _is_fitted(now))
        return _described(
            replace(smooth.fit(smooth.estimate()), converged=_is_fitted(smooth)),
            smooth,
            prior,
            False,
        )
    smooth = until(descents, lambda now: (now.count > 2 and now.converged) or edges.show(now))
    sharp = edges.fit(smooth)
    if not sharp and not smooth.converged and inversion.steps < options.steps:
        descents = inversion.descend(smooth.solver, smooth.step.iterate, options.steps)
        smooth = until(descents, lambda now: now.converged)
    return _described(sharp or smooth.fit(smooth.estimate()), smooth, prior, bool(sharp))


def _is_fitted(now: Descent) -> bool:
    """Where steps are dear, one that stays within the error bars is the last."""
    return now.converged or (now.step.decrement < DEAR_DECREMENT and not now.step.annealed)


def _described(fit: Fit, smooth: Descent, prior: SmoothPrior, has_edges: bool) -> Fit:
    data = smooth.solver.model.forward.observations
    posterior = smooth.step.posterior
    details = fit.details | caveats(independent(data), has_edges, most_fields(data))
    details["participation"] = participation_ratio(smooth.mesh, smooth.fields)
    details["log_evidence"] = smooth.step.log_evidence
    if not prior.is_size.all():
        details["anisotropy_evidence"] = posterior.log_evidence - prior.without_anisotropy(
            posterior
        )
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
