"""What a residual is written in: the fields that the networks give at some points.

Points run along the last axis of every array.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from torch import Tensor

from .outputs import Output, StateOutputs, symmetric
from .points import Columns


@dataclass
class Fields:
    """For the excitations that share a state network. ``at[name]`` gives the data at the points."""

    tensor: Any
    state: Any
    """Each network's `Output`, or None if no term at these points needs it."""
    columns: Columns
    places: StateOutputs
    conductivity: float
    """A typical one."""
    project: Callable[[Tensor], Tensor] | None

    def __getitem__(self, name: str) -> Tensor:
        return self.columns[name]

    @cached_property
    def a(self) -> Tensor:
        """``(dim, dim, points)``: A, or P(A) in a loss with a projection."""
        a = symmetric(self.tensor.value)
        return a if self.project is None else self.project(a)

    @property
    def div_a(self) -> Any:
        """``(dim, points)``"""
        derivatives = symmetric(self.tensor.derivatives)
        return sum(derivatives[axis, :, axis] for axis in range(len(derivatives)))

    @cached_property
    def sigma(self) -> Tensor:
        """``(excitations, dim, points)``"""
        return self.with_wells(self._fluxes(self.state.value), "flux")

    @property
    def div_sigma(self) -> Any:
        """``(excitations, points)``, without the wells."""
        derivatives = self._fluxes(self.state.derivatives)
        return sum(derivatives[:, axis, axis] for axis in range(derivatives.shape[1]))

    @property
    def u(self) -> Tensor:
        """``(excitations, points)``"""
        return self._potentials(self.state.value)

    @cached_property
    def grad_u(self) -> Tensor:
        """``(excitations, dim, points)``"""
        return self._potentials(self.state.derivatives)

    @property
    def hess_u(self) -> Tensor:
        """``(excitations, dim, dim, points)``"""
        return symmetric(self._potentials(self.state.curvature), axis=1)

    @property
    def grad_z(self) -> Tensor:
        """``(excitations, dim, points)``: the measured gradient."""
        return self["gradient"]

    def with_wells(self, values: Tensor, name: str) -> Tensor:
        """With what wells and electrodes add to the ``flux`` or to the ``source``."""
        return values

    def damped(self, residual: Tensor, power: int = 1) -> Tensor:
        """Scaled down near wells and electrodes, where the fields grow."""
        return residual

    def _fluxes(self, outputs: Tensor) -> Tensor:
        dim = len(self["points"])
        return _rows(outputs, self.places.flux).unflatten(0, (-1, dim))

    def _potentials(self, outputs: Tensor) -> Tensor:
        return _rows(outputs, self.places.potential)


def _rows(outputs: Tensor, rows: range) -> Tensor:
    """Taking all of them as a slice would cost a copy in each backward pass."""
    return outputs if len(rows) == len(outputs) else outputs[rows.start : rows.stop]


FieldsOf = Callable[[Output | None, Output | None, Columns], Fields]
"""From the outputs of the tensor's network and of the state's, and the data at their points."""


@dataclass(frozen=True)
class Residual:
    """A formula that gives ``(..., points)``, in which no point depends on another."""

    formula: Callable[[Fields], Tensor]
    orders: tuple[int | None, int | None]
    given: str | None

    def __call__(self, at: Fields) -> Tensor:
        return self.formula(at)


def residual(
    tensor: int | None = None, state: int | None = None, given: str | None = None
) -> Callable[[Callable[[Fields], Tensor]], Residual]:
    """Declare the highest derivative that a formula needs of each network, if it needs that one.

    ``given`` names the data in whose gaps the residual does not count, if the points have them.
    """
    return lambda formula: Residual(formula, (tensor, state), given)
