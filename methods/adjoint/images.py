"""``adjoint`` on a voxel grid, for images and for large 3D data."""

from functools import partial

from ...problems.support.errors import InputError
from ...problems.survey.observations import Observations
from ..interface import Context, Reconstruction
from ..parts.inversion.sampled.multilevel import GridInversion, PriorMaker
from ..parts.priors.grid.matern import GridMaternPrior
from ..parts.priors.grid.total_variation import GridTotalVariationPrior
from .options import AdjointOptions


def solve(data: Observations, options: AdjointOptions, context: Context) -> Reconstruction:
    for name in (name for name in ("mean", "vertices") if getattr(options, name) is not None):
        raise InputError(f"adjoint.{name}: these data are solved on a voxel grid, which takes none")
    smooth = partial(GridMaternPrior, weight=options.weight, length=options.length)
    sharp = partial(GridTotalVariationPrior, weight=options.weight)
    priors: list[PriorMaker] = {"auto": [smooth, sharp], "smooth": [smooth], "sharp": [sharp]}[
        options.prior
    ]
    bounds = (options.lower_bound, options.upper_bound)
    settings = (options.steps, options.noise, options.robust, bounds, repr(options))
    return GridInversion(data, context, priors, *settings).solve()
