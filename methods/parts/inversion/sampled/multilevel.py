"""A fit on a voxel grid, from the coarsest grid to the finest."""

import hashlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import islice, pairwise

import numpy as np

from .....problems.survey.observations import Observations
from .....problems.tensors import Array
from ....interface import Context
from ...forward.grid.forward import GridForward
from ...forward.grid.level import Level, refined
from ...forward.grid.plan import Plan
from ...forward.ranks import RANKS
from ...maps.choice import map_for, most_fields
from ...maps.map import Map
from ...priors.grid.prior import GridPrior
from ...smoothing.caveats import caveats, independent
from ..estimate import Estimate
from ..gauss_newton import GaussNewtonState, Iterate, gauss_newton
from ..goodness_of_fit import DISCRETISATION_ERROR, goodness_of_fit
from ..inversion import Inversion
from ..noise import Noise, NoiseModel, spreads_of
from ..outcome import FittedReconstruction, Prediction
from .estimate import by_cell, plain_estimate, uniform_estimate
from .laplace import SampledLaplace, even_leverages
from .select import held_out, select

PriorMaker = Callable[[Map, Array, int], GridPrior]
"""Takes the map, the sides of the finest grid, and a seed."""
CHOOSING_CELLS = 150_000
"""The priors are compared on the finest grid with at most so many cells. A finer one would tell
them apart better, at a cost that grows with its cells."""
COARSE_STEPS = 6
"""A coarse grid only makes a start, and more steps there would fit its own errors."""
SAMPLED = "they come from a few draws from the posterior"


@dataclass(frozen=True)
class _Start:
    """All from which steps go on, and so all that a checkpoint holds."""

    laplace: SampledLaplace
    iterate: Iterate
    movements: tuple[float, ...] = ()
    """Those of the steps that have been taken under this prior, on this grid."""


