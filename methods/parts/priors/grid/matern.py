"""Matern fields whose roughness may vary from place to place.

A field is white noise of the local variance ``1 / weights``, filtered by a Matern spectrum. The
weights are shared by all fields, and are drawn towards one wherever the data say little.
"""

from functools import reduce

import numpy as np
from scipy.optimize import minimize
from scipy.special import gammaln

from .....problems.geometry.grid import Grid
from .....problems.tensors import Array
from ...maps.map import Map
from ..smooth import HYPERPRIOR
from .prior import GridCosines, GridPrior, Operator, smoothed

PADDING = 0.02
"""GridCosines are flat at the ends of their box, so that reaches beyond the body by this share."""
SHELLS = 60
"""Bands of wavenumbers in which the spectrum is fitted. More follow it closer, with more noise."""
LONGEST_STEP = 2.0
"""The most that one step changes the logarithm of a mode's variance, about."""
POOLED = 12.0
ANCHOR = 6.0
"""A weight is learnt from a region with so many directions determined, against so many of prior."""
MOST_VARIANCE = 300.0
"""The most by which a place may be rougher than the rest. More would let single cells run away."""
SMOOTHNESS = (0.5, 8.0)
"""Its range. Rougher fields imitate the noise, and smoother ones differ by less than rounding."""
WIDEST = 160
"""Random rows are drawn this long, so that grids up to this size share their coarse modes."""


