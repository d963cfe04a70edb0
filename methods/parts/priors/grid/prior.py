"""A prior for fields on a grid, which learns its weights without any dense algebra.

Beside the data's fit, each step fits simulated data: noise, and a draw from the prior. The weights
are right when the two fits are alike. What the second one misses is a draw from the posterior.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import reduce

import numpy as np
from scipy.ndimage import gaussian_filter

from .....problems.geometry.grid import Grid
from .....problems.tensors import Array
from ...forward.grid.stencil import along_axes
from ...maps.map import Map

Operator = Callable[[Array], Array]
WEIGHT_RATIO = 8.0
"""A preconditioner blends the inverses for uniform weights that lie this factor apart."""


class GridCosines:
    """Those of a box that reaches beyond a grid by a share of each side. The modes come last."""

    def __init__(self, grid: Grid, sides: Array, padding: float) -> None:
        """``sides``: those of the finest grid, so that the modes are the same on all."""
        lengths = (1 + 2 * padding) * sides
        counts = np.ceil(lengths / grid.spacings - 1e-6).astype(int)
        self.shape = tuple(counts.tolist())
        self.volume = float(lengths.prod())

        def table(shares: Array, count: int) -> Array:
            orders = np.arange(count)
            cosines = np.cos(np.pi * np.outer(shares, orders)) * np.where(orders, 2**0.5, 1)
            return (cosines / count**0.5).astype("f4")

        self._whole = [table((np.arange(count) + 0.5) / count, count) for count in counts]
        self._cells = [
            table(((np.arange(cells) + 0.5) * spacing + padding * side) / length, count)
            for cells, spacing, side, length, count in zip(
                grid.shape, grid.spacings, sides, lengths, counts
            )
        ]
        self.waves = [np.pi * np.arange(count) / length for count, length in zip(counts, lengths)]

    def values(self, modes: Array, whole: bool = False) -> Array:
        """In the grid's cells, or on the ``whole`` box, where the transform is orthogonal."""
        return along_axes(modes, self._whole if whole else self._cells)

    def modes(self, values: Array, whole: bool = False) -> Array:
        """The transpose of `values`."""
        return along_axes(values, [table.T for table in (self._whole if whole else self._cells)])

    def curvature(self, probe: Array) -> Array:
        """The misfit's curvature in each mode, from its gradient ``(fields, *cells)`` for noise."""
        return smoothed(self.modes(probe) ** 2, 2.0 if len(self.shape) == 2 else 1.3)

    def blended_inverse(self, plain: Array, factor: Array | float, weights: Array) -> Operator:
        """On modes: about the inverse of ``plain + weights factor``, with weights over the box."""
        steps = np.log(weights / weights.min()) / np.log(WEIGHT_RATIO)
        parts = [
            (
                (plain + weights.min() * WEIGHT_RATIO**level * factor) ** np.float32(-0.5),
                ((1 - abs(steps - level)).clip(0) * WEIGHT_RATIO ** (level - steps)).astype("f4"),
            )
            for level in range(int(steps.max()) + 2)
        ]
        return lambda modes: reduce(
            np.add,
            (
                gain * self.modes(share * self.values(gain * modes, True), True)
                for gain, share in parts
            ),
        )


def smoothed(fields: Array, width: float | Array) -> Array:
    """Each of ``(fields, *cells)`` by a Gaussian of this deviation, in cells."""
    widths = np.broadcast_to(width, fields.ndim - 1)
    tables = [
        gaussian_filter(np.eye(n, dtype="f4"), (deviation, 0))
        for n, deviation in zip(fields.shape[1:], widths)
    ]
    return along_axes(fields, [np.asarray(table) for table in tables])


class GridPrior(ABC):
    """It holds the coefficients of the fit, and those of a draw from the posterior about it."""

    name: str
    is_smooth = True
    """Whether its fields may be interpolated by cubics."""
    annealing = 0.25
    """A step aims to bring the misfit down to no less than this share of what it is."""
    least_noise = 0.0
    coefficients: Array
    simulated: Array

    def __init__(self, tensor_map: Map, sides: Array, seed: int) -> None:
        self.is_size = tensor_map.is_size[tensor_map.varies]
        self.sides = sides
        self.seed = seed

    @abstractmethod
    def move_to(self, grid: Grid, fields: Array | None = None) -> None:
        """Start on a grid, or go on to a finer one. ``fields``: its own, interpolated to that."""

    @abstractmethod
    def field(self, coefficients: Array) -> Array:
        """``(fields, *cells)``"""

    def jvp(self, change: Array) -> Array:
        """The change in `field`. A prior that is not linear must say so here."""
        return self.field(change)

    def moved(self, change: Array) -> Array:
        return self.coefficients + change

    @abstractmethod
    def vjp(self, gradients: Array) -> Array: ...

    @abstractmethod
    def precision_times(self, coefficients: Array) -> Array: ...

    @abstractmethod
    def preconditioner(self, probe: Array) -> Operator:
        """About the posterior covariance. ``probe``: the misfit's gradient for pure noise."""

    @abstractmethod
    def perturbation(self, rng: np.random.Generator) -> Array:
        """A random load whose covariance is the precision."""

    @abstractmethod
    def adapt(self, probe: Array) -> float:
        """Make the two fits more alike, and return how many directions the data determine."""

    @property
    @abstractmethod
    def variances(self) -> Array:
        """``(fields,)``: how much it lets each vary."""

    @property
    def summary(self) -> dict[str, float]:
        return {}

    @property
    def state(self) -> dict[str, Array]:
        """For a checkpoint, from which `move_to` and these attributes restore it."""
        return {"coefficients": self.coefficients, "simulated": self.simulated}
