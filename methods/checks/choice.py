"""Which method suits the data, and why."""

import numpy as np

from ...problems.experiment.record import FEATURES
from ...problems.geometry.interpolation import covered
from ...problems.observations import Observations
from ..forward.drives import UNKNOWN_SOURCE
from ..preprocess.noise import local_noise
from ..preprocess.presmoothing import POTENTIAL_DEGREES, measurements
from ..preprocess.units import Units
from ..spectral.regression import Smoother
from .findings import listed

DENSE = {2: 150, 3: 400}
"""With this many values for each excitation, a polynomial can stand in for its potential."""
ROUGH = {"gradient": 0.05, "potential": 1e-3}
"""Polynomials that miss the readings by this much beyond the noise have met a jump or a kink. The
units are those in which the gradient and the longest side are one."""
EXCITATIONS_TRIED = 2


def is_dense(data: Observations) -> bool:
    counts = np.isfinite(data.gradient).sum(axis=(0, 2)) + np.isfinite(data.potential).sum(axis=0)
    return bool(np.median(counts) >= DENSE[data.dim])


def roughness(data: Observations) -> float:
    """How far the best polynomials stay from the readings, over `ROUGH`."""
    scaled, worst = Units.of(data).apply(data), 0.0
    smoother = Smoother(scaled.domain, POTENTIAL_DEGREES)
    for k in range(min(data.excitations, EXCITATIONS_TRIED)):
        main = measurements(scaled, k)[0]
        misfit, noise = (
            smoother.fit([main]).posterior.noise[0],
            local_noise(main.points, main.values),
        )
        limit = ROUGH["gradient" if main.values.ndim == 2 else "potential"]
        worst = max(worst, np.sqrt(max(misfit - 2 * noise**2, 0)) / limit)
    return float(worst)


def choose_method(data: Observations) -> tuple[str, str]:
    """The name, and the reason as the end of a sentence. Outliers must have been removed."""
    if features := [text for name, text in FEATURES.items() if name in data.task.features]:
        return "adjoint", f"the set-up has {listed(features)}"
    if data.experiment is not None:
        return "adjoint", "the whole set-up is known, so the readings can be predicted"
    grid = data.domain.quadrature(20, 1)[0]
    if any(np.mean(~covered(data.points, f, grid)) > UNKNOWN_SOURCE for f in data.source.T):
        return "gp", "the source is not known everywhere, so nothing can be solved forward"
    if not is_dense(data):
        return "adjoint", "the readings are too few to smooth"
    if roughness(data) > 1:
        return "adjoint", "the readings have kinks or jumps, which polynomials would blur"
    return "gp", "the readings are dense and smooth"
