"""How much of the result is the field with edges, and how much the smooth one.

Both tests use all the readings. `tail_score` needs only the smooth fit, so most Gaussian fields are
spared the fit with edges. `edge_advantage` tells edges from smooth bumps, which score high too.
The constants were tuned on the families ``texture``, ``trust`` and ``aquifer-2d``.
"""

import numpy as np

from ...problems.geometry.simplices import Mesh
from ...problems.tensors import Array
from ..parts.inversion.gauss_newton import GaussNewtonState
from ..parts.priors.smooth import SmoothPrior
from ..parts.priors.total_variation import steepness
from .edges import fields_of, forward_of

REPLICATES = 64
"""They tell the spread of the kurtosis to about a tenth."""
LEAST_TAILS = 1.0
LEAST_PARAMETERS = 100
"""Edges are ruled out by a lower `tail_score`, from a fit with more effective parameters."""
HEAVY_TAILS = 3.0
"""Chance can give a lower `tail_score`."""
PER_TAILS = 0.75
"""Each unit by which the score falls short of `HEAVY_TAILS` costs this much advantage."""
PER_SMOOTHNESS = 0.8
"""The sharp prior is fitted to its own edges, so it gains evidence on a smooth field too. The
smoother the Matern field that the readings choose, the more it must gain."""
MOST_SMOOTHNESS = 10.0
"""Readings hardly tell smoother fields apart."""
PER_RINGING = 2.0
"""A smooth field rings about an edge, and not about a bump, so its excess of slope counts."""
PER_READING = 2.0
"""The log evidence for each reading that the smooth fit sets aside, and the sharp one explains."""
UNDECIDED = (0.2, 0.7)
"""Between these advantages, the result passes from the smooth field to the sharp one."""


def tail_score(smooth: GaussNewtonState, seed: int) -> float:
    """By how many standard deviations the slopes of the smooth fit have a greater kurtosis than
    they would have if the field were drawn from the smooth prior."""
    prior: SmoothPrior = smooth.laplace.prior
    mesh = forward_of(smooth).mesh
    replicates = prior.replicated_fits(smooth.posterior.gaussian, REPLICATES, seed)
    expected = [_log_kurtosis(mesh, replicate) for replicate in replicates]
    found = _log_kurtosis(mesh, fields_of(smooth))
    return float((found - np.mean(expected)) / np.std(expected))


def may_have_edges(smooth: GaussNewtonState, tails: float) -> bool:
    """Few readings blur any edge, so their `tail_score` cannot rule one out."""
    return tails > LEAST_TAILS or smooth.update.effective_dof < LEAST_PARAMETERS


def edge_advantage(smooth: GaussNewtonState, sharp: GaussNewtonState, tails: float) -> float:
    """The sharp prior's lead in log evidence for each effective parameter of the smooth fit,
    corrected by the smooth field's ringing, its smoothness and its `tail_score`."""
    prior: SmoothPrior = smooth.laplace.prior
    lead = sharp.posterior.log_evidence - smooth.posterior.log_evidence
    lead += PER_READING * max(sharp.used.weights.sum() - smooth.used.weights.sum(), 0.0)
    ringing = max(_mean_slope(smooth) / _mean_slope(sharp), 1.0)
    smoothness = min(prior.summary["smoothness"], MOST_SMOOTHNESS)
    return float(
        lead / max(smooth.update.effective_dof, 1.0)
        + PER_RINGING * np.log(ringing)
        - PER_SMOOTHNESS * np.log(smoothness)
        - PER_TAILS * max(HEAVY_TAILS - tails, 0.0)
    )


def sharp_share(smooth: GaussNewtonState, sharp: GaussNewtonState, advantage: float) -> float:
    """Under a fixed noise that is too low, the sharp fit owes its evidence to a raised noise. It
    then counts only if it removes most of the misfit."""
    if sharp.annealed and sharp.laplace.noise_model.deviation is not None:
        before, after = (np.mean(state.residuals**2) for state in (smooth, sharp))
        if after > before / 2:
            return 0.0
    return float(np.interp(advantage, UNDECIDED, (0, 1)))


def _moment(mesh: Mesh, fields: Array, power: int) -> float:
    """The mean of this power of the slope. It is positive even for a constant field."""
    return float(np.average((steepness(mesh, fields) + 1e-50) ** power, weights=mesh.volumes))


def _log_kurtosis(mesh: Mesh, fields: Array) -> float:
    return float(np.log(_moment(mesh, fields, 4) / _moment(mesh, fields, 2) ** 2))


def _mean_slope(state: GaussNewtonState) -> float:
    return _moment(forward_of(state).mesh, fields_of(state), 1)
