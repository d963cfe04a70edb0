"""How the readings enter a network's loss where they are dense: as smoothed gradients."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from torch import Tensor

from .....problems.tensors import Array, TensorField
from ...smoothing.preparation import Prepared
from . import terms
from .terms import Columns, Output, Term

Flux = Callable[[Any, Output, Columns], Tensor]
"""A loss's ``A grad u``, from the outputs of the two networks."""


@dataclass(frozen=True)
class Potentials:
    """The formulas give ``(excitations, ..., points)`` for a group that shares a state network."""

    prepared: Prepared
    own_outputs: ClassVar[int] = 0
    """The first outputs of a state network, which it needs for the potential whatever the loss."""
    boundary_share: ClassVar[float] = 1.0
    """A factor on the weight of the mixed form's boundary flux."""

    def interior(self, group: slice, whole_gradients: bool) -> list[Columns]:
        """Where gradients were measured, and where not. Both have the source."""
        data = self.prepared.data
        gradient = data.gradient[:, group]
        source = data.source[:, group]
        if whole_gradients:
            gradient = np.where(np.isfinite(gradient).all(axis=2, keepdims=True), gradient, np.nan)
        seen = terms.known(gradient)
        return [
            terms.interior_columns(data, seen, source=source, gradient=gradient),
            terms.interior_columns(data, ~seen, source=source),
        ]

    def boundary(self, group: slice, **arrays: Array) -> Columns:
        return terms.boundary_columns(self.prepared.data, terms.known(*arrays.values()), **arrays)

    def boundary_flux(self, group: slice) -> Array:
        return self.prepared.data.flux[:, group]

    def at_sensors(self, group: slice, gamma: float) -> list[Term]:
        """The terms of readings that `interior` does not hold."""
        return []

    def of_currents(self, group: slice, flux: Flux, order: int | None) -> list[Term]:
        """The term of the readings that depend on the current. ``order``: the highest derivative
        of the tensor that ``flux`` needs, or None if it needs no tensor."""
        return []

    def point_sources(self, k: int) -> Array:
        """Those of an excitation, in the rows that `singular_potential` takes."""
        return np.empty((0, self.prepared.data.dim + 3))

    @property
    def observed(self) -> Array:
        """``(points,)``: where the data tell of the tensor."""
        return terms.known(self.prepared.data.gradient)

    def shrink_to_homogeneous(self, field: TensorField) -> tuple[TensorField, float]:
        """The field to report, and the share of the trained one in it. Dense data need none."""
        return field, 1.0

    def potential(self, state: Output, at: Columns) -> Tensor:
        return state.value

    def gradient(self, state: Output, at: Columns) -> Tensor:
        return state.derivatives

    def hessian(self, state: Output, at: Columns) -> Tensor:
        return terms.symmetric(state.curvature, axis=1)

    def known_gradient(self, state: Output, at: Columns) -> Tensor | None:
        """That to which the mixed form holds its flux."""
        return at.get("gradient")

    def plus_singular(self, values: Tensor, name: str, at: Columns) -> Tensor:
        """With what the wells add to the ``flux`` or to the ``source``."""
        return values

    def downweight_near_sources(self, residual: Any, at: Columns, power: int = 1) -> Tensor:
        """Scaled down near wells, where the fields grow."""
        return residual