class GridMaternPrior(GridPrior):
    name = "smooth"

    def __init__(
        self,
        tensor_map: Map,
        sides: Array,
        seed: int,
        weight: float | None = None,
        length: float | None = None,
    ) -> None:
        """``weight``: one over the variance of each field. None is learnt, as is the length."""
        super().__init__(tensor_map, sides, seed)
        self._centre, self._spread = np.array(list(HYPERPRIOR.values())[:5]).T.copy()
        if weight is not None:
            self._centre[:2] = -np.log(weight) / 2
            self._spread[:2] = 1e-3
        if length is not None:
            self._centre[[2, 4]] = (np.log(length / sides.max()), 0)
            self._spread[[2, 4]] = 1e-3
        self.theta = self._centre.copy()
        self.weights = np.ones([1] * len(sides), "f4")
        self.coefficients = self.simulated = np.zeros(
            (len(self.is_size), *self.weights.shape), "f4"
        )

    def move_to(self, grid: Grid, fields: Array | None = None) -> None:
        from scipy.ndimage import zoom

        self._cosines = cosines = GridCosines(grid, self.sides, PADDING)
        self._spacings = grid.spacings
        self._squares = reduce(np.add.outer, [k**2 for k in cosines.waves])
        added = [(0, 0), *((0, new - old) for new, old in zip(cosines.shape, self.weights.shape))]
        self.coefficients = np.pad(self.coefficients, added)
        self.simulated = np.pad(self.simulated, added)
        factors = np.divide(cosines.shape, self.weights.shape)
        self.weights = np.exp(
            zoom(np.log(self.weights), factors, order=1, mode="nearest", grid_mode=True)
        )
        logarithms = np.log(self._squares.ravel().clip(self._squares.ravel()[1:].min()))
        self._shell = (SHELLS * (logarithms - logarithms.min()) / np.ptp(logarithms)).astype(
            np.int32
        )
        self._set_gains()

    def _log_spectrum(self, theta: Array, squares: Array, is_size: bool) -> Array:
        """The variances of cosines whose mean square is one."""
        dim = len(self.sides)
        nu = np.exp(theta[3])
        reach = np.exp(2 * (theta[2] + (not is_size) * theta[4])) * self.sides.max() ** 2 / (2 * nu)
        peak = dim / 2 * np.log(4 * np.pi * reach) + gammaln(nu + dim / 2) - gammaln(nu)
        level = 2 * theta[int(not is_size)] + peak - np.log(self._cosines.volume)
        return np.maximum(level - (nu + dim / 2) * np.log1p(reach * squares), -40)

    def _set_gains(self) -> None:
        gains = {
            kind: (self._squares.size * np.exp(self._log_spectrum(self.theta, self._squares, kind)))
            ** 0.5
            for kind in set(self.is_size.tolist())
        }
        self._gains = np.array([gains[kind] for kind in self.is_size.tolist()], "f4")
        self._gains.reshape(len(self._gains), -1)[:, 0] = 0  # the means are unknowns of their own

    def field(self, coefficients: Array) -> Array:
        return self._cosines.values(self._gains * coefficients)

    def vjp(self, gradients: Array) -> Array:
        return self._gains * self._cosines.modes(gradients)

    def precision_times(self, coefficients: Array) -> Array:
        return self._cosines.modes(self.weights * self._cosines.values(coefficients, True), True)

    def preconditioner(self, probe: Array) -> Operator:
        seen = self._gains**2 * self._cosines.curvature(probe)
        return self._cosines.blended_inverse(seen, 1.0, self.weights)

    def perturbation(self, rng: np.random.Generator) -> Array:
        # Coarse modes keep their draws from grid to grid, so the last draw stays a good start.
        white = np.empty(self.coefficients.shape, "f4")
        for field, key in zip(white, rng.integers(2**62, size=len(white))):
            for row, modes in enumerate(field.reshape(*field.shape[:2], -1)):
                generator = np.random.default_rng([key, row])
                wide = (len(modes), max(modes.shape[1], WIDEST * (field.ndim == 3)))
                modes[:] = generator.standard_normal(wide, np.float32)[:, : modes.shape[1]]
        self._draw = self._cosines.modes(
            self._cosines.values(white, True) / np.sqrt(self.weights), True
        )
        return self.precision_times(self._draw)

    def adapt(self, probe: Array) -> float:
        """MacKay's update, under which a penalty tends to the number of directions determined."""
        cosines = self._cosines
        both = (self.coefficients, self.simulated - self._draw)
        penalties, effective_dof = (unknowns * self.precision_times(unknowns) for unknowns in both)
        before = self._gains
        total = float(effective_dof.sum())
        fitted, simulated = ((cosines.values(unknowns, True) ** 2).sum(axis=0) for unknowns in both)
        self._adapt_weights(fitted, simulated, total)
        self._adapt_spectrum(penalties, effective_dof)
        self._set_gains()
        self.coefficients = self.coefficients * np.divide(
            before, self._gains, where=before > 0, out=np.ones_like(before)
        )
        return total

    def _adapt_weights(self, fitted: Array, simulated: Array, effective_dof: float) -> None:
        dim = fitted.ndim
        pooled = POOLED * fitted.size / max(effective_dof, 1.0)
        widths = (pooled * self._spacings.prod()) ** (1 / dim) / (2 * np.pi**0.5) / self._spacings
        sums = pooled * smoothed(np.stack([fitted, self.weights * simulated]), widths) + ANCHOR
        wanted = (sums[1] / sums[0]).clip(1 / MOST_VARIANCE, None)
        self.weights = wanted.clip(self.weights / 2, 2 * self.weights).astype("f4")

    def _adapt_spectrum(self, penalties: Array, effective_dof: Array) -> None:
        counts = np.bincount(self._shell)
        squares = (np.bincount(self._shell, self._squares.ravel()) / counts.clip(1))[counts > 0]
        kinds = sorted(set(self.is_size.tolist()))
        start = self.theta
        spent, due = (
            np.array(
                [
                    np.bincount(self._shell, by_mode[self.is_size == kind].sum(axis=0).ravel())
                    for kind in kinds
                ]
            )[:, counts > 0].clip(0)
            for by_mode in (penalties, effective_dof)
        )
        spent = spent.clip(due * np.exp(-LONGEST_STEP), (due + 1) * np.exp(LONGEST_STEP))

        def spectrum(theta: Array) -> Array:
            return np.array([self._log_spectrum(theta, squares, kind) for kind in kinds])

        def cost(theta: Array) -> float:
            steps = spectrum(theta) - present
            pull = np.sum(((theta - self._centre) / self._spread) ** 2)
            return float(np.sum(spent * np.exp(-steps) + due * steps) + pull)

        present = spectrum(start)
        bounds = np.add.outer(start, [-0.5, 0.5])
        bounds[3] = bounds[3].clip(*np.log(SMOOTHNESS))
        self.theta = minimize(cost, start, method="L-BFGS-B", bounds=bounds).x

    @property
    def variances(self) -> Array:
        return np.exp(2 * self.theta[(~self.is_size).astype(int)])

    @property
    def summary(self) -> dict[str, float]:
        size, anisotropy, length, smoothness = np.exp(self.theta[:4])
        found = {"weight": size**-2, "length": length * self.sides.max(), "smoothness": smoothness}
        return found | ({"anisotropy_weight": anisotropy**-2} if not self.is_size.all() else {})

    @property
    def state(self) -> dict[str, Array]:
        return super().state | {"theta": self.theta, "weights": self.weights}
