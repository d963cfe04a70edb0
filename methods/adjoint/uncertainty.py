"""From the covariance of the coordinates of log A to error bars on the entries of A."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ...problems.geometry.simplices import Mesh
from ...problems.tensors import Array
from ..forward.log_tensor import LogTensor
from ..forward.outcome import WIDE

UNTOUCHED, NOTICEABLE = 0.85, 0.15
"""An entry that keeps this share of its prior deviation, itself above the second, is not seen."""
POINTS_AT_ONCE = 100_000


@dataclass(frozen=True)
class Estimate:
    mesh: Mesh
    log_tensor: LogTensor
    coordinates: Array
    """``(vertices, coordinates)``"""
    covariances: Array | None = None
    """``(vertices, coordinates, coordinates)``"""
    variation: Array | None = None
    """The same under the prior, without the part of the mean."""

    def _chunked(
        self, function: Callable[..., Array], points: Array, *fields: Array | None
    ) -> Array:
        parts = []
        for chunk in np.array_split(np.asarray(points, float), len(points) // POINTS_AT_ONCE + 1):
            weights = self.mesh.interpolation(chunk)
            nodal = [f for f in (self.coordinates, *fields) if f is not None]
            parts.append(
                function(
                    *((weights @ f.reshape(len(f), -1)).reshape(-1, *f.shape[1:]) for f in nodal)
                )
            )
        return np.concatenate(parts)

    def tensor(self, points: Array) -> Array:
        return self._chunked(self.log_tensor.tensors, points)

    def _deviations(self, coordinates: Array, covariances: Array) -> Array:
        """To first order in the coordinates."""
        slopes = self.log_tensor.derivatives(coordinates)
        return np.sqrt(np.einsum("pcab,pcd,pdab->pab", slopes, covariances, slopes).clip(0))

    def std(self, points: Array) -> Array:
        return self._chunked(self._deviations, points, self.covariances)

    def unseen(self, points: Array) -> Array:
        def decide(coordinates: Array, covariances: Array, variation: Array | None = None) -> Array:
            diagonal = np.sqrt(np.diagonal(self.log_tensor.tensors(coordinates), axis1=1, axis2=2))
            sizes = diagonal[:, :, None] * diagonal[:, None, :]
            after = self._deviations(coordinates, covariances) / sizes
            before = (
                0 * after if variation is None else self._deviations(coordinates, variation) / sizes
            )
            return (after > WIDE) | ((after > UNTOUCHED * before) & (before > NOTICEABLE))

        return self._chunked(decide, points, self.covariances, self.variation)
