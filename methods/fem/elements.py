"""The elements in which the loss is integrated, and the data as functions in them."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ...problems.geometry.simplices import Mesh, kd_tree
from ...problems.survey.readings import POTENTIAL
from ...problems.tensors import Array
from ..parts.forward.mesh.elements import Space, rows_matrix


@dataclass(frozen=True)
class Elements:
    """Lagrange elements of the first or second degree, on any mesh."""

    mesh: Mesh
    degree: int

    @cached_property
    def quadratic(self) -> Space:
        return Space(self.mesh)

    @property
    def nodes(self) -> Array:
        return self.mesh.vertices if self.degree == 1 else self.quadratic.nodes

    @cached_property
    def _from_vertices(self) -> Any:
        """The sparse map from nodal values to those of their linear interpolant."""
        at_vertices = self.node_at(self.mesh.vertices)
        selection = rows_matrix(
            np.ones((len(at_vertices), 1)), at_vertices[:, None], len(self.nodes)
        )
        return self.mesh.interpolation(self.nodes) @ selection

    def linear(self, weights: Array) -> Array:
        """The nodal values of the function that has these weights at the vertices and is linear
        in each cell. A quadratic through all of them would turn negative beside a hole."""
        return weights if self.degree == 1 else (self._from_vertices @ weights).clip(0)

    def node_at(self, points: Array) -> Array:
        return kd_tree(self.nodes).query(points)[1]

    def probe(self, points: Array, components: Array | None = None) -> Any:
        """The sparse map from nodal values to the value at each point, or to a derivative."""
        if components is None:
            components = np.full(len(points), POTENTIAL)
        matrix = self.quadratic.probe(points, components)
        if self.degree == 1:
            matrix = matrix @ self.mesh.interpolation(self.quadratic.nodes)
        matrix.data[abs(matrix.data) < 1e-10] = 0  # rounding errors would only add fill
        matrix.eliminate_zeros()
        return matrix


@dataclass(frozen=True)
class Coefficients:
    """One excitation's nodal values. Each ``has_`` is a weight, which is 0 where data are missing.

    The last three serve a constitutive law in which the potential is unknown too. Residuals read
    the slopes of ``potential``, as ``at["grad_potential"]``.
    """

    gradient: Array
    has_gradient: Array
    source: Array
    has_source: Array
    flux: Array | None = None
    tensor: Array | None = None
    potential: Array | None = None

    @property
    def arrays(self) -> dict[str, Array]:
        return {name: array for name, array in vars(self).items() if array is not None}

    def with_linear_weights(self, elements: Elements) -> "Coefficients":
        """The same with weights that are nowhere negative, which keeps the loss convex."""
        return replace(
            self,
            has_gradient=elements.linear(self.has_gradient),
            has_source=elements.linear(self.has_source),
        )

    @property
    def states(self) -> int:
        """The unknowns at a node beside the tensor: the flux, and perhaps the potential."""
        return self.gradient.shape[1] + (self.potential is not None)
