"""A few inclusions in a uniform background: a concave penalty on both the slope and the size.

The constants were set on the four training targets of the Kuopio Tomography Challenge.
"""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from ....problems.geometry.simplices import Mesh, edge_ends, edge_keys
from ....problems.tensors import Array
from ..forward.interface import ForwardSolver
from ..maps.map import Map
from .posterior import Posterior
from .total_variation import SOFTNESS, TotalVariationPrior

POWER = 0.5
"""The cost goes with this power of the size. Less gives crisper inclusions, and false minima."""
LENGTH = 0.05
"""A size costs as much as a slope that reaches it over this share of the body."""
AT_THE_WALL = 30.0
"""The factor on that cost at the wall, where an inclusion would else have an edge for nothing."""
DEPTH_POWER = 0.5
MOST_REACH = 30.0
"""Both costs go with this power of the readings' sensitivity, or all would gather at sensors."""
FAINTEST = 0.15
LEAST_CONTRAST = 0.05
"""An inclusion has this share of the strongest one's moment, and a polarisation above this."""


class InclusionPrior(TotalVariationPrior):
    """The evidence chooses its weight."""

    name = "inclusions"

    def __init__(
        self, forward: ForwardSolver, tensor_map: Map, weight: float | None = None
    ) -> None:
        super().__init__(forward, tensor_map, weight, POWER)
        self._reach = np.ones(len(self.mesh.vertices))

    def adapt(self, posterior: Posterior) -> float:
        volumes = self.mesh.vertex_volumes
        seen = np.linalg.norm(posterior.rows.reshape(len(volumes), -1), axis=1) / volumes
        self._reach = (seen / np.median(seen)).clip(1 / MOST_REACH, MOST_REACH) ** DEPTH_POWER
        return super().adapt(posterior)

    def laplacian(self, weights: Array) -> Any:
        return super().laplacian(weights * self._reach[self.mesh.cells].mean(axis=1))

    def curvature(self, fields: Array) -> Any:
        shares = self.mesh.vertex_volumes / self.mesh.volumes.sum()
        sizes = np.linalg.norm(fields, axis=1)
        weights = ((sizes / max(shares @ sizes, 1e-300)) ** 2 + SOFTNESS**2) ** (POWER / 2 - 1)
        masses = self._reach * shares * weights * (shares @ (1 / weights)) / LENGTH**2
        masses[np.unique(self.mesh.facets)] *= AT_THE_WALL
        return super().curvature(fields) + sparse.diags_array(masses)


def segments(mesh: Mesh, contrast: Array) -> Array:
    """``(vertices,)``: beyond 1 or -1 within an inclusion, which ends at half of its own peak.

    What counts is the polarisation ``tanh(contrast / 2)``, since readings see no more than that.
    """
    signed = np.tanh(contrast / 2)
    ends = edge_ends(np.unique(edge_keys(mesh.cells))).T
    sizes = np.abs(signed)
    volumes = mesh.vertex_volumes
    signs = np.sign(signed) * (sizes > LEAST_CONTRAST)
    joined = ends[:, (signs[ends[0]] == signs[ends[1]]) & (signs[ends[0]] != 0)]
    links = sparse.coo_array((np.ones(joined.shape[1]), joined), (len(sizes),) * 2)
    blob = connected_components(links, directed=False)[1]
    peaks = np.full(len(sizes), LEAST_CONTRAST)
    np.maximum.at(peaks, blob, sizes)
    strengths = np.bincount(blob, volumes * sizes * (sizes > peaks[blob] / 2))
    counts = (strengths > FAINTEST * strengths.max())[blob] & (signs != 0)
    return np.where(counts, 2 * signed / peaks[blob], 0)
