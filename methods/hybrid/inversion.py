"""``hybrid`` from the parts, on a mesh or on a voxel grid."""

from dataclasses import replace
from functools import partial

from ...problems.support.errors import InputError
from ...problems.survey.observations import Observations
from ..interface import Context, Reconstruction
from ..parts.inversion.gauss_newton import until
from ..parts.inversion.inversion import Inversion, fit_of, has_converged
from ..parts.inversion.outcome import Fit
from ..parts.inversion.sampled.multilevel import GridInversion
from ..parts.stages.staged import Stages
from .images import NetworkPrior
from .laplace import NetworkLaplace
from .options import HybridOptions
from .prior import ValuePrior

STEPS = {2: 12, 3: 10}
"""By dimension. A network creeps for long, so more would cost time and gain little."""
EDGES = {"auto": None, "smooth": False, "sharp": True}
LINEARISED = "they hold the network linear in its weights"


def on_mesh(data: Observations, options: HybridOptions, context: Context) -> Reconstruction:
    def fit_fields(inversion: Inversion) -> Fit:
        forward = inversion.forward
        places = forward.mesh.vertices, forward.readings.sensors, forward.spacing
        prior = ValuePrior(*places, inversion.map, options.units, context.seed)
        plain, start = inversion.begin(prior)
        laplace = NetworkLaplace(plain, EDGES[options.prior])
        steps = inversion.descend(laplace, start, options.steps or STEPS[data.dim])
        last = until(steps, has_converged)
        fit = fit_of(last, last.estimate())
        return replace(fit, details=fit.details | prior.matern.summary)

    result = Stages(
        lambda forward, tensor_map, size: Inversion(forward, tensor_map, context, size=size),
        fit_fields,
        options.vertices,
    ).solve(data)
    return replace(result, details={**result.details, "rough_error_bars": LINEARISED})


def on_grid(data: Observations, options: HybridOptions, context: Context) -> Reconstruction:
    if options.vertices:
        raise InputError("hybrid.vertices: these data are solved on a voxel grid, which takes none")
    prior = partial(NetworkPrior, units=options.units, edges=options.prior == "sharp")
    steps = options.steps or STEPS[data.dim]
    return GridInversion(data, context, [prior], steps, identity=repr(options)).solve()
