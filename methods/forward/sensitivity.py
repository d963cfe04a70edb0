"""How the readings change with the tensor, by tangent and adjoint solves.

With the stiffness matrix ``K``, a change ``dA`` moves the potentials by ``du = -K^-1 K(dA) u``. So
a weighted sum of readings changes by ``-integral of grad w . dA grad u``, where the adjoint ``w``
is the potential of sources that sit at the sensors and have the weights as their rates.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ...problems.tensors import Array, pack
from .elements import rows_matrix
from .log_tensor import LogTensor
from .model import Model, State


@dataclass(frozen=True)
class LogModel:
    """A model whose tensor has a logarithm that is linear on each cell."""

    model: Model
    log_tensor: LogTensor

    @cached_property
    def to_known(self) -> Any:
        return self.model.mesh.interpolation(self.model.known_points)

    def solve(self, coordinates: Array, nuisance: Array) -> State:
        """``coordinates``: ``(vertices, coordinates)``."""
        inside, known = self.model.space.to_points @ coordinates, self.to_known @ coordinates
        return self.model.solve(
            self.log_tensor.tensors(inside), self.log_tensor.tensors(known), nuisance
        )


class Sensitivity:
    """The derivative of the predicted data at the coordinates for which the model last solved."""

    def __init__(self, forward: LogModel, coordinates: Array, state: State) -> None:
        self.model = model = forward.model
        space, log_tensor = model.space, forward.log_tensor
        self.derivatives = log_tensor.derivatives(space.to_points @ coordinates)
        """``(points, coordinates, dim, dim)``, times the weights of the quadrature."""
        self.derivatives *= space.weights.reshape(-1, 1, 1, 1)
        self.gradients = (space.gradient @ state.potentials).reshape(
            len(space.points), space.dim, -1
        )
        """``(points, dim, excitations)``"""
        count, shapes = len(model.known_entry), forward.to_known
        slopes = pack(log_tensor.derivatives(shapes @ coordinates))[
            np.arange(count), :, model.known_entry
        ]
        corners = (count, space.dim + 1, 1)
        columns = shapes.indices.reshape(corners) * log_tensor.size + np.arange(log_tensor.size)
        flat = (count, (space.dim + 1) * log_tensor.size)
        entries = (shapes.data.reshape(corners) * slopes[:, None]).reshape(flat)
        self.known = rows_matrix(entries, columns.reshape(flat), coordinates.size)
        """``(known entries, vertices x coordinates)``"""

    def times(self, change: Array, nuisance: Array) -> Array:
        """The change in the data from one in the coordinates and one in the nuisance parameters."""
        model, space = self.model, self.model.space
        tensors = np.einsum("pc,pcab->pab", space.to_points @ change, self.derivatives)
        loads = -(space.gradient.T @ (tensors @ self.gradients).reshape(-1, model.excitations))
        potentials = model.respond(
            loads + model.flux_errors(nuisance),
            model.boundary_values(nuisance) if nuisance.any() else None,
        )
        return np.append(
            model.read(potentials) + model.offsets @ nuisance, self.known @ change.ravel()
        )

    def transposed_times(self, weights: Array) -> tuple[Array, Array]:
        """The gradient of ``weights . data`` in the coordinates and in the nuisance parameters."""
        model, space = self.model, self.model.space
        on_readings, on_known = np.split(weights, [len(model.readings)])
        sources = model.read_transposed(on_readings)
        adjoints = model.respond(sources)
        outer = (space.gradient @ adjoints).reshape(self.gradients.shape) @ self.gradients.swapaxes(
            1, 2
        )
        gradient = -(space.to_points.T @ np.einsum("pcab,pab->pc", self.derivatives, outer))
        gradient += (self.known.T @ on_known).reshape(gradient.shape)
        nuisance = model.offsets.T @ on_readings
        for operator in model.operators:
            for k in operator.members:
                if (part := model.nuisance.get(k)) and len(part.nodes):
                    reaction = sources[:, k] - operator.matrix @ adjoints[:, k]
                    nuisance[part.place] = reaction[part.nodes] @ part.modes
                if part and part.loads is not None:
                    nuisance[part.place] += adjoints[:, k] @ part.loads
        return gradient, nuisance
