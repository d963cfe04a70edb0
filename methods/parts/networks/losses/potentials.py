"""How the readings enter a network's loss where they are dense: as smoothed gradients."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from .....problems.tensors import Array, TensorField
from ...smoothing.preparation import Prepared
from .points import Points, interior_points, known, points_at
from .pointwise import Fields


@dataclass(frozen=True)
class Potentials:
    """Gives the points of the terms, for a group of excitations that share a state network."""

    prepared: Prepared
    fields: ClassVar[type[Fields]] = Fields
    boundary_share: ClassVar[float] = 1.0
    """A factor on the weight of the mixed form's boundary flux."""

    def interior(self, group: slice, whole_gradients: bool) -> list[Points]:
        """Where gradients were measured, and where not. Both have the source."""
        data = self.prepared.data
        gradient = data.gradient[:, group]
        source = data.source[:, group]
        if whole_gradients:
            gradient = np.where(np.isfinite(gradient).all(axis=2, keepdims=True), gradient, np.nan)
        seen = known(gradient)
        return [
            interior_points(data, seen, "interior", source=source, gradient=gradient),
            interior_points(data, ~seen, "interior", source=source),
        ]

    def boundary(self, group: slice, **arrays: Array) -> list[Points]:
        """Where any of the arrays has a value. Those that have none are left out."""
        given = {name: array for name, array in arrays.items() if known(array).any()}
        return [self._boundary(group, known(*given.values()), given)] if given else []

    def _boundary(self, group: slice, rows: Array, given: dict[str, Array]) -> Points:
        data = self.prepared.data
        arrays = {"points": data.boundary_points, "normals": data.normals, **given}
        return points_at(rows, data.body.surface / len(rows), "boundary", arrays)

    def boundary_flux(self, group: slice) -> Array:
        return self.prepared.data.flux[:, group]

    def point_sources(self, k: int) -> Array:
        """Those of an excitation, in the rows that `singular_potential` takes."""
        return np.empty((0, self.prepared.data.dim + 3))

    @property
    def observed(self) -> Array:
        """``(points,)``: where the data tell of the tensor."""
        return known(self.prepared.data.gradient)

    def shrink_to_homogeneous(self, field: TensorField) -> tuple[TensorField, float]:
        """The field to report, and the share of the trained one in it. Dense data need none."""
        return field, 1.0
