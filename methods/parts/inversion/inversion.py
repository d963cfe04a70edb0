"""A forward solver, a map and a noise model, put together to fit the data under any prior."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from scipy.special import ndtri, stdtrit

from ....problems.geometry.simplices import Mesh
from ....problems.survey.record import FEATURES
from ....problems.tensors import Array
from ...interface import Context, Reconstruction
from ..forward.forward import Forward
from ..maps.map import Map
from ..priors.posterior import Prior
from .estimate import Estimate
from .gauss_newton import GaussNewton, Iterate, Step
from .levels import Levels, everywhere, fit_levels, typical_size
from .model import Model
from .noise import Noise, NoiseModel
from .outcome import FittedReconstruction, Prediction

RANGE = 16.0
"""Logarithms of eigenvalues stay within this of the typical one, so that nothing overflows."""
ROUGH_GAIN = 0.3
"""The levels that start a field are good enough once a step gains less than this share."""
SMALL_DECREMENT = 0.1
SMALL_MOVEMENT = 3e-3
"""A step this short, in posterior deviations squared or in the logarithm, ends a descent."""
FEW_READINGS = 100
LOST = 0.3
ANISOTROPIES = (-2.4, -1.7, -1.0, 1.0, 1.7, 2.4)
"""Levels that miss by this share of the signal are sought again, from these anisotropies."""
LEAST_FREEDOM = 0.5
NO_SPARE_READINGS = (
    "the fit uses up every reading, so nothing tells the noise, and there are no error bars. State "
    "the deviation under [readings], or measure more"
)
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
    nuisance: Array
    coupling_deviations: Array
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
        model = self.solver.model
        posterior = self.step.posterior
        spread = posterior.whitened(model.levels.T @ posterior.nuisance_rows)
        place = np.eye(model.map.size)[model.map.varies]
        after, before = (
            place.T @ part @ place for part in self.solver.prior.covariances(posterior)
        )
        after += model.levels.T @ model.levels - spread @ spread.T
        return Estimate(self.mesh, model.map, self.step.iterate.coordinates, after, before)

    def fit(self, estimate: Estimate) -> Fit:
        step = self.step
        prior = self.solver.prior
        details = {"prior": prior.name, **prior.summary, "log_evidence": step.log_evidence}
        variances = step.iterate.noise.variances + step.unresolved
        parts = (step.iterate.predicted, step.used, variances, step.leverages)
        nuisance = self.solver.model.forward.nuisance
        seen = step.posterior.whitened(step.posterior.nuisance_rows[nuisance.couplings])
        values = step.iterate.constants[: nuisance.size], np.sqrt((1 - (seen**2).sum(1)).clip(0))
        return Fit(estimate, *parts, self.converged, *values, details)


class Inversion:
    features = tuple(name for name in FEATURES if name != "magnetic-field")
    """What it takes into account with the map of `map_for`, for a method to declare."""

    def __init__(
        self,
        forward: Forward,
        tensor_map: Map,
        context: Context | None = None,
        noise_model: NoiseModel | None = None,
        bounds: tuple[float | None, float | None] = (None, None),
        mean: Array | None = None,
        size: float | None = None,
    ) -> None:
        """``bounds``: of the eigenvalues. ``mean``: that of the coordinates, if it is known.
        ``size``: the logarithm of a typical conductivity, if that is."""
        self.forward = forward
        self.context = context or Context()
        self.steps = 0
        self.noise_model = noise_model or NoiseModel(forward)
        self._known_mean = mean
        self.size = size = (
            typical_size(forward, tensor_map, self.noise_model) if size is None else size
        )
        lower, upper = (
            np.log(bound) if bound else size + sign * RANGE for bound, sign in zip(bounds, (-1, 1))
        )
        self.map = tensor_map.bounded(lower, upper)
        margin = min(0.1, (upper - lower) / 2)
        size = float(np.clip(self.size, lower + margin, upper - margin))
        self._start = self.map.plain(size) if mean is None else mean

    def _report(self, mesh: Mesh, coordinates: Array, cost: float) -> None:
        self.steps += 1
        estimate = self._constant(mesh, coordinates, np.zeros((self.map.size,) * 2))
        self.context.report(self.steps, cost, estimate.tensor)

    def _constant(self, mesh: Mesh, coordinates: Array, covariance: Array) -> Estimate:
        shape = (len(mesh.vertices), self.map.size)
        after, before = (np.broadcast_to(c, (*shape, shape[1])) for c in (covariance, 0.0))
        return Estimate(mesh, self.map, np.broadcast_to(coordinates, shape), after, before)

    def fit_levels(self, tolerance: float, before: Levels | None = None) -> Levels:
        """``before``: an earlier fit to go on from."""

        def report(coordinates: Array, cost: float) -> None:
            self._report(self.forward.mesh, coordinates, cost)

        start = before and (before.coordinates, self._padded(before.nuisance))
        parts = self.forward, self.map, self.noise_model, self._start
        return fit_levels(*parts, tolerance, report, start)

    def _padded(self, nuisance: Array) -> Array:
        return np.pad(nuisance, (0, self.forward.nuisance.size - len(nuisance)))

    def refit_levels(self, before: Levels | None = None) -> Levels:
        """Roughly if fields are to follow, and else to the end."""
        tolerance = ROUGH_GAIN * self.map.varies.any()
        self.levels = self.fit_levels(tolerance, before)
        is_cheap = not self.map.varies.any() or len(self.forward.data) < FEW_READINGS
        if (
            not before
            and is_cheap
            and self._miss(self.levels) > LOST
            and not self.map.is_size.all()
        ):
            others = [self.fit_levels(0.1, start) for start in self._other_starts()]
            self.levels = self.fit_levels(tolerance, min([self.levels, *others], key=self._miss))
        return self.levels

    def _miss(self, levels: Levels) -> float:
        shares = np.abs(self.forward.data.value - levels.predicted) / self.noise_model.spreads
        return float(np.mean(shares.clip(max=1)))

    def _other_starts(self) -> list[Levels]:
        """The two anisotropies, each with its best size, that best suit the logarithms."""
        forward = self.forward
        units = np.eye(self.map.size)[~self.map.is_size][:5]
        found = []
        for coordinates in self._start + np.vstack([step * units for step in ANISOTROPIES]):
            tensors = self.map.tensors(*everywhere(forward, coordinates))
            residuals = forward.data.value - forward.predict(tensors)
            slope = forward.jvp(tensors)
            gaps = np.log((np.abs(slope) + 1e-300) / (np.abs(residuals - slope) + 1e-300))
            change = self.map.plain(float(np.median(gaps).clip(-RANGE, RANGE)))
            start = replace(
                self.levels, coordinates=coordinates + change, nuisance=0 * self.levels.nuisance
            )
            found.append((np.abs(gaps - np.median(gaps)).mean(), start))
        return [start for _, start in sorted(found, key=lambda pair: pair[0])[:2]]

    @cached_property
    def levels(self) -> Levels:
        return self.refit_levels()

    def begin(self, prior: Prior) -> tuple[GaussNewton, Iterate]:
        """From the levels. The fields' mean has their sizes, and no anisotropy."""
        levels = self.levels
        varies = self.map.varies
        mean = np.where(varies, levels.coordinates * self.map.is_size, self._start)
        model = Model(
            self.forward, self.map, mean if self._known_mean is None else self._known_mean
        )
        gap = levels.coordinates - model.mean
        solver = GaussNewton(model, prior, self.noise_model)
        constants = np.append(self._padded(levels.nuisance), (gap / self.map.spreads)[~varies])
        noise = self.noise_model.rough(self.forward.data.value - levels.predicted)
        return solver, Iterate(
            prior.basis.constant(gap[varies]), constants, gap, levels.predicted, noise
        )

    def descend(self, solver: GaussNewton, now: Iterate, steps: int) -> Iterator[Descent]:
        now = solver.at(now.coefficients, now.constants, now.noise)
        movements = [np.inf, np.inf]
        for count in range(1, steps + 1):
            descent = Descent(solver, step := solver.step(now), count, movements[-2])
            movements.append(step.movement)
            self._report(descent.mesh, step.iterate.coordinates, step.cost)
            yield descent
            now = step.iterate

    def fit_under(self, prior: Prior, steps: int = 30) -> Fit:
        """Gauss-Newton steps under this prior, until they converge."""
        descents = self.descend(*self.begin(prior), steps)
        last = until(descents, lambda now: now.count > 2 and now.converged)
        return last.fit(last.estimate())

    def solve(self, prior: Prior, steps: int = 30) -> Reconstruction:
        return self.result(lambda: self.fit_under(prior, steps))

    def fit(self, fit_fields: Callable[[], Fit]) -> Fit:
        """The levels, and then whatever fields the map has."""
        levels = self.levels
        noise = self.levels.noise
        if self.map.varies.any():
            return fit_fields()
        estimate = self._constant(self.forward.mesh, levels.coordinates, levels.covariance)
        parts = (levels.predicted, noise, noise.variances, levels.leverages, levels.converged)
        deviations = levels.shared_deviations[: self.forward.couplings.size]
        return Fit(estimate, *parts, levels.nuisance, deviations, {"prior": "uniform"})

    def result(self, fit_fields: Callable[[], Fit]) -> FittedReconstruction:
        return self.finished(self.fit(fit_fields))

    def finished(self, fit: Fit) -> FittedReconstruction:
        forward = self.forward
        count = len(self.forward.readings)
        scores = NoiseModel.scores(
            forward.data.value - fit.predicted, fit.leverages, fit.used, fit.variances
        )
        fixed = forward.nuisance.offsets[:, forward.nuisance.fixed_errors]
        predicted = (
            fit.predicted - fixed @ self._padded(fit.nuisance)[forward.nuisance.fixed_errors]
        )
        by_datum = (
            predicted,
            np.sqrt(fit.variances + (fixed**2).sum(axis=1)),
            scores,
            fit.leverages,
        )
        freedom = self.noise_model.freedom(Noise(fit.variances, fit.used.weights), fit.leverages)
        # The error bars of a field come largely from its prior, so the noise's doubt counts less.
        widening = stdtrit(max(freedom, 4 if self.map.varies.any() else 1), 0.975) / ndtri(0.975)
        doubt = fit.estimate.doubt + (widening**2 - 1) * fit.estimate.covariances
        estimate = replace(fit.estimate, doubt=doubt)
        details = dict(fit.details)
        if forward.couplings.leaks_freely:
            forward.couplings.set(fit.nuisance[forward.nuisance.couplings])
            transfer = forward.couplings.strengths[0]
            spread = forward.couplings.spreads[0, 0]
            error = widening * transfer * spread * fit.coupling_deviations[0]
            details |= {"leakage_transfer": transfer, "leakage_transfer_deviation": error}
        if is_blind := freedom < LEAST_FREEDOM and np.isnan(forward.readings.deviation).any():
            details["warning"] = NO_SPARE_READINGS
        effort = {"steps": self.steps, "vertices": len(estimate.mesh.vertices)}
        return FittedReconstruction(
            estimate.tensor,
            "converged" if fit.converged else "took its steps without converging",
            None if is_blind else estimate.std,
            details | effort | {"cholesky": forward.solver.name},
            converged=fit.converged,
            prediction=Prediction(*(values[:count] for values in by_datum)),
            estimate=estimate,
        )


def until(descents: Iterator[Descent], done: Callable[[Descent], bool]) -> Descent:
    last = None
    for last in descents:
        if done(last):
            break
    assert last is not None
    return last