@dataclass
class GridInversion:
    data: Observations
    context: Context
    priors: list[PriorMaker]
    """The candidates, with the plainest first."""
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
        coarsest = self._plan.forward(0)
        noise_model = self._noise_model(coarsest)
        inversion = Inversion(coarsest, map_for(self.data), None, noise_model, self.bounds)
        self._map = inversion.map
        self._start = inversion.fit_homogeneous(0.05)
        return self._fit_fields() if self._map.varies.any() else self._fit_uniform(inversion.size)

    def _noise_model(self, forward: GridForward) -> NoiseModel:
        averaged = len(self.data.measurements) / len(forward.readings)
        return NoiseModel(forward, self.deviation and self.deviation / averaged**0.5, self.robust)

    def _fit_uniform(self, size: float) -> FittedReconstruction:
        level = Level(self._plan.forward(), self._map)
        found = self._start
        for _ in range(2):  # the second time, the grid's error is measured at the fitted tensor
            coordinates = level.uniform(found.coordinates)
            level.corrected(coordinates, level.linearise(coordinates), is_smooth=True)
            noise_model = self._noise_model(level.forward)
            inversion = Inversion(
                level.forward, self._map, None, noise_model, self.bounds, size=size
            )
            found = inversion.fit_homogeneous(0.0, found)
        estimate = uniform_estimate(level, found.coordinates, found.covariance)
        fit = (found.predicted, found.noise, self._map.size, found.converged)
        return self._result(level, estimate, *fit, {"prior": "uniform"})

    def _fit_fields(self) -> FittedReconstruction:
        grids = [grid for grid, _ in self._plan.stages]
        choosing = max(sum(grid.size <= CHOOSING_CELLS for grid in grids) - 1, 0)
        saved = RANKS.first(self.context.load_checkpoint()) or {}
        saved = saved if str(saved.get("key")) == self._key else {}
        first, self._kind, self._count = map(int, saved.get("place", (0, 0, 0)))
        self._alternative = saved.get("alternative")
        """On the choosing grid, the field of a candidate that the error bars must reach."""
        state = None
        for self._stage in range(first, len(grids)):
            start = self._resumed(saved) if saved and state is None else self._begin(state)
            if self._stage == choosing and len(self.priors) > 1 and self._alternative is None:
                start = self._select(start)
            steps = self.steps if self._stage == len(grids) - 1 else COARSE_STEPS
            state = self._converge(start, steps)
        assert state is not None and isinstance(state.laplace, SampledLaplace)
        level = state.laplace.level
        prior = state.laplace.prior
        estimate = state.estimate()
        if self._alternative is not None and self._alternative.size:
            other = self._alternative
            for coarse, fine in pairwise(grids[choosing:]):
                other = refined(other, coarse, fine, 2)
            estimate = estimate.reaching(by_cell(other, level.grid.dim))
        more = caveats(independent(self.data), not prior.is_smooth, most_fields(self.data))
        details = {"prior": prior.name, **prior.summary}
        details["rough_error_bars"] = ", and ".join([SAMPLED, *more.values()])
        now = state.iterate
        fit = (now.predicted, now.noise, state.update.effective_dof, _is_done(state))
        return self._result(level, estimate, *fit, details)

    def _prior(self, kind: int) -> GridPrior:
        finest = self._plan.grid
        return self.priors[kind](self._map, finest.spacings * finest.shape, self.context.seed)

    def _laplace(self, level: Level, prior: GridPrior, fields: Array | None) -> SampledLaplace:
        """With the prior moved to this level, and to any ``fields`` on it."""
        prior.move_to(level.grid, fields)
        noise_model = self._noise_model(level.forward)
        return SampledLaplace(level, prior, noise_model, self._start.coordinates, self.context.seed)

    def _begin(self, before: GaussNewtonState | None) -> _Start:
        """From the last grid, or else from the homogeneous fit."""
        level = Level(self._plan.forward(self._stage), self._map)
        if before:
            prior = before.laplace.prior
            constants = before.iterate.constants
            coarse = self._plan.stages[self._stage - 1][0]
            fields = refined(prior.field(prior.coefficients), coarse, level.grid, 2)
        else:
            prior = self._prior(self._kind)
            constants = np.zeros(self._map.size, "f4")
            fields = None
        laplace = self._laplace(level, prior, fields)
        return _Start(laplace, laplace.at(prior.coefficients, constants))

    def _resumed(self, saved: dict[str, Array]) -> _Start:
        prior = self._prior(self._kind)
        for name in (name for name in saved if name.startswith("prior.")):
            setattr(prior, name.removeprefix("prior."), saved[name])
        laplace = self._laplace(Level(self._plan.forward(self._stage), self._map), prior, None)
        return _Start(laplace, laplace.restored(saved), tuple(saved["movements"].tolist()))

    def _save(self, start: _Start) -> None:
        arrays = start.laplace.state(start.iterate)
        arrays["key"] = np.array(self._key)
        arrays["place"] = np.array([self._stage, self._kind, self._count])
        arrays["movements"] = np.array(start.movements)
        if self._alternative is not None:
            arrays["alternative"] = self._alternative
        if not RANKS.number:
            self.context.save_checkpoint(arrays)

    def _descend(
        self, start: _Start, steps: int, is_held_out: Array | None = None
    ) -> Iterator[GaussNewtonState]:
        """Steps up to this count, each of which is reported to the context."""
        laplace = start.laplace
        states = gauss_newton(laplace, start.iterate, is_held_out, start.movements)
        for state in islice(states, min(steps, self.steps) - len(start.movements)):
            self._count += 1
            coordinates = state.iterate.coordinates

            def tensor(points: Array, coordinates: Array = coordinates) -> Array:
                is_smooth = laplace.prior.is_smooth
                return plain_estimate(laplace.level, coordinates, is_smooth).tensor(points)

            self.context.report(self._count, state.cost, tensor)
            yield state

    def _converge(
        self, start: _Start, steps: int, is_held_out: Array | None = None
    ) -> GaussNewtonState:
        """A checkpoint comes before each step, so that a resumed fit takes the very same ones."""
        self._save(start)
        state = None
        for state in self._descend(start, steps, is_held_out):
            if _is_done(state) or state.count == min(steps, self.steps):
                break
            self._save(_Start(start.laplace, state.iterate, state.movements))
        assert state is not None
        return state

    def _select(self, start: _Start) -> _Start:
        """Where to go on from, under the prior that `select` chooses."""
        laplace = start.laplace
        is_held_out = held_out(laplace.level.forward, self.context.seed)
        plain = self._converge(start, COARSE_STEPS, is_held_out)
        fields = laplace.prior.field(plain.iterate.coefficients)
        other = self._laplace(laplace.level, self._prior(1), fields)
        now = other.at(other.prior.coefficients, plain.iterate.constants, plain.iterate.noise)
        trial = self._descend(_Start(other, now), COARSE_STEPS, is_held_out)
        selection = select(plain, trial, is_held_out)
        self._kind = int(selection.chosen is not plain)
        alternative = selection.alternative
        self._alternative = alternative.iterate.coordinates if alternative else np.empty(0)
        chosen = other if self._kind else laplace
        now = selection.chosen.iterate
        return _Start(chosen, chosen.at(now.coefficients, now.constants, now.noise))

    @cached_property
    def _key(self) -> str:
        """The best constants stand for what is known of the tensor, as any change moves them."""
        digest = hashlib.sha256(repr((self.identity, self.context.seed)).encode())
        digest.update(self._start.coordinates.round(3).tobytes() + self.data.fingerprint().encode())
        return digest.hexdigest()

    def _result(
        self,
        level: Level,
        estimate: Estimate,
        predicted: Array,
        noise: Noise,
        effective_dof: float,
        converged: bool,
        details: dict[str, float | str],
    ) -> FittedReconstruction:
        readings = level.forward.readings
        rows = slice(len(readings))
        deviations = np.sqrt(noise.variances[rows])
        leverages = even_leverages(effective_dof, len(readings))
        residuals = readings.value - predicted[rows]
        scores = residuals / deviations / np.sqrt(1 - leverages)
        floor = DISCRETISATION_ERROR * spreads_of(readings)
        model_error = level.forward.model_error[rows] + floor**2
        fixed = self._noise_model(level.forward).deviation
        stated = None if fixed is None else np.broadcast_to(fixed, len(readings))
        goodness = goodness_of_fit(
            readings, residuals, leverages, deviations, model_error, noise=stated
        )
        if not goodness.fits:
            excess = 1 if fixed is None else goodness.excess
            estimate = estimate.widened(goodness.widening * excess)
        effort = {"steps": self._count, "grid": " x ".join(map(str, level.grid.shape))}
        prediction = Prediction(predicted[rows], deviations, scores, leverages)
        return FittedReconstruction.of(estimate, prediction, goodness, converged, details | effort)


def _is_done(state: GaussNewtonState) -> bool:
    return state.count > 1 and state.converged
