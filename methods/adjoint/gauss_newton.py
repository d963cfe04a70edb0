"""Gauss-Newton steps on the misfit of the readings, with the noise and the prior learnt on the way.

The unknowns are the prior's coefficients ``z`` and the nuisance parameters ``c``. The cost is

    sum_i precision_i (datum_i - predicted_i)^2  +  z' C^-1 z  +  |c|^2.

While the model is far from the data, its misfit counts as noise. That keeps the first steps short
and smooth, where the linearisation is poor.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ...problems.tensors import Array
from ..forward.model import State
from ..forward.noise import Noise, NoiseModel
from ..forward.sensitivity import LogModel, Sensitivity
from .posterior import Posterior, Prior
from .sketch import Sketch

LONGEST_STEP = 1.5
"""The most that a step may change a logarithm, on all but a hundredth of the body."""
HALVINGS = 5
CG_TOLERANCE = 0.05
MOST_CG_STEPS = 40
SETTLED = 0.3
"""A gain in log evidence that is not worth another factorisation."""
CHEAP_ROWS = 700
"""With fewer rows, the dense algebra costs so little that a step adapts the prior several times."""


@dataclass(frozen=True)
class Iterate:
    coefficients: Array
    nuisance: Array
    coordinates: Array
    """``(vertices, coordinates)`` of log A."""
    state: State
    noise: Noise
    """The estimate with which the next step starts."""


@dataclass(frozen=True)
class Step:
    iterate: Iterate
    posterior: Posterior
    used: Noise
    leverages: Array
    cost: float
    log_evidence: float
    """That of the sketch, in the units of the data."""
    decrement: float
    """The squared length of the step in posterior deviations, for each direction determined."""
    movement: float
    """The root mean square change of the logarithm."""
    annealed: bool
    """Whether misfit still counted as noise."""


@dataclass(frozen=True)
class GaussNewton:
    forward: LogModel
    sketch: Sketch
    noise_model: NoiseModel
    mean: Array
    """``(coordinates,)``"""

    def at(self, prior: Prior, coefficients: Array, nuisance: Array, noise: Noise) -> Iterate:
        coordinates = self.mean + prior.field(coefficients)
        return Iterate(
            coefficients, nuisance, coordinates, self.forward.solve(coordinates, nuisance), noise
        )

    def step(self, prior: Prior, now: Iterate) -> Step:
        """The model must last have solved for ``now``."""
        model, sketch = self.forward.model, self.sketch
        residuals = model.values - now.state.predicted
        prior.linearise(now.coefficients)
        slope = Sensitivity(self.forward, now.coordinates, now.state)
        jacobian, nuisance_rows = sketch.jacobian(slope)
        rows, scales = prior.pull_back(jacobian), np.ones(sketch.size)
        del jacobian
        pull = now.nuisance * ~model.free_levels
        explained = now.coefficients @ rows + pull @ nuisance_rows

        def change_in_data(coefficients: Array, nuisance: Array) -> Array:
            return slope.times(prior.field(coefficients), nuisance)

        noise, annealed = _annealed(now.noise, residuals, prior.annealing)
        for _ in range(3 if sketch.size < CHEAP_ROWS and prior.name == "smooth" else 1):
            totals = sketch.sums(noise.precisions)
            factors, scales = np.sqrt(totals) / scales, np.sqrt(totals)
            rows *= factors
            nuisance_rows *= factors
            targets = scales * (sketch.sums(noise.precisions * residuals) / totals + explained)
            posterior = Posterior(prior, rows, nuisance_rows, targets)
            move = posterior.coefficients - now.coefficients, posterior.nuisance - pull
            if prior.adapt(posterior) < SETTLED:
                break
        if not sketch.is_exact:
            move = self._conjugate_gradients(posterior, slope, noise, residuals, now)
        expected = change_in_data(*move)
        leverages = sketch.spread(posterior.leverages, noise.precisions)

        def cost(coefficients: Array, nuisance: Array, state: State) -> float:
            misfit = noise.precisions @ (model.values - state.predicted) ** 2
            penalty = coefficients @ prior.precision_times(coefficients)
            return float(misfit + penalty + np.sum(nuisance[~model.free_levels] ** 2))

        change = prior.field(move[0])
        reach = np.quantile(np.abs(change).max(axis=1), 0.99)
        length, start = (
            min(1.0, LONGEST_STEP / max(reach, 1e-300)),
            cost(now.coefficients, now.nuisance, now.state),
        )
        learnt = self.noise_model.fitted(residuals - expected, leverages, noise)
        least = (prior.least_noise * self.noise_model.spreads) ** 2
        learnt = Noise(np.maximum(learnt.variances, least), learnt.weights)
        for _ in range(HALVINGS):
            trial = self.at(
                prior, now.coefficients + length * move[0], now.nuisance + length * move[1], learnt
            )
            if (reached := cost(trial.coefficients, trial.nuisance, trial.state)) <= start:
                break
            length /= 2
        following = _annealed(learnt, model.values - trial.state.predicted, prior.annealing)[0]
        weights = self.noise_model.weights(
            residuals - expected, leverages, noise, following.variances
        )
        trial = Iterate(
            trial.coefficients,
            trial.nuisance,
            trial.coordinates,
            trial.state,
            Noise(learnt.variances, weights),
        )
        squared = noise.precisions @ expected**2 + move[0] @ prior.precision_times(move[0])
        volumes = model.mesh.vertex_volumes
        return Step(
            trial,
            posterior,
            noise,
            leverages,
            reached,
            posterior.log_evidence + float(np.log(scales).sum()),
            float(squared / max(posterior.leverages.sum(), 1.0)),
            float(np.sqrt(volumes @ (change**2).sum(axis=1) / volumes.sum())),
            annealed,
        )

    def _conjugate_gradients(
        self, posterior: Posterior, slope: Sensitivity, noise: Noise, residuals: Array, now: Iterate
    ) -> tuple[Array, Array]:
        """The step for all readings, preconditioned by the posterior covariance of the sketch."""
        prior, size = posterior.prior, len(now.coefficients)

        def gradient(weights: Array) -> Array:
            field, nuisance = slope.transposed_times(noise.precisions * weights)
            return np.append(prior.pull_back(field[..., None]), nuisance)

        def hessian(vector: Array) -> Array:
            data = slope.times(prior.field(vector[:size]), vector[size:])
            return gradient(data) + np.append(prior.precision_times(vector[:size]), vector[size:])

        pull = np.append(
            prior.precision_times(now.coefficients), now.nuisance * ~slope.model.free_levels
        )
        solution = conjugate_gradients(
            hessian,
            lambda vector: np.append(*posterior.covariance_times(vector[:size], vector[size:])),
            gradient(residuals) - pull,
        )
        return solution[:size], solution[size:]


def _annealed(noise: Noise, residuals: Array, share: float) -> tuple[Noise, bool]:
    """The noise, raised if need be to ``share`` of the present misfit."""
    misfit = np.average(residuals.clip(-1e100, 1e100) ** 2 / noise.variances, weights=noise.weights)
    factor = max(share**2 * misfit, 1.0)
    return Noise(factor * noise.variances, noise.weights), factor > 1


def conjugate_gradients(
    times: Callable[[Array], Array], precondition: Callable[[Array], Array], load: Array
) -> Array:
    """Stops once a step adds little to the decrease of the quadratic model (Nash and Sofer)."""
    solution, residual, decrease = np.zeros_like(load), load.copy(), 0.0
    direction = precondition(residual)
    norm = residual @ direction
    for step in range(1, MOST_CG_STEPS + 1):
        image = times(direction)
        if not (curvature := direction @ image) > 0 or not norm > 0:
            break
        solution += norm / curvature * direction
        residual -= norm / curvature * image
        decrease += (gain := norm**2 / curvature)
        if step * gain < CG_TOLERANCE * decrease:
            break
        preconditioned, before = precondition(residual), norm
        norm = residual @ preconditioned
        direction = preconditioned + norm / before * direction
    return solution
