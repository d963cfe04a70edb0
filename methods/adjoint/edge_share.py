"""How much of the result is the field with edges, and how much the smooth one.

Both tests use all the readings. The first needs only the smooth fit, so a Gaussian field is spared
the fit with edges. The second tells edges from smooth bumps, whose slopes gather too.
"""

import numpy as np

from ...problems.geometry.simplices import Mesh
from ...problems.tensors import Array
from ..parts.inversion.gauss_newton import GaussNewtonState
from ..parts.priors.smooth import SmoothPrior
from ..parts.priors.total_variation import steepness

REPLICATES = 64
"""They tell the spread of the kurtosis to about a tenth."""
HEAVY_TAILS = (2.0, 3.0)
"""In standard deviations: where the first test begins to allow edges, and where it fully does."""
GAIN_PER_SMOOTHNESS = 0.75
"""The sharp prior is fitted to its own edges, so it gains evidence on a smooth field too. The
smoother the Matern field that the readings choose, the more it must gain."""
DECISIVE_GAIN = 0.6
"""With this much more, the sharp field stands alone."""


def tail_score(smooth: GaussNewtonState, mesh: Mesh, seed: int) -> float:
    """By how many standard deviations the slopes of the smooth fit have a greater kurtosis than
    they would have if the field were drawn from the smooth prior."""
    prior: SmoothPrior = smooth.laplace.prior
    fields = prior.basis.field(smooth.iterate.coefficients)
    replicates = prior.replicated_fits(smooth.posterior.gaussian, REPLICATES, seed)
    expected = [_log_kurtosis(mesh, replicate) for replicate in replicates]
    return float((_log_kurtosis(mesh, fields) - np.mean(expected)) / np.std(expected))


def _log_kurtosis(mesh: Mesh, fields: Array) -> float:
    squares = steepness(mesh, fields) ** 2 + 1e-100  # a constant field has the least, which is 0
    second = np.average(squares, weights=mesh.volumes)
    fourth = np.average(squares**2, weights=mesh.volumes)
    return float(np.log(fourth / second**2))


def evidence_gain(smooth: GaussNewtonState, sharp: GaussNewtonState) -> float:
    """The sharp prior's lead in log evidence for each direction that the readings determine, less
    the lead that it would have on a smooth field."""
    prior: SmoothPrior = smooth.laplace.prior
    lead = sharp.posterior.log_evidence - smooth.posterior.log_evidence
    allowance = GAIN_PER_SMOOTHNESS * np.log(prior.summary["smoothness"])
    return float(lead / max(smooth.update.effective_dof, 1.0) - allowance)


def share_by_tails(score: float) -> float:
    return float(np.interp(score, HEAVY_TAILS, (0, 1)))


def share_by_evidence(gain: float) -> float:
    return float(np.interp(gain, (0, DECISIVE_GAIN), (0, 1)))
