"""The best uniform tensor and its potentials, for methods that cannot smooth the readings.

They take their units and the peaks at wells from it, and hold their results against it.
"""

from dataclasses import dataclass
from itertools import product

import numpy as np

from ....problems.survey.observations import Observations
from ....problems.tensors import Array, TensorField, map_eigenvalues
from ..forward.linear_step import LinearStep
from ..forward.mesh.forward import Forward
from ..forward.solvers import SuperLu
from ..maps.choice import map_for
from ..smoothing.density import is_dense
from .inversion import Inversion

VERTICES = 1200
"""Those of its mesh. More would cost time, and hardly move one tensor for the whole body."""
SHARES = (0.25, 0.5, 0.75, 1.0)
"""Those of a field that are tried against the homogeneous tensor. Each costs a solve."""
CLEARLY_BETTER = 0.8
"""A field replaces the uniform tensor if it leaves less than this share of the misfit."""


def can_smooth(data: Observations) -> bool:
    """Not if a source is singular, or if smooth potentials would leave the tensor open."""
    if "currents" in data.features:
        return False
    survey = data.survey
    table = data.table
    singular = any(survey.wells(k) or survey.electrodes(k) for k in range(data.excitations))
    closed = table.boundary_tensor is not None or (np.isfinite(table.flux).all() and is_dense(data))
    has_enough = table.measured == "gradient" or closed or not survey.knows_sources
    return bool(has_enough) and not singular and not data.measurements.is_difference.any()


def shrunk(tensors: Array, share: float, base: Array) -> Array:
    """``exp(base + share log(tensors))``"""
    return map_eigenvalues(base + share * map_eigenvalues(tensors, np.log), np.exp)


@dataclass(frozen=True)
class Shrunk:
    """A tensor field that has been drawn towards a uniform one."""

    field: TensorField
    share: float
    base: Array

    def __call__(self, points: Array) -> Array:
        return shrunk(self.field(points), self.share, self.base)


class UniformStart:
    def __init__(self, data: Observations, vertices: float = VERTICES) -> None:
        self.forward = forward = Forward(data, vertices, SuperLu)
        inversion = Inversion(forward, map_for(data))
        self.homogeneous = inversion.fit_homogeneous(0.03)
        self.potentials = forward.latest.potentials
        self.tensor = inversion.map.tensors(self.homogeneous.coordinates[None], forward.points[:1])[
            0
        ]
        self.size = float(np.linalg.det(self.tensor) ** (1 / data.dim))
        self._precisions = inversion.noise_model.prior_precisions()

    def gradients(self, points: Array) -> Array:
        """``(excitations, points, dim)``"""
        dim = points.shape[1]
        probe = self.forward.space.probe(
            np.repeat(points, dim, 0), np.tile(np.arange(dim), len(points))
        )
        return (probe @ self.potentials).T.reshape(-1, len(points), dim)

    def misfit(self, tensors: Array) -> float:
        """Of the readings that tensors at the points of `forward` predict, over their spread."""
        at = self.forward.linearise(tensors)
        left = LinearStep(at, self._precisions).eliminate(self.forward.data.value - at.value)[1]
        return float(np.mean(np.sqrt(self._precisions) * np.abs(left)))

    def shrink_to_homogeneous(self, field: TensorField) -> tuple[TensorField, float]:
        """The field, drawn towards the uniform tensor by as much as predicts the readings best.

        A least-squares loss can be small while the equation is far from being solved. The pattern
        of a field may also be right where its mean is not, so it is tried about either mean.
        """
        uniform = map_eigenvalues(self.tensor, np.log)
        tensors = field(self.forward.points)
        means = (uniform, map_eigenvalues(tensors, np.log).mean(axis=0))
        trials = [(0.0, uniform), *product(SHARES, means)]
        misfits = [
            self.misfit(shrunk(tensors, part, uniform - part * mean)) for part, mean in trials
        ]
        share, mean = trials[int(np.argmin(misfits)) * (min(misfits) < CLEARLY_BETTER * misfits[0])]
        if share == 1 and mean is uniform:
            return field, share
        return Shrunk(field, share, uniform - share * mean), share
