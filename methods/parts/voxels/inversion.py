"""A fit from the coarsest grid to the finest, which chooses its prior by held-out readings."""

import hashlib
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ....problems.survey.observations import Observations
from ....problems.tensors import Array
from ...interface import Context
from ..inversion.estimate import Estimate
from ..inversion.inversion import RANGE
from ..inversion.noise import Noise, NoiseModel
from ..inversion.outcome import FittedReconstruction, Prediction
from ..maps.choice import most_fields
from ..maps.map import Map
from ..smoothing.caveats import caveats, independent
from .constants import fit_constants, typical_size
from .estimate import estimate_of, plain_estimate, uniform_estimate
from .level import Level, refined
from .newton import Descent
from .plan import Plan
from .priors.prior import GridPrior
from .ranks import RANKS

PriorMaker = Callable[[Map, Array, int], GridPrior]
"""Takes the map, the sides of the finest grid, and a seed."""
SETTLED = 0.25
"""A step that moves the field by less than this share of its error bars is the last on a grid."""
HELD_OUT = 0.1
CHOOSING_CELLS = 150_000
TRIAL_STEPS = 5
"""This share of the readings judges the priors, on the finest grid with at most so many cells."""
COARSE_STEPS = 6
PRODUCTS = {"scalar": (12, 1.6e6, 20), "tensor": (25, 1.6e6, 80)}
"""A solve takes the middle number over the cells of all excitations, within the other two. A
tensor has directions that the data hardly see, and those take more."""
DRAWS = (0, 3e5, 4)
"""The same for the further draws from the posterior."""
SAMPLED = "they come from a few draws from the posterior"


def _afforded(level: Level, limits: tuple[int, float, int]) -> int:
    work = level.grid.size * level.observations.excitations
    return int(np.clip(limits[1] / work, limits[0], limits[2]))


