"""``hybrid`` from the parts, on a mesh or on a voxel grid."""

from dataclasses import replace
from functools import partial

from ...problems.support.errors import InputError
from ...problems.survey.observations import Observations
from ..interface import Context, Reconstruction
from ..parts.inversion.inversion import Inversion
from ..parts.inversion.outcome import Fit
from ..parts.inversion.sampled.multilevel import GridInversion
from ..parts.stages.staged import Stages
from .images import NetworkPrior
from .network import WeightPrior
from .options import HybridOptions

STEPS = {2: 14, 3: 10}
"""By dimension. A network creeps for long, so more would cost time and gain little."""
LINEARISED = "they hold the network linear in its weights"


def on_mesh(data: Observations, options: HybridOptions, context: Context) -> Reconstruction:
    def fit_fields(inversion: Inversion) -> Fit:
        places = inversion.forward.mesh.vertices, inversion.forward.spacing
        prior = WeightPrior(*places, inversion.map, options.units, context.seed)
        return inversion.fit_under(prior, options.steps or STEPS[data.dim])

    result = Stages(
        lambda forward, tensor_map, size: Inversion(forward, tensor_map, context, size=size),
        fit_fields,
        options.vertices,
    ).solve(data)
    return replace(result, details={**result.details, "rough_error_bars": LINEARISED})


def on_grid(data: Observations, options: HybridOptions, context: Context) -> Reconstruction:
    if options.vertices:
        raise InputError("hybrid.vertices: these data are solved on a voxel grid, which takes none")
    prior = partial(NetworkPrior, units=options.units)
    steps = options.steps or STEPS[data.dim]
    return GridInversion(data, context, [prior], steps, identity=repr(options)).solve()
