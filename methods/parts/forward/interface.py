"""What a forward solver offers, on a mesh or on a grid."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np

from ....problems.geometry.simplices import Mesh
from ....problems.survey.observations import Observations
from ....problems.survey.readings import KnownValues, Readings, joined
from ....problems.tensors import Array, pack
from .nuisance import Nuisance
from .robin import RobinTerms
from .solvers import LinearSolver

BOUNDARY_TENSOR_DEVIATION = 1e-3
"""A table states no error for its tensor, so this relative one is the least that it is given."""


@dataclass(frozen=True, eq=False)
class Linearisation(ABC):
    """The predicted data at one tensor field, and their derivative there.

    It stays valid whatever its solver does afterwards.
    """

    forward: Any
    value: Array
    """``(data,)``"""

    @abstractmethod
    def jvp(self, change: Array, nuisance: Array | None = None) -> Array:
        """The change in the data from one in the tensors, and one in the nuisance parameters."""

    @abstractmethod
    def vjp(self, weights: Array) -> tuple[Array, Array]:
        """The gradient of ``weights . data`` in the tensors, and in the nuisance parameters."""

    def robin_columns(self) -> Array:
        """``(parameters of the Robin terms, data)``: the derivatives of the data in them."""
        return np.zeros((0, len(self.value)))

    def nuisance_columns(self, k: int) -> tuple[Array, Array]:
        """The rows of excitation ``k``, and their derivatives in its nuisance parameters."""
        rows = np.flatnonzero(self.forward.readings.excitation == k)
        nuisance = self.forward.nuisance
        return rows, nuisance.offsets[rows][:, nuisance.parts[k].place].toarray()


def known_values(data: Observations) -> KnownValues:
    """The stated entries of the tensor, or else any tensor that is given on the boundary."""
    if data.known is not None:
        return data.known
    if data.boundary_tensor is None:
        entries = pack(np.empty((0, data.dim, data.dim)))
        return KnownValues(np.empty((0, data.dim)), entries, np.empty(0))
    deviations = np.full(len(data.boundary_tensor), BOUNDARY_TENSOR_DEVIATION)
    return KnownValues(data.boundary_points, pack(data.boundary_tensor), deviations)


class ForwardSolver(ABC):
    """Predicts its `data`, which are the readings and after them the known entries of the tensor.

    Beside the tensor, they depend on `nuisance` parameters, such as unknown boundary values.
    """

    points: Array
    """``(points, dim)``: where the tensor is needed."""
    mesh: Mesh
    """Its vertices carry the fields of a `Prior`."""
    spacing: float
    """That of `mesh` before any refinement."""
    solver: type[LinearSolver]
    nuisance: Nuisance
    robin: RobinTerms
    latest: Any
    """The linearisation at the last tensors that it was given."""

    def __init__(self, observations: Observations, readings: Readings) -> None:
        self.observations = observations
        self.readings = readings
        known = known_values(observations)
        self.data = joined([readings, known.as_readings()])
        self.known_sizes = known.sizes
        self.correction = np.zeros(len(self.data))
        """It is added to every prediction, for the error of the discretisation."""
        self.model_error = np.zeros(len(self.data))
        """The variance of the error that is left after that."""
        self.whitening: Any = None
        """A sparse matrix that decorrelates the noise. It acts on the residuals."""

    def whitened(self, rows: Any) -> Any:
        return rows if self.whitening is None else self.whitening @ rows

    @property
    @abstractmethod
    def vertices_to_points(self) -> Any:
        """The sparse interpolation from the vertices of `mesh` to `points`."""

    @abstractmethod
    def linearise(self, tensors: Array, nuisance: Array | None = None) -> Linearisation:
        """Solve with the tensors ``(points, dim, dim)``."""

    def predict(self, tensors: Array, nuisance: Array | None = None) -> Array:
        """``(data,)`` from ``(points, dim, dim)``."""
        return self.linearise(tensors, nuisance).value

    def jvp(self, change: Array, nuisance: Array | None = None) -> Array:
        """`Linearisation.jvp` at the last prediction."""
        return self.latest.jvp(change, nuisance)

    def vjp(self, weights: Array) -> tuple[Array, Array]:
        """`Linearisation.vjp` at the last prediction."""
        return self.latest.vjp(weights)
