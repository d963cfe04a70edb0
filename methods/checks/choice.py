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
ROUGH = {"gradient": 0.025, "potential": 3e-4}
"""Polynomials that miss the readings by this much beyond the noise have met a jump or a kink. The
units are those in which the gradient and the longest side are one."""
NOISE_MARGIN = 1.5
"""The local estimate of the noise's variance may fall short by this factor."""


def is_dense(data: Observations) -> bool:
    counts = np.isfinite(data.gradient).sum(axis=(0, 2)) + np.isfinite(data.potential).sum(axis=0)
    return bool(np.median(counts) >= DENSE[data.dim])


def roughness(data: Observations) -> float:
    """How far the best polynomials stay from the first excitation's readings, over `ROUGH`."""
    scaled = Units.of(data).apply(data)
    main = measurements(scaled, 0)[0]
    misfit = Smoother(scaled.domain, POTENTIAL_DEGREES).fit([main]).posterior.noise[0]
    beyond = max(misfit - NOISE_MARGIN * local_noise(main.points, main.values) ** 2, 0)
    return float(np.sqrt(beyond) / ROUGH["gradient" if main.values.ndim == 2 else "potential"])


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
