"""A forward solver, a map and a noise model, put together to fit the data under any prior."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from ....problems.geometry.simplices import Mesh
from ....problems.survey.record import FEATURES
from ....problems.tensors import Array
from ...interface import Context, Reconstruction
from ..forward.forward import Forward
from ..maps.map import Map
from ..priors.posterior import Prior
from .estimate import Estimate
from .gauss_newton import GaussNewton, Iterate, Step
from .levels import Levels, fit_levels, typical_size
from .model import Model
from .noise import Noise, NoiseModel
from .outcome import FittedReconstruction, Prediction

RANGE = 16.0
"""Logarithms of eigenvalues stay within this of the typical one, so that nothing overflows."""
ROUGH_GAIN = 0.3
"""The levels that start a field are good enough once a step gains less than this share."""
SMALL_DECREMENT, SMALL_MOVEMENT = 0.1, 3e-3
"""A step this short, in posterior deviations squared or in the logarithm, ends a descent."""
STALLED = 0.75
"""Short steps that shrink less than this only rock to and fro with the prior's weights."""


@dataclass(frozen=True)
class Fit:
    """All that a result is made from. The arrays have one value for each datum."""

    estimate: Estimate
    predicted: Array
    used: Noise
    """That under which the last step was taken."""
    variances: Array
    """Those of the noise, as learnt from that step."""
    leverages: Array
    converged: bool
    details: dict[str, float | str] = field(default_factory=dict)


@dataclass(frozen=True)
class Descent:
    """The latest of the steps under one prior."""

    solver: GaussNewton
    step: Step
    count: int
    earlier_movement: float
    """That of two steps before."""

    @property
    def mesh(self) -> Mesh:
        return self.solver.model.forward.mesh

    @property
    def fields(self) -> Array:
        """``(vertices, fields)``, less their mean."""
        return self.solver.prior.basis.field(self.step.iterate.coefficients)

    @property
    def converged(self) -> bool:
        step = self.step
        short = step.decrement < SMALL_DECREMENT or step.movement < SMALL_MOVEMENT
        rocking = STALLED * self.earlier_movement < step.movement < 3 * SMALL_MOVEMENT
        return (short or rocking) and step.boundary_settled and not step.annealed

    def estimate(self) -> Estimate:
        model, posterior = self.solver.model, self.step.posterior
        spread = posterior.whitened(model.levels.T @ posterior.nuisance_rows)
        place = np.eye(model.map.size)[model.map.varies]
        after, before = (
            place.T @ part @ place for part in self.solver.prior.covariances(posterior)
        )
        after += model.levels.T @ model.levels - spread @ spread.T
        return Estimate(self.mesh, model.map, self.step.iterate.coordinates, after, before)

    def fit(self, estimate: Estimate) -> Fit:
        step, prior = self.step, self.solver.prior
        details = {"prior": prior.name, **prior.summary, "log_evidence": step.log_evidence}
        variances = step.iterate.noise.variances + step.unresolved
        parts = (step.iterate.predicted, step.used, variances, step.leverages)
        return Fit(estimate, *parts, self.converged, details)


