"""Which of a fit's outliers may be an anomaly in the field that it has missed."""

from typing import Any

import numpy as np

from ....problems.geometry.simplices import kd_tree
from ....problems.tensors import Array
from ..forward.mesh.forward import Forward
from ..inversion.outcome import Fit

NEIGHBOURS = 4
AGREEING = 0.1
"""A neighbour agrees if it is set aside too, with the same sign and this share of the residual."""
STUCK = 0.02
"""A sensor is stuck if its readings vary by less than this share of their residuals."""


def possible_anomalies(forward: Forward, fit: Fit) -> Array:
    """``(data,)``: those beside a well, or set aside with a neighbour or in other excitations."""
    readings = forward.readings
    survey = forward.observations.survey
    found = np.zeros(len(forward.data), bool)
    count = len(forward.readings)
    residuals = (forward.data.value - fit.predicted)[:count]
    aside = fit.used.weights[:count] < 0.3
    aside &= ~readings.is_difference
    for k in np.unique(readings.excitation[aside]):
        rows = np.flatnonzero(readings.excitation == k)
        outliers = rows[aside[rows]]
        tree = kd_tree(readings.points[rows])
        near: Any = tree.query(readings.points[outliers], k=range(2, NEIGHBOURS + 2))[1]
        near = rows[near % len(rows)]
        agrees = aside[near] & (residuals[near] / residuals[outliers, None] > AGREEING)
        found[outliers] = agrees.sum(axis=1) >= (1 if len(rows) < 200 else NEIGHBOURS - 1)
        for well in survey.wells(k):
            found[rows[tree.query(well.at, k=[1, 2])[1] % len(rows)]] = True
    for sensor in np.unique(readings.sensor[aside]) if aside.sum() < 200 else ():
        rows = np.flatnonzero(readings.sensor == sensor)
        is_stuck = (
            len(rows) > 1 and np.ptp(readings.value[rows]) <= STUCK * np.abs(residuals[rows]).max()
        )
        found[rows] = (found[rows] | (aside[rows].sum() > 1 and count < 2000)) & (not is_stuck)
    found[:count] &= aside
    return found
