"""Judging any method's tensor by how well it predicts the readings."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from ....problems.survey.observations import Observations
from ....problems.tensors import Array, TensorField
from ...parts.forward.grid.plan import Plan
from ...parts.forward.interface import ForwardSolver
from ...parts.forward.linear_step import LinearStep
from ...parts.forward.mesh.forward import Forward, cost_in_solves
from ...parts.inversion.goodness_of_fit import GoodnessOfFit, goodness_of_fit, known_noise
from ...parts.inversion.homogeneous import HomogeneousFit, everywhere
from ...parts.inversion.inversion import Inversion
from ...parts.inversion.noise import NoiseModel
from ...parts.inversion.outcome import Prediction
from ...parts.maps.choice import map_for

VERTICES = {2: 2500, 3: 1200}
MODEL_ERROR = 0.02
"""The share of the signal by which another method's field may miss on these coarse meshes."""
OUTLIER_SCORE = 5.0
"""In standard deviations. Normal noise exceeds it once in two million readings."""
GROSS = 0.3
SLIGHT = 5e-3
"""Shares of the signal. A larger residual need not stand alone; a smaller one may be the mesh's."""
BESIDE_A_WELL = 0.015
"""Within this share of the body's size, the potential depends on details that no model has."""


class Predictor:
    def __init__(self, data: Observations) -> None:
        self.data = data
        self.forward = self._solver()
        self.readings = data.measurements
        self.noise_model = NoiseModel(self.forward)
        self.spreads = self.noise_model.spreads[: len(self.readings)]

    def _solver(self) -> ForwardSolver:
        return Forward(self.data, VERTICES[self.data.dim] / cost_in_solves(self.data))

    @cached_property
    def homogeneous(self) -> HomogeneousFit:
        """The best uniform tensor, fitted well enough to compare with."""
        tensor_map = map_for(self.data)
        return Inversion(self.forward, tensor_map, noise_model=self.noise_model).fit_homogeneous(
            0.03
        )

    def predict(self, tensor: TensorField) -> Prediction:
        """Offsets and unknown boundary values are fitted to the readings."""
        forward = self.forward
        values = self.forward.data.value
        count = len(self.readings)
        at = forward.linearise(tensor(forward.points))
        plain = values - at.value
        precisions = self.noise_model.prior_precisions()
        residuals = plain
        leverages = 0 * plain
        for _ in range(3 if forward.nuisance.parts else 0):
            step = LinearStep(at, precisions)
            residuals = step.eliminate(plain)[1]
            leverages = step.leverages.clip(0, 1)
            precisions = self.noise_model.rough(residuals).precisions
        deviations = np.sqrt(
            self.noise_model.fitted(
                residuals, leverages, self.noise_model.rough(residuals)
            ).variances
        )
        parts = (values - residuals, deviations, residuals / deviations, leverages)
        return Prediction(*(part[:count] for part in parts))

    @property
    def floats(self) -> bool:
        """Whether some potentials have an unknown offset."""
        return any(part.is_offset for part in self.forward.nuisance.parts.values())

    def shares(self, predicted: Array, leverages: Array) -> Array:
        """Each residual over the signal, enlarged by as much as fitting has shrunk it."""
        count = len(self.readings)
        free = max(1 - float(np.mean(leverages[:count])), 1 / count)
        return (self.readings.value - predicted[:count]) / self.spreads / np.sqrt(free)

    @cached_property
    def noise(self) -> Array:
        """``(readings,)``: the deviations that are known without any fit, or NaN."""
        return known_noise(self.readings)

    def goodness(self, prediction: Prediction) -> GoodnessOfFit:
        """That of a method which solves nothing forward, and so cannot test its own fit."""
        residuals = self.readings.value - prediction.predicted
        by_reading = (residuals, prediction.leverages, prediction.deviations)
        model_error = (MODEL_ERROR * self.spreads) ** 2
        return goodness_of_fit(self.readings, *by_reading, model_error, noise=self.noise)


class GridPredictor(Predictor):
    """The same on a voxel grid."""

    def _solver(self) -> ForwardSolver:
        self._plan = Plan(self.data)
        return self._plan.forward()

    @cached_property
    def homogeneous(self) -> HomogeneousFit:
        """It is fitted on the coarsest grid."""
        inversion = Inversion(self._plan.forward(0), map_for(self.data))
        found = inversion.fit_homogeneous(0.03)
        tensors = inversion.map.tensors(*everywhere(self.forward, found.coordinates))
        predicted = self.forward.predict(tensors)
        return replace(found, predicted=predicted, leverages=np.zeros(len(predicted)))


def outliers_of(data: Observations, prediction: Prediction, spreads: Array) -> Array:
    """``(readings,)``. A misfit that neighbours share, or one beside a well, is the model's."""
    readings = data.readings()
    scores = np.abs(prediction.scores)
    sizes = np.where(
        readings.is_difference, np.minimum(np.abs(prediction.predicted), spreads), spreads
    )
    shares = np.abs(readings.value - prediction.predicted) / np.maximum(sizes, 1e-300)
    found = (scores > OUTLIER_SCORE) & (shares > SLIGHT)
    for k in np.unique(readings.excitation[found]):
        rows = np.flatnonzero(readings.excitation == k)
        suspects = rows[found[rows] & (shares[rows] < GROSS)]
        points = readings.points
        if len(rows) > 100 and not readings.is_difference[rows].any():
            nearest: Any = KDTree(points[rows]).query(points[suspects], k=9)[1]
            signed = (
                np.sign(prediction.scores[suspects])[:, None] * prediction.scores[rows][nearest]
            )
            found[suspects] = (signed > np.maximum(3, 0.25 * scores[suspects])[:, None]).sum(
                axis=1
            ) < 3
        for well in data.survey.wells(k):
            reach = well.radius + BESIDE_A_WELL * data.domain.sides.max()
            found[suspects] &= np.linalg.norm(points[suspects] - well.at, axis=1) > reach
    return found


@dataclass(frozen=True)
class ReadingsFit:
    """The readings beside what the result predicts for them. Each array is ``(readings,)``."""

    measured: Array
    predicted: Array
    """NaN where the set-up allows no forward solve."""
    deviation: Array
    outlier: Array
