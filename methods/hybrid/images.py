"""The network of ``hybrid`` as the prior on a voxel grid."""

import numpy as np
from scipy.linalg import blas, cho_factor, cho_solve

from ...problems.geometry.grid import Grid
from ...problems.tensors import Array
from ..parts.forward.grid.level import resampling
from ..parts.forward.grid.stencil import along_axes
from ..parts.maps.map import Map
from ..parts.priors.grid.prior import GridCosines, GridPrior, Operator
from .network import WeightPrior

LATTICE_VALUES = 9000
"""The network is evaluated on a lattice with so many cells times fields, and interpolated."""
MEAN_VARIANCE = 1e-4
"""The means are unknowns of their own on a grid, so the biases are all but held."""


class NetworkPrior(GridPrior):
    name = "network"

    def __init__(self, tensor_map: Map, sides: Array, seed: int, units: int) -> None:
        super().__init__(tensor_map, sides, seed)
        spacing = (sides.prod() * len(self.is_size) / LATTICE_VALUES) ** (1 / len(sides))
        shape = np.rint(sides / spacing).astype(int).clip(2)
        self._lattice = lattice = Grid(0 * sides, np.diag(sides / shape), tuple(shape.tolist()))
        self._weights = WeightPrior(lattice.centroids, spacing, tensor_map, units, seed)
        self._network = self._weights.network
        self.weight_variances = self._weights.next_variances
        self.weight_variances[: len(self.is_size)] = MEAN_VARIANCE
        self.coefficients, self.simulated = np.zeros((2, self._network.size))

    def move_to(self, grid: Grid, fields: Array | None = None) -> None:
        self._factors = resampling(self._lattice, grid, 4)
        self._cosines = GridCosines(grid, self.sides, 0.0)
        self._gain = grid.size / self._lattice.size
        self._weights.next_variances = self.weight_variances
        self._weights.linearise(self.coefficients)

    def _on_grid(self, values: Array) -> Array:
        return along_axes(values.T.reshape(-1, *self._lattice.shape).astype("f4"), self._factors)

    def field(self, coefficients: Array) -> Array:
        return self._on_grid(self._network.field(coefficients))

    def jvp(self, change: Array) -> Array:
        return self._on_grid(self._network.jvp(self.coefficients, change))

    def moved(self, change: Array) -> Array:
        return self._network.moved(self.coefficients, change)

    def vjp(self, gradients: Array) -> Array:
        pulled = along_axes(gradients, [factor.T for factor in self._factors]).reshape(
            len(gradients), -1
        )
        return self._network.vjp(self.coefficients, pulled.T[..., None].astype(float))[:, 0]

    def precision_times(self, coefficients: Array) -> Array:
        return coefficients / self.weight_variances

    def preconditioner(self, probe: Array) -> Operator:
        """The network's Jacobian, under the curvature that the misfit has in each cosine."""
        lattice = self._lattice
        roots = np.sqrt(self.weight_variances)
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
        gram = blas.dsyrk(1.0, (rows.reshape(len(roots), -1) * roots[:, None]).T, trans=1)
        factor = cho_factor(gram + np.eye(len(roots)), overwrite_a=True, check_finite=False)
        return lambda residual: roots * cho_solve(factor, roots * residual, check_finite=False)

    def perturbation(self, rng: np.random.Generator) -> Array:
        self._white = rng.standard_normal(len(self.coefficients))
        return self._white / np.sqrt(self.weight_variances)

    def adapt(self, probe: Array) -> float:
        effective_dof = (self.simulated / np.sqrt(self.weight_variances) - self._white) ** 2
        self._weights.balance(self.coefficients**2 / self.weight_variances, effective_dof)
        self._weights.linearise(self.coefficients)
        self.weight_variances = self._weights.next_variances
        self.simulated = 0 * self.simulated  # its terms no longer cancel once the network moves
        return float(effective_dof.sum())

    @property
    def variances(self) -> Array:
        return self._network.split(self.weight_variances)[1].sum(axis=0)

    @property
    def state(self) -> dict[str, Array]:
        return super().state | {"weight_variances": self.weight_variances}