class Inversion:
    features = tuple(FEATURES)
    """What it takes into account with the map of `map_for`, for a method to declare."""

    def __init__(
        self,
        forward: Forward,
        tensor_map: Map,
        context: Context | None = None,
        noise_model: NoiseModel | None = None,
        bounds: tuple[float | None, float | None] = (None, None),
        mean: Array | None = None,
    ) -> None:
        """``bounds``: of the eigenvalues. ``mean``: that of the coordinates, if it is known."""
        self.forward, self.context, self.steps = forward, context or Context(), 0
        self.noise_model, self._known_mean = noise_model or NoiseModel(forward), mean
        size = typical_size(forward, tensor_map, self.noise_model)
        lower, upper = (
            np.log(bound) if bound else size + sign * RANGE for bound, sign in zip(bounds, (-1, 1))
        )
        self.map, margin = tensor_map.bounded(lower, upper), min(0.1, (upper - lower) / 2)
        size = np.clip(size, lower + margin, upper - margin)
        self._start = self.map.plain(size) if mean is None else mean

    def _report(self, mesh: Mesh, coordinates: Array, cost: float) -> None:
        self.steps += 1
        estimate = self._constant(mesh, coordinates, np.zeros((self.map.size,) * 2))
        self.context.report(self.steps, cost, estimate.tensor)

    def _constant(self, mesh: Mesh, coordinates: Array, covariance: Array) -> Estimate:
        shape = (len(mesh.vertices), self.map.size)
        after, before = (np.broadcast_to(c, (*shape, shape[1])) for c in (covariance, 0.0))
        return Estimate(mesh, self.map, np.broadcast_to(coordinates, shape), after, before)

    def fit_levels(self, tolerance: float) -> Levels:
        def report(coordinates: Array, cost: float) -> None:
            self._report(self.forward.mesh, coordinates, cost)

        return fit_levels(self.forward, self.map, self.noise_model, self._start, tolerance, report)

    @cached_property
    def levels(self) -> Levels:
        """Fitted roughly if fields are to follow, and else to the end."""
        return self.fit_levels(ROUGH_GAIN * self.map.varies.any())

    def begin(self, prior: Prior) -> tuple[GaussNewton, Iterate]:
        """From the levels. The fields' mean has their sizes, and no anisotropy."""
        levels, varies = self.levels, self.map.varies
        mean = np.where(varies, levels.coordinates * self.map.is_size, self._start)
        model = Model(
            self.forward, self.map, mean if self._known_mean is None else self._known_mean
        )
        gap, solver = levels.coordinates - model.mean, GaussNewton(model, prior, self.noise_model)
        constants = np.append(levels.nuisance, (gap / self.map.spreads)[~varies])
        noise = self.noise_model.rough(self.forward.data.value - levels.predicted)
        return solver, Iterate(
            prior.basis.constant(gap[varies]), constants, gap, levels.predicted, noise
        )

    def descend(self, solver: GaussNewton, now: Iterate, steps: int) -> Iterator[Descent]:
        now, movements = solver.at(now.coefficients, now.constants, now.noise), [np.inf, np.inf]
        for count in range(1, steps + 1):
            descent = Descent(solver, step := solver.step(now), count, movements[-2])
            movements.append(step.movement)
            self._report(descent.mesh, step.iterate.coordinates, step.cost)
            yield descent
            now = step.iterate

    def solve(self, prior: Prior, steps: int = 30) -> Reconstruction:
        """Gauss-Newton steps under this prior, until they converge."""

        def fit_fields() -> Fit:
            descents = self.descend(*self.begin(prior), steps)
            last = until(descents, lambda now: now.count > 2 and now.converged)
            return last.fit(last.estimate())

        return self.result(fit_fields)

    def result(self, fit_fields: Callable[[], Fit]) -> FittedReconstruction:
        """The levels, and then whatever fields the map has."""
        levels, noise = self.levels, self.levels.noise
        estimate = self._constant(self.forward.mesh, levels.coordinates, levels.covariance)
        parts = (levels.predicted, noise, noise.variances, levels.leverages, levels.converged)
        fit = fit_fields() if self.map.varies.any() else Fit(estimate, *parts, {"prior": "uniform"})
        residuals, count = self.forward.data.value - fit.predicted, len(self.forward.readings)
        scores = NoiseModel.scores(residuals, fit.leverages, fit.used, fit.variances)
        by_datum = (fit.predicted, np.sqrt(fit.variances), scores, fit.leverages)
        effort = {"steps": self.steps, "vertices": len(fit.estimate.mesh.vertices)}
        return FittedReconstruction(
            fit.estimate.tensor,
            "converged" if fit.converged else "took its steps without converging",
            fit.estimate.std,
            fit.details | effort | {"cholesky": self.forward.solver.name},
            prediction=Prediction(*(values[:count] for values in by_datum)),
            estimate=fit.estimate,
        )


def until(descents: Iterator[Descent], done: Callable[[Descent], bool]) -> Descent:
    last = None
    for last in descents:
        if done(last):
            break
    assert last is not None
    return last
