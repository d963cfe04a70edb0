"""Whether readings are many and smooth enough for polynomials to stand in for the potentials."""

import numpy as np

from ....problems.survey.observations import Observations
from ....problems.survey.point_table import PointTable
from ..spectral.regression import Smoother
from .detail import Detail
from .presmoothing import POTENTIAL_DEGREES, measurements

DENSE = {2: 150, 3: 400}
"""With this many values for each excitation, a polynomial can stand in for its potential."""


def is_dense(data: Observations) -> bool:
    readings = data.measurements
    if (
        np.bincount(readings.excitation, readings.is_usual & ~readings.is_difference).max()
        < DENSE[data.dim]
    ):
        return False  # and the table, which grows with the excitations, need not be made
    counts = np.isfinite(data.gradient).sum(axis=(0, 2)) + np.isfinite(data.potential).sum(axis=0)
    return bool(np.median(counts) >= DENSE[data.dim])


def roughness(scaled: PointTable) -> float:
    """How far the best polynomials stay from the first excitation's readings, over `ROUGH`."""
    main = measurements(scaled, 0)[0]
    return Detail.of(Smoother(scaled.domain, POTENTIAL_DEGREES).fit([main]), main).roughness
