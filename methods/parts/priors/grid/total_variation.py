"""Fields in pieces with sharp edges: a penalty ``integral of |grad m|^power``, by reweighting."""

from functools import reduce

import numpy as np

from .....problems.geometry.grid import Grid
from .....problems.tensors import Array
from ...maps.map import Map
from ..posterior import mackay_step
from ..total_variation import SOFTNESS, STEEPEST
from .prior import GridCosines, GridPrior, Operator

POWER = 0.85
"""A power of one gives total variation. A little less gives edges their full height."""
STRICTNESS = 5.0
"""The weights are fitted too, which MacKay's rule does not count, so its penalty is raised by this
factor. It was set by trial on one 2D and one 3D image of inclusions."""
FIRST_STRENGTH = 30.0
"""Over the field's variance. A weaker start keeps the noise, and a stronger one flattens faint
edges."""


class GridTotalVariationPrior(GridPrior):
    name = "sharp"
    is_smooth = False

    def __init__(
        self, tensor_map: Map, sides: Array, seed: int, weight: float | None = None
    ) -> None:
        super().__init__(tensor_map, sides, seed)
        self._weight = weight
        self.strengths = np.zeros(len(self.is_size), "f4")

    def move_to(self, grid: Grid, fields: Array | None = None) -> None:
        self._cosines = GridCosines(grid, grid.spacings * grid.shape, 0.0)
        self._steps = (grid.spacings / self.sides.max()).astype("f4")
        symbols = [
            (2 * np.sin(k * h / 2) / step) ** 2
            for k, h, step in zip(self._cosines.waves, grid.spacings, self._steps)
        ]
        self._symbol = reduce(np.add.outer, symbols).astype("f4")
        if fields is None and not self.strengths.any():
            fields = np.zeros((len(self.is_size), *grid.shape), "f4")
        if fields is not None:
            self.coefficients = fields
            self.simulated = np.zeros_like(fields)
            self._reweigh()
            if not self.strengths.any():
                spreads = fields.reshape(len(fields), -1).var(axis=1)
                spreads[spreads == 0] = 1.0
                self.strengths[:] = self._weight or FIRST_STRENGTH / spreads

    def _slopes(self, fields: Array) -> list[Array]:
        return [np.diff(fields, axis=axis) / step for axis, step in enumerate(self._steps, 1)]

    def _pulled_back(self, slopes: list[Array]) -> Array:
        zero = np.float32(0)
        parts = [
            np.diff(differences, axis=a, prepend=zero, append=zero) / -step
            for a, (differences, step) in enumerate(zip(slopes, self._steps), 1)
        ]
        return reduce(np.add, parts)

    def _reweigh(self) -> None:
        squares = np.zeros(self.coefficients.shape[1:], "f4")
        for axis, slopes in enumerate(self._slopes(self.coefficients)):
            lines = np.moveaxis(squares, axis, 0)
            half = np.moveaxis((slopes**2).sum(axis=0), axis, 0) / 2
            lines[1:] += half
            lines[:-1] += half
        slopes = np.sqrt(squares.clip(max=np.quantile(squares, STEEPEST)))
        weights = ((slopes / (slopes.mean() + 1e-30)) ** 2 + SOFTNESS**2) ** (POWER / 2 - 1)
        self.weights = (weights * np.mean(1 / weights) / weights.size).astype("f4")

    def _on_faces(self) -> list[Array]:
        strengths = self.strengths.reshape(-1, *[1] * self.weights.ndim)
        pairs = [
            np.lib.stride_tricks.sliding_window_view(self.weights, 2, a)
            for a in range(self.weights.ndim)
        ]
        return [strengths / 2 * (pair[..., 0] + pair[..., 1]) for pair in pairs]

    def field(self, coefficients: Array) -> Array:
        return coefficients

    def vjp(self, gradients: Array) -> Array:
        return gradients

    def precision_times(self, coefficients: Array) -> Array:
        return self._pulled_back([*map(np.multiply, self._on_faces(), self._slopes(coefficients))])

    def preconditioner(self, probe: Array) -> Operator:
        cosines = self._cosines
        strengths = self.strengths.reshape(-1, *[1] * self.weights.ndim)
        seen = cosines.curvature(probe)
        seen.reshape(len(seen), -1)[:, 0] = np.inf  # the means are unknowns of their own
        inverse = cosines.blended_inverse(seen, strengths * self._symbol, self.weights)
        return lambda residual: cosines.values(inverse(cosines.modes(residual)))

    def perturbation(self, rng: np.random.Generator) -> Array:
        noise = [
            np.sqrt(weights) * rng.standard_normal(weights.shape, "f4")
            for weights in self._on_faces()
        ]
        return self._pulled_back(noise)

    def adapt(self, probe: Array) -> float:
        """MacKay's update, for the sizes and for the anisotropies."""
        self._reweigh()
        penalties, effective_dof = (
            by_cell.reshape(len(by_cell), -1).sum(axis=1, dtype=float)
            for by_cell in (
                self.coefficients * self.precision_times(self.coefficients),
                self.simulated * probe,
            )
        )
        for group in (self.is_size, ~self.is_size) if self._weight is None else ():
            due = STRICTNESS * (max(effective_dof[group].sum(), 0) + 1) - 1
            self.strengths[group] *= np.exp(-mackay_step(penalties[group].sum(), due))
        return float(effective_dof.sum())

    @property
    def variances(self) -> Array:
        return self.coefficients.reshape(len(self.is_size), -1).var(axis=1)

    @property
    def summary(self) -> dict[str, float]:
        return {"weight": float(self.strengths[0])}

    @property
    def state(self) -> dict[str, Array]:
        return super().state | {"strengths": self.strengths, "weights": self.weights}
