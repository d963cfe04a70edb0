"""A forward solver, a map and a noise model, put together to fit the data under any prior."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cached_property
from itertools import islice
from typing import Generic, TypeVar

import numpy as np
from scipy.special import ndtri, stdtrit

from ....problems.support.capacity import require_memory
from ....problems.survey.record import FEATURES
from ....problems.tensors import Array
from ...interface import Context, Reconstruction
from ..forward.interface import ForwardSolver
from ..forward.mesh.forward import COARSER, Forward
from ..maps.map import Map
from ..priors.posterior import Prior
from .dense.laplace import DenseLaplace
from .dense.model import Model
from .dense.sketch import MeshSketch
from .estimate import Estimate
from .gauss_newton import GaussNewtonState, Iterate, gauss_newton, until
from .goodness_of_fit import DISCRETISATION_ERROR, GoodnessOfFit, goodness_of_fit
from .homogeneous import HomogeneousFit, everywhere, fit_homogeneous, typical_size
from .noise import Noise, NoiseModel
from .outcome import Fit, FittedReconstruction, Prediction

RANGE = 16.0
"""Logarithms of eigenvalues stay within this of the typical one, so that nothing overflows."""
START_TOLERANCE = 0.3
"""A homogeneous fit that only starts a field ends once a step gains less than this share."""
FEW_READINGS = 100
"""With fewer, a homogeneous fit is cheap enough to be tried from several starts."""
LOST = 0.3
"""A homogeneous fit that misses by this share of the signal may be in a wrong minimum."""
ANISOTROPIES = (-2.4, -1.7, -1.0, 1.0, 1.7, 2.4)
"""The values of each anisotropic coordinate from which it is then sought again."""
LEAST_FREEDOM = 0.5
"""With fewer spare readings than this, any error bars would rest on a noise that is a guess."""
NO_SPARE_READINGS = (
    "the fit uses up every reading, so nothing tells the noise, and there are no error bars. State "
    "the deviation under [readings], or measure more"
)
MOST_INDEPENDENT = 600_000
"""In the first steps, any more data weigh about as much as so many. Otherwise those steps would fit
the error of the linearisation with a rough field. The largest cases of the suites have 576,000."""
BYTES_OF_A_READING = 900
"""The memory of a fit on a mesh for each reading, as measured on ten million."""
FEWER = "Average neighbouring readings, or leave some out"
Solver = TypeVar("Solver", bound=ForwardSolver)


def _require_room(forward: ForwardSolver, tensor_map: Map) -> None:
    """Each vertex has a covariance of all coordinates, and each field has a dense Jacobian."""
    if isinstance(forward, Forward):
        vertices = len(forward.mesh.vertices)
        fields = int(tensor_map.varies.sum())
        rows = min(len(forward.data), MeshSketch.most_exact)
        needed = 8 * vertices * (6 * tensor_map.size**2 + 3 * fields * rows)
        for_readings = BYTES_OF_A_READING * len(forward.data)
        task = (
            f"a fit of {tensor_map.size} unknown(s) on a mesh of {vertices:,} vertices "
            f"to {len(forward.data):,} readings"
        )
        require_memory(needed + for_readings, task, COARSER if needed > for_readings else FEWER)


class Inversion(Generic[Solver]):
    features = tuple(name for name in FEATURES if name != "magnetic-field")
    """What it takes into account on a mesh with the map of `map_for`, for a method to declare."""

    def __init__(
        self,
        forward: Solver,
        tensor_map: Map,
        context: Context | None = None,
        noise_model: NoiseModel | None = None,
        bounds: tuple[float | None, float | None] = (None, None),
        mean: Array | None = None,
        size: float | None = None,
    ) -> None:
        """``bounds``: of the eigenvalues. ``mean``: that of the coordinates, if it is known.
        ``size``: the logarithm of a typical conductivity, if that is."""
        _require_room(forward, tensor_map)
        self.forward = forward
        self.context = context or Context()
        self.steps = 0
        self.noise_model = noise_model or NoiseModel(forward)
        self._known_mean = mean
        self.size = typical_size(forward, tensor_map, self.noise_model) if size is None else size
        lower = np.log(bounds[0]) if bounds[0] else self.size - RANGE
        upper = np.log(bounds[1]) if bounds[1] else self.size + RANGE
        self.map = tensor_map.bounded(lower, upper)
        margin = min(0.1, (upper - lower) / 2)
        within = float(np.clip(self.size, lower + margin, upper - margin))
        self._start = self.map.plain(within) if mean is None else mean

    def _report(self, estimate: Callable[[], Estimate], cost: float) -> None:
        self.steps += 1
        self.context.report(self.steps, cost, lambda points: estimate().tensor(points))

    def _homogeneous_estimate(self, coordinates: Array, covariance: Array | float) -> Estimate:
        return Estimate.of(self.forward.mesh, self.map, coordinates, covariance)

    def fit_homogeneous(
        self, tolerance: float, before: HomogeneousFit | None = None
    ) -> HomogeneousFit:
        """Fit one tensor for the body, or for each zone. ``before``: a fit to go on from."""

        def report(coordinates: Array, cost: float) -> None:
            self._report(lambda: self._homogeneous_estimate(coordinates, 0.0), cost)

        start = before and (before.coordinates, self._padded(before.nuisance))
        parts = self.forward, self.map, self.noise_model, self._start
        return fit_homogeneous(*parts, tolerance, report, start)

    def _padded(self, nuisance: Array) -> Array:
        return np.pad(nuisance, (0, self.forward.nuisance.size - len(nuisance)))

    def refit_homogeneous(self, before: HomogeneousFit | None = None) -> HomogeneousFit:
        """Fit `homogeneous` anew. The tolerance is loose if a field will be fitted next."""
        has_fields = self.map.varies.any()
        tolerance = START_TOLERANCE if has_fields else 0.0
        found = self.fit_homogeneous(tolerance, before)
        may_restart = not before and not self.map.is_size.all()
        is_cheap = not has_fields or len(self.forward.data) < FEW_READINGS
        if may_restart and is_cheap and self._miss(found) > LOST:
            others = [self.fit_homogeneous(0.1, start) for start in self._other_starts(found)]
            found = self.fit_homogeneous(tolerance, min([found, *others], key=self._miss))
        self.homogeneous = found
        return found

    @cached_property
    def homogeneous(self) -> HomogeneousFit:
        return self.refit_homogeneous()

    def _miss(self, fit: HomogeneousFit) -> float:
        """The mean residual, as a share of the signal."""
        shares = np.abs(self.forward.data.value - fit.predicted) / self.noise_model.spreads
        return float(np.mean(shares.clip(max=1)))

    def _other_starts(self, lost: HomogeneousFit) -> list[HomogeneousFit]:
        """The two anisotropies, each with its best size, that best fit the readings' logarithms."""
        forward = self.forward
        units = np.eye(self.map.size)[~self.map.is_size][:5]
        found = []
        for coordinates in self._start + np.vstack([step * units for step in ANISOTROPIES]):
            tensors = self.map.tensors(*everywhere(forward, coordinates))
            at = forward.linearise(tensors)
            residuals = forward.data.value - at.value
            by_size = at.jvp(tensors)
            gaps = np.log((np.abs(by_size) + 1e-300) / (np.abs(residuals - by_size) + 1e-300))
            change = self.map.plain(float(np.median(gaps).clip(-RANGE, RANGE)))
            start = replace(lost, coordinates=coordinates + change, nuisance=0 * lost.nuisance)
            found.append((np.abs(gaps - np.median(gaps)).mean(), start))
        return [start for _, start in sorted(found, key=lambda pair: pair[0])[:2]]

    def begin(self, prior: Prior) -> tuple[DenseLaplace, Iterate]:
        """The start from the homogeneous fit. The fields' mean has its sizes, and no anisotropy."""
        start = self.homogeneous
        varies = self.map.varies
        mean = np.where(varies, start.coordinates * self.map.is_size, self._start)
        model = Model(
            self.forward, self.map, mean if self._known_mean is None else self._known_mean
        )
        gap = start.coordinates - model.mean
        constants = np.append(self._padded(start.nuisance), (gap / self.map.spreads)[~varies])
        laplace = DenseLaplace(model, prior, self.noise_model)
        laplace.crowding = max(len(self.forward.data) / MOST_INDEPENDENT, 1.0)
        # This noise is all misfit, so the first step would find no excess to anneal.
        rough = self.noise_model.rough(self.forward.data.value - start.predicted)
        noise = Noise(laplace.crowding * rough.variances, rough.weights)
        return laplace, laplace.at(prior.basis.constant(gap[varies]), constants, noise)

    def descend(
        self, laplace: DenseLaplace, now: Iterate, steps: int
    ) -> Iterator[GaussNewtonState]:
        """At most so many Gauss-Newton steps, each of which is reported to the context."""
        mesh = laplace.model.forward.mesh
        for state in islice(gauss_newton(laplace, now), steps):
            estimate = Estimate.of(mesh, self.map, state.iterate.coordinates, 0.0)
            self._report(lambda estimate=estimate: estimate, state.cost)
            yield state

    def fit_under(self, prior: Prior, steps: int = 30) -> Fit:
        """Take Gauss-Newton steps under this prior, until they converge."""
        last = until(self.descend(*self.begin(prior), steps), has_converged)
        return fit_of(last, last.estimate())

    def solve(self, prior: Prior, steps: int = 30) -> Reconstruction:
        return self.finished(self.fit(lambda: self.fit_under(prior, steps)))

    def fit(self, fit_fields: Callable[[], Fit]) -> Fit:
        """The homogeneous fit, or the result of ``fit_fields`` if the map has fields."""
        found = self.homogeneous
        if self.map.varies.any():
            return fit_fields()
        return Fit(
            self._homogeneous_estimate(found.coordinates, found.covariance),
            found.predicted,
            found.noise,
            found.noise.variances,
            found.leverages,
            found.converged,
            found.nuisance,
            found.shared_deviations[: self.forward.robin.size],
            {"prior": "uniform"},
        )

    def _prediction(self, fit: Fit) -> Prediction:
        """That of the readings. The sensors' fixed errors count as noise in it."""
        forward = self.forward
        residuals = forward.data.value - fit.predicted
        scores = NoiseModel.scores(residuals, fit.leverages, fit.used, fit.variances)
        errors = forward.nuisance.fixed_errors
        columns = forward.nuisance.offsets[:, errors]
        predicted = fit.predicted - columns @ self._padded(fit.nuisance)[errors]
        deviations = np.sqrt(fit.variances + (columns**2).sum(axis=1))
        by_datum = (predicted, deviations, scores, fit.leverages)
        return Prediction(*(values[: len(forward.readings)] for values in by_datum))

    def _goodness(self, fit: Fit, noise: Array | None) -> GoodnessOfFit:
        forward = self.forward
        rows = slice(len(forward.readings))
        residuals = forward.data.value - fit.predicted
        floor = DISCRETISATION_ERROR * self.noise_model.spreads
        by_datum = (
            residuals,
            fit.leverages,
            np.sqrt(fit.variances),
            forward.model_error + floor**2,
        )
        return goodness_of_fit(
            forward.readings, *(values[rows] for values in by_datum), noise=noise
        )

    def finished(self, fit: Fit, noise: Array | None = None) -> FittedReconstruction:
        """The result, with error bars that allow for an uncertain noise and for a poor fit.

        ``noise``: the readings' deviations, if another fit has told them.
        """
        forward = self.forward
        if (fixed := self.noise_model.deviation) is not None:
            noise = np.broadcast_to(fixed, len(forward.readings))
        goodness = self._goodness(fit, noise)
        freedom = self.noise_model.freedom(Noise(fit.variances, fit.used.weights), fit.leverages)
        # The error bars of a field come largely from its prior, so the noise's doubt counts less.
        widening = stdtrit(max(freedom, 4 if self.map.varies.any() else 1), 0.975) / ndtri(0.975)
        widening *= goodness.widening * (1 if fixed is None else goodness.excess)
        estimate = fit.estimate.widened(widening)
        details = dict(fit.details)
        fitted = forward.robin.fitted(fit.nuisance[forward.nuisance.robin], fit.robin_deviations)
        for name, (value, deviation) in fitted.items():
            details |= {name: value, f"{name}_deviation": widening * deviation}
        if is_blind := freedom < LEAST_FREEDOM and np.isnan(forward.readings.deviation).any():
            details["warning"] = NO_SPARE_READINGS
        effort = {"steps": self.steps, "vertices": len(estimate.mesh.vertices)}
        details |= effort | {"cholesky": forward.solver.name}
        prediction = self._prediction(fit)
        result = FittedReconstruction.of(estimate, prediction, goodness, fit.converged, details)
        return replace(result, std=None) if is_blind else result


def has_converged(state: GaussNewtonState) -> bool:
    """The first two steps do not count, since the prior has hardly adapted by then."""
    return state.count > 2 and state.converged


def fit_of(state: GaussNewtonState, estimate: Estimate) -> Fit:
    """What a result needs of the last step of a `DenseLaplace`."""
    laplace = state.laplace
    assert isinstance(laplace, DenseLaplace)
    nuisance = laplace.model.forward.nuisance
    posterior = state.posterior.gaussian
    seen = posterior.whitened(posterior.nuisance_rows[nuisance.robin])
    return Fit(
        estimate,
        state.iterate.predicted,
        state.used,
        state.iterate.noise.variances + state.unresolved,
        state.update.leverages,
        state.converged,
        state.iterate.constants[: nuisance.size],
        np.sqrt((1 - (seen**2).sum(axis=1)).clip(0)),
        {
            "prior": laplace.prior.name,
            **laplace.prior.summary,
            "log_evidence": state.posterior.log_evidence,
        },
    )
