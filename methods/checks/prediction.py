"""Judging any method's tensor by how well it predicts the readings."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from ...problems.observations import Observations
from ...problems.tensors import Array, TensorField
from ..forward.drives import mesh_for
from ..forward.model import Model
from ..forward.noise import NoiseModel
from ..forward.outcome import Prediction
from ..forward.uniform import LinearStep, UniformFit, best_uniform
from ..preprocess.noise import local_noise

VERTICES = {2: 2500, 3: 1200}
OUTLIER_SCORE = 5.0
GROSS, SLIGHT = 0.3, 5e-3
"""Shares of the signal. A larger residual need not stand alone; a smaller one may be the mesh's."""
BESIDE_A_WELL = 0.015
"""Within this share of the body's size, the potential depends on details that no model has."""


def typical(values: Array) -> float:
    """The root mean square, were the values normal: outliers do not disturb it."""
    return float(np.quantile(np.abs(values), 0.6827))


class Predictor:
    def __init__(self, data: Observations) -> None:
        self._data = data
        self.model = Model(data, mesh_for(data, VERTICES[data.dim]))
        self.readings, self.noise_model = self.model.readings, NoiseModel(self.model)
        self.spreads = self.noise_model.spreads[: len(self.readings)]

    @cached_property
    def uniform(self) -> UniformFit:
        return best_uniform(self.model, self.noise_model, self._data.structure)[0]

    def predict(self, tensor: TensorField) -> Prediction:
        """Offsets and unknown boundary values are fitted to the readings."""
        model, count = self.model, len(self.readings)
        plain = model.values - model.solve_field(tensor, np.zeros(model.nuisance_size)).predicted
        precisions, residuals, leverages = self.noise_model.prior_precisions(), plain, 0 * plain
        for _ in range(3 if model.nuisance else 0):
            step = LinearStep(model, precisions)
            residuals, leverages = step.eliminate(plain)[1], step.leverages.clip(0, 1)
            precisions = self.noise_model.rough(residuals).precisions
        deviations = np.sqrt(
            self.noise_model.fitted(
                residuals, leverages, self.noise_model.rough(residuals)
            ).variances
        )
        parts = (model.values - residuals, deviations, residuals / deviations, leverages)
        return Prediction(*(part[:count] for part in parts))

    def shares(self, predicted: Array, leverages: Array) -> Array:
        """Each residual over the signal, enlarged by as much as fitting has shrunk it."""
        count = len(self.readings)
        free = max(1 - float(np.mean(leverages[:count])), 1 / count)
        return (self.readings.value - predicted[:count]) / self.spreads / np.sqrt(free)

    def independent_noise(self) -> tuple[float, str] | None:
        """The noise as a share of the signal, where it is known without any fit, and from what."""
        readings, series = self.readings, self.readings.series
        if np.isfinite(readings.deviation).mean() > 0.5:
            return float(
                np.nanmedian(readings.deviation / self.spreads)
            ), "the stated deviations are"
        levels = []
        for rows in (
            np.flatnonzero((series == n) & ~readings.is_difference)
            for n in range(min(series.max() + 1, 12))
        ):
            rows = rows[readings.component[rows] == readings.component[rows].max(initial=-1)]
            if len(rows) >= 150:
                levels.append(
                    local_noise(readings.points[rows], readings.value[rows]) / self.spreads[rows[0]]
                )
        return (float(np.median(levels)), "the scatter between neighbours is") if levels else None


def outliers_of(data: Observations, prediction: Prediction, spreads: Array) -> Array:
    """``(readings,)``. A misfit that neighbours share, or one beside a well, is the model's."""
    readings, scores = data.readings(), np.abs(prediction.scores)
    sizes = np.where(
        readings.is_difference, np.minimum(np.abs(prediction.predicted), spreads), spreads
    )
    shares = np.abs(readings.value - prediction.predicted) / np.maximum(sizes, 1e-300)
    found = (scores > OUTLIER_SCORE) & (shares > SLIGHT)
    for k in np.unique(readings.excitation[found]):
        rows = np.flatnonzero(readings.excitation == k)
        own, points = rows[found[rows] & (shares[rows] < GROSS)], readings.points
        if len(rows) > 100 and not readings.is_difference[rows].any():
            nearest: Any = KDTree(points[rows]).query(points[own], k=9)[1]
            signed = np.sign(prediction.scores[own])[:, None] * prediction.scores[rows][nearest]
            found[own] = (signed > np.maximum(3, 0.25 * scores[own])[:, None]).sum(axis=1) < 3
        for well in data.experiment.setup.excitations[k].wells if data.experiment else ():
            reach = well.radius + BESIDE_A_WELL * data.domain.sides.max()
            found[own] &= np.linalg.norm(points[own] - well.at, axis=1) > reach
    return found


@dataclass(frozen=True)
class ReadingsFit:
    """The readings beside what the result predicts for them. Each array is ``(readings,)``."""

    measured: Array
    predicted: Array
    """NaN where the set-up allows no forward solve."""
    deviation: Array
    outlier: Array
