"""A prior that favours pieces of constant tensor with sharp edges between them.

Its penalty on the coordinates ``m`` of a map is ``integral of |grad m|^power``. A power of one
gives total variation, and a lower one sharper edges. Each step replaces that by the Gaussian that
touches it at the current estimate, ``integral of w |grad m|^2`` with
``w = (|grad m|^2 + softness^2)^(power / 2 - 1)``, which is small across an edge.
"""

from typing import Any

import numpy as np

from ....problems.geometry.simplices import Mesh
from ....problems.tensors import Array
from ..forward.interface import ForwardSolver
from ..maps.map import Map
from .sparse import SparsePrior

SOFTNESS = 0.1
"""Slopes below this share of the mean slope count as flat."""
STEEPEST = 0.99
"""Slopes beyond this quantile cost no less than at it, or single vertices would run away."""


def steepness(mesh: Mesh, field: Array, stretch: Array | float = 1.0) -> Array:
    """``(cells,)``: the norm of the gradient of ``(vertices, coordinates)``, whose components
    have the factors ``stretch``."""
    gradients = field[mesh.cells].swapaxes(1, 2) @ mesh.shape_gradients
    return np.linalg.norm(gradients * stretch, axis=(1, 2))


class TotalVariationPrior(SparsePrior):
    name = "sharp"
    annealing = 0.4
    least_noise = 3e-4

    def __init__(
        self,
        forward: ForwardSolver,
        tensor_map: Map,
        weight: float | None = None,
        power: float = 1.0,
        stretch: Array | float = 1.0,
    ) -> None:
        super().__init__(forward, tensor_map, weight, stretch)
        self._power = power

    def curvature(self, fields: Array) -> Any:
        volumes = self.mesh.volumes
        slopes = steepness(self.mesh, fields, self.stretch)
        slopes = slopes.clip(
            max=np.quantile(slopes, STEEPEST, weights=volumes, method="inverted_cdf")
        )
        mean = max(np.average(slopes, weights=volumes), 1e-300)
        weights = ((slopes / mean) ** 2 + SOFTNESS**2) ** (self._power / 2 - 1)
        return self.laplacian(weights * np.average(1 / weights, weights=volumes))