@dataclass
class GridInversion:
    data: Observations
    context: Context
    priors: list[PriorMaker]
    """The first to start with, and any other to be tried if that one's fit may have edges."""
    steps: int = 30
    """The most on a grid."""
    deviation: float | None = None
    robust: bool = True
    bounds: tuple[float | None, float | None] = (None, None)
    identity: str = ""
    """All else on which the result depends. A checkpoint is taken up only if it is the same."""

    def solve(self) -> FittedReconstruction:
        self._plan = Plan(self.data)
        self._count = 0
        size = typical_size(self._plan.level(0))
        lower, upper = (
            np.log(b) if b else size + sign * RANGE for b, sign in zip(self.bounds, (-1, 1))
        )
        self._limits = (lower, upper)
        margin = min(0.1, (upper - lower) / 2)
        level = self._plan.level(0, self._limits)
        start = level.map.plain(float(np.clip(size, lower + margin, upper - margin)))
        self._mean = fit_constants(level, self._noise_model(level), start, 0.05).coordinates
        return self._fit_fields() if level.map.varies.any() else self._fit_uniform()

    def _noise_model(self, level: Level) -> NoiseModel:
        averaged = len(self.data.measurements) / len(level.readings)
        return NoiseModel(level, self.deviation and self.deviation / averaged**0.5, self.robust)

    def _fit_uniform(self) -> FittedReconstruction:
        level = self._plan.level(-1, self._limits)
        found = fit_constants(level, self._noise_model(level), self._mean, 0.0)
        estimate = uniform_estimate(level, found.coordinates, found.covariance)
        fit = (found.predicted, found.noise, len(self._mean), found.converged)
        return self._result(level, estimate, *fit, {"prior": "uniform"})

    def _prior(self, number: int, level: Level) -> GridPrior:
        finest = self._plan.grid
        return self.priors[number](level.map, finest.spacings * finest.shape, self.context.seed)

    def _fit_fields(self) -> FittedReconstruction:
        grids = [grid for grid, _ in self._plan.stages]
        choosing = max(sum(grid.size <= CHOOSING_CELLS for grid in grids) - 1, 0)
        saved = RANKS.first(self.context.load_checkpoint()) or {}
        saved = saved if str(saved.get("key")) == self._key else {}
        first, self._kind, self._count = map(int, saved.get("place", (0, 0, 0)))
        descent = None
        converged = False
        for self._stage in range(first, len(grids)):
            descent = self._begin(self._plan.level(self._stage, self._limits), descent, saved)
            if self._stage == choosing and self._kind + 1 < len(self.priors):
                descent = self._choose(descent)
            converged = self._descend(descent, self._most_steps)
        assert descent is not None and descent.noise is not None
        level = descent.level
        prior = descent.prior
        count = _afforded(level, DRAWS)
        draws = [descent.drawn, *descent.draws(count, 2 * self._products(level))]
        more = caveats(independent(self.data), not prior.is_smooth, most_fields(self.data))
        details = {"prior": prior.name, **prior.summary}
        details["rough_error_bars"] = ", and ".join([SAMPLED, *more.values()])
        fit = (descent.predicted, descent.noise, descent.determined, converged)
        return self._result(level, estimate_of(descent, draws), *fit, details)

    def _begin(self, level: Level, before: Descent | None, saved: dict[str, Array]) -> Descent:
        """From the last grid, or else from a checkpoint, or else from the constants."""
        fields = None
        constants = np.zeros(level.map.size, "f4")
        if before:
            prior = before.prior
            constants = before.constants
            fields = refined(prior.field(prior.coefficients), before.level.grid, level.grid, 2)
        else:
            prior = self._prior(self._kind, level)
            constants = saved.get("constants", constants)
            vars(prior).update({k[6:]: v for k, v in saved.items() if k.startswith("prior.")})
        prior.move_to(level.grid, fields)
        parts = (self._noise_model(level), self._mean.astype("f4"), constants)
        return Descent(level, prior, *parts, seed=self.context.seed)

    @property
    def _most_steps(self) -> int:
        """A coarse grid only makes a start, and more steps there would fit its own errors."""
        is_last = self._stage == len(self._plan.stages) - 1
        return self.steps if is_last else min(self.steps, COARSE_STEPS)

    def _products(self, level: Level) -> int:
        return _afforded(level, PRODUCTS["tensor" if level.map.varies.sum() > 1 else "scalar"])

    def _descend(self, descent: Descent, steps: int, saves: bool = True) -> bool:
        """Whether it converged."""
        for count in range(steps):
            if count % 3 == 0:
                descent.correct()
            movement, annealed = descent.step(self._products(descent.level))
            self._count += 1
            if saves and not RANKS.number:
                place = np.array([self._stage, self._kind, self._count])
                own = {"key": np.array(self._key), "place": place, "constants": descent.constants}
                self.context.save_checkpoint(
                    own | {f"prior.{k}": v for k, v in descent.prior.state.items()}
                )
            self.context.report(
                self._count, descent.cost, lambda at: plain_estimate(descent).tensor(at)
            )
            if count and movement < SETTLED and not annealed:
                return True
        return False

    def _choose(self, smooth: Descent) -> Descent:
        level = smooth.level
        rng = np.random.default_rng([self.context.seed, 1])
        is_held = rng.random(len(level.data)) < HELD_OUT * (
            np.arange(len(level.data)) < len(level.readings)
        )
        smooth.counted, best = 1.0 * ~is_held, smooth
        if smooth.prior.may_have_edges or not self._stage:
            self._descend(smooth, min(self.steps, COARSE_STEPS))
        if smooth.prior.may_have_edges and smooth.noise is not None:
            prior = self._prior(self._kind + 1, level)
            prior.move_to(level.grid, smooth.prior.field(smooth.prior.coefficients))
            self._descend(
                sharp := replace(smooth, prior=prior), min(self.steps, TRIAL_STEPS), False
            )
            misfits = [
                (is_held * smooth.noise.precisions) @ d.residuals**2 for d in (smooth, sharp)
            ]
            if misfits[1] < misfits[0]:
                best = sharp
                self._kind = self._kind + 1
        best.counted = 1.0
        best.predicted = level.predict(best.coordinates)
        return best

    @cached_property
    def _key(self) -> str:
        """The best constants stand for what is known of the tensor, as any change moves them."""
        digest = hashlib.sha256(repr((self.identity, self.context.seed)).encode())
        digest.update(self._mean.round(3).tobytes() + self.data.fingerprint().encode())
        return digest.hexdigest()

    def _result(
        self,
        level: Level,
        estimate: Estimate,
        predicted: Array,
        noise: Noise,
        determined: float,
        converged: bool,
        details: dict[str, float | str],
    ) -> FittedReconstruction:
        rows = slice(len(level.readings))
        deviations = np.sqrt(noise.variances[rows])
        leverages = np.broadcast_to(min(determined / len(deviations), 0.9), len(deviations))
        scores = (level.readings.value - predicted[rows]) / deviations / np.sqrt(1 - leverages)
        effort = {"steps": self._count, "grid": " x ".join(map(str, level.grid.shape))}
        return FittedReconstruction(
            estimate.tensor,
            "converged" if converged else "took its steps without converging",
            estimate.std,
            details | effort,
            converged=converged,
            prediction=Prediction(predicted[rows], deviations, scores, leverages),
            estimate=estimate,
        )
