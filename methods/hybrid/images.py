"""The network of ``hybrid`` as the prior on a voxel grid."""

from typing import Any

import numpy as np
from scipy.linalg import blas, cho_factor, cho_solve

from ...problems.geometry.grid import Grid
from ...problems.tensors import Array
from ..parts.forward.grid.level import resampling
from ..parts.forward.grid.stencil import along_axes
from ..parts.maps.map import Map
from ..parts.priors.grid.prior import GridCosines, GridPrior, Operator
from .prior import ValuePrior

LATTICE_VALUES = 9000
"""The network is evaluated on a lattice with so many cells times fields, and interpolated."""


class NetworkPrior(GridPrior):
    """A cost must be quadratic here. So the coefficients are those of the network's tangent, and
    `field` bends them to the weights that come nearest to it."""

    name = "smooth"

    def __init__(self, tensor_map: Map, sides: Array, seed: int, units: int, edges: bool) -> None:
        super().__init__(tensor_map, sides, seed)
        spacing = (sides.prod() * len(self.is_size) / LATTICE_VALUES) ** (1 / len(sides))
        shape = np.rint(sides / spacing).astype(int).clip(2)
        self._lattice = lattice = Grid(0 * sides, np.diag(sides / shape), tuple(shape.tolist()))
        points = lattice.centroids
        self._values = ValuePrior(points, points, spacing, tensor_map, units, seed)
        self._edges = edges
        self._network = self._values.basis
        self.hidden = self._network.hidden
        self.coefficients, self.simulated = np.zeros((2, self._network.size))

    def move_to(self, grid: Grid, fields: Array | None = None) -> None:
        self._factors = resampling(self._lattice, grid, 4)
        self._cosines = GridCosines(grid, self.sides, 0.0)
        self._gain = grid.size / self._lattice.size
        self._values.centre_on(self.hidden)
        self._linearise()

    def _linearise(self) -> None:
        if self.coefficients.any():
            self._values.refit(self.coefficients, self._edges)
        self._values.linearise(self.coefficients)

    def _on_grid(self, values: Array) -> Array:
        return along_axes(values.T.reshape(-1, *self._lattice.shape).astype("f4"), self._factors)

    def _bent(self, coefficients: Array) -> Array:
        return self._values.moved(coefficients - self._values.at)

    def field(self, coefficients: Array) -> Array:
        return self._on_grid(self._network.field(self._bent(coefficients)))

    def jvp(self, change: Array) -> Array:
        return self._on_grid(self._network.jvp(self.coefficients, change))

    def vjp(self, gradients: Array) -> Array:
        pulled = along_axes(gradients, [factor.T for factor in self._factors]).reshape(
            len(gradients), -1
        )
        return self._network.vjp(self.coefficients, pulled.T[..., None].astype(float))[:, 0]

    def precision_times(self, coefficients: Array) -> Array:
        return self._values.precision_times(coefficients)

    def preconditioner(self, probe: Array) -> Operator:
        """The network's Jacobian, under the curvature that the misfit has in each cosine."""
        lattice = self._lattice
        cosines = GridCosines(lattice, self.sides, 0.0)
        seen = self._cosines.curvature(probe)
        seen = seen[
            np.ix_(
                range(len(seen)),
                *(np.arange(n).clip(max=m - 1) for n, m in zip(cosines.shape, seen.shape[1:])),
            )
        ]
        rows = self._network.jacobian(self.coefficients, slice(None)).T.astype("f4")
        rows = cosines.modes(rows.reshape(*rows.shape[:2], *lattice.shape)) * np.sqrt(
            self._gain * seen
        )
        gram = blas.dsyrk(1.0, rows.reshape(len(rows), -1).T, trans=1, lower=1)
        factor = cho_factor(gram + self._values.precision, lower=True, check_finite=False)
        factor = np.asfortranarray(factor[0]), True
        return lambda residual: cho_solve(factor, residual, check_finite=False)

    def perturbation(self, rng: np.random.Generator) -> Array:
        self._white = rng.standard_normal(len(self.coefficients))
        return self._values.factor @ self._white

    def adapt(self, probe: Array) -> float:
        effective_dof = np.sum((self.simulated @ self._values.factor - self._white) ** 2)
        self.coefficients = self._values.centred(self._bent(self.coefficients))
        self.hidden = self._network.hidden
        self._linearise()
        self.simulated = 0 * self.simulated  # its terms no longer cancel once the network moves
        return float(effective_dof)

    @property
    def variances(self) -> Array:
        return self._values.matern.amplitudes**2

    @property
    def summary(self) -> dict[str, Any]:
        return self._values.matern.summary

    @property
    def state(self) -> dict[str, Array]:
        return super().state | {"hidden": self.hidden}
