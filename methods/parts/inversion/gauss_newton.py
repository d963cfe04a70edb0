"""Gauss-Newton steps on the misfit of the readings, with the noise and the prior learnt on the way.

The unknowns are the prior's coefficients ``z`` and the model's constants ``c``. The cost is

    sum_i precision_i (datum_i - predicted_i)^2  +  z' C^-1 z  +  |c|^2.

While the model is far from the data, its misfit counts as noise. That keeps the first steps short
and smooth, where the linearisation is poor.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ....problems.tensors import Array
from ..forward.nuisance import evidence_factor
from ..priors.posterior import Posterior, Prior
from .model import Model, Sensitivity
from .noise import Noise, NoiseModel
from .sketch import Sketch

LONGEST_STEP = 1.5
"""The most that a step may change a logarithm, on all but a hundredth of the body."""
RESOLVED_JUMP = 0.3
"""The logarithm may change this much across a cell before the cell counts as holding an edge."""
HALVINGS = 5
CG_TOLERANCE = 0.05
MOST_CG_STEPS = 40
SETTLED = 0.3
"""A gain in log evidence that is not worth another factorisation."""
SETTLED_BOUNDARY = 0.15
CHEAP_ROWS = 700
"""With fewer rows, the dense algebra costs so little that a step adapts the prior several times."""


@dataclass(frozen=True)
class Iterate:
    coefficients: Array
    constants: Array
    coordinates: Array
    """``(vertices, coordinates)`` of the map."""
    predicted: Array
    noise: Noise
    """The estimate with which the next step starts."""


@dataclass(frozen=True)
class Step:
    iterate: Iterate
    posterior: Posterior
    used: Noise
    unresolved: Array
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
    boundary_settled: bool
    """Whether the prior of any unknown boundary values has stopped changing."""


class GaussNewton:
    def __init__(
        self, model: Model, prior: Prior, noise_model: NoiseModel, learns_boundary: bool = True
    ) -> None:
        """``learns_boundary``: whether it adapts the prior of unknown boundary values too."""
        self.model = model
        self.prior = prior
        self.noise_model = noise_model
        self.sketch = Sketch(model.forward)
        self._values = model.forward.data.value
        nuisance = model.forward.nuisance
        self._learns = learns_boundary
        self._has_prior = ~model.among_constants(nuisance.is_free)
        self._learnt = model.among_constants(nuisance.boundary_modes & learns_boundary)

    def at(self, coefficients: Array, constants: Array, noise: Noise) -> Iterate:
        model = self.model
        coordinates = model.mean + model.change(self.prior.basis.field(coefficients), constants)
        predicted = model.predict(coordinates, constants)
        return Iterate(coefficients, constants, coordinates, predicted, noise)

    def step(self, now: Iterate) -> Step:
        """The model must last have predicted for ``now``."""
        prior = self.prior
        noise_model = self.noise_model
        residuals = self._values - now.predicted
        plain, annealed = annealed_noise(now.noise, residuals, prior.annealing)
        unresolved = self._unresolved(now.coordinates)
        noise = Noise(plain.variances + unresolved, plain.weights)

        slope = Sensitivity(self.model, now.coordinates)
        posterior, log_evidence = self._posterior(slope, noise, residuals, now)
        if self.sketch.is_exact:
            pull = now.constants * self._has_prior
            move = posterior.coefficients - now.coefficients, posterior.nuisance - pull
            field_move = prior.basis.jvp(now.coefficients, move[0])
            scaled = move[0] @ posterior.rows + move[1] @ posterior.nuisance_rows
            expected = scaled[self.sketch.row] / np.sqrt(noise.precisions)
        else:
            move = self._conjugate_gradients(posterior, slope, noise, residuals, now)
            field_move = prior.basis.jvp(now.coefficients, move[0])
            expected = slope.jvp(field_move, move[1])
        change = self.model.change(field_move, move[1])
        trial, cost = self._line_search(noise, now, move, change)

        # The noise is learnt from what the linearised step leaves, so a poor start does no harm.
        leverages = self.sketch.spread(posterior.leverages, noise.precisions)
        left = (residuals - expected) * np.sqrt(plain.variances / noise.variances)
        learnt = noise_model.fitted(left, leverages, plain)
        variances = np.maximum(learnt.variances, (prior.least_noise * noise_model.spreads) ** 2)
        misfits = self._values - trial.predicted
        following = annealed_noise(Noise(variances, learnt.weights), misfits, prior.annealing)[0]
        weights = noise_model.weights(left, leverages, plain, following.variances)

        factor = self._adapt_boundary(posterior)
        constants = trial.constants / np.where(self._learnt, factor, 1)
        growth = self._adapt_fixed_errors(posterior, constants)
        squared = noise.precisions @ expected**2 + prior.cost(move[0])
        volumes = self.model.forward.mesh.vertex_volumes
        return Step(
            iterate=replace(trial, constants=constants, noise=Noise(variances, weights)),
            posterior=posterior,
            used=noise,
            unresolved=unresolved,
            leverages=leverages,
            cost=cost,
            log_evidence=log_evidence,
            decrement=float(squared / max(posterior.leverages.sum(), 1.0)),
            movement=float(np.average((change**2).sum(axis=1), weights=volumes) ** 0.5),
            annealed=annealed,
            boundary_settled=abs(np.log(factor)) < SETTLED_BOUNDARY
            and growth < 1 + SETTLED_BOUNDARY,
        )

    def _posterior(
        self, slope: Sensitivity, noise: Noise, residuals: Array, now: Iterate
    ) -> tuple[Posterior, float]:
        """That of the sketch, and its log evidence. The prior adapts to it for the next step."""
        sketch = self.sketch
        prior = self.prior
        jacobian, nuisance_rows = sketch.jacobian(slope)
        rows = prior.basis.vjp(now.coefficients, jacobian)
        scales = np.sqrt(sketch.sums(noise.precisions))
        del jacobian
        rows *= scales
        nuisance_rows *= scales
        targets = sketch.sums(noise.precisions * residuals) / scales + now.coefficients @ rows
        targets += (now.constants * self._has_prior) @ nuisance_rows
        rounds = prior.cheap_rounds if sketch.size < CHEAP_ROWS else 1
        while True:
            prior.linearise(now.coefficients)
            posterior = Posterior(prior, rows, nuisance_rows, targets)
            rounds = rounds - 1
            if prior.adapt(posterior) < SETTLED or not rounds:
                return posterior, posterior.log_evidence + float(np.log(scales).sum())

    def _adapt_boundary(self, posterior: Posterior) -> float:
        """Scale how much unknown boundary values may vary, by MacKay's factor, and return that."""
        if not self._learnt.any():
            return 1.0
        determined = np.sum(posterior.whitened(posterior.nuisance_rows[self._learnt]) ** 2)
        factor = evidence_factor(posterior.nuisance[self._learnt], determined)
        for part in self.model.forward.nuisance.parts.values():
            part.modes[:, 1:] *= factor
        return factor

    def _adapt_fixed_errors(self, posterior: Posterior, constants: Array) -> float:
        """The same for the sensors' fixed errors, whose ``constants`` are scaled to match."""
        nuisance = self.model.forward.nuisance
        if not self._learns or not len(values := posterior.nuisance[nuisance.fixed_errors]):
            return 1.0
        determined = np.sum(posterior.whitened(posterior.nuisance_rows[nuisance.fixed_errors]) ** 2)
        constants[nuisance.fixed_errors] /= (
            factor := nuisance.rescale_fixed_errors(values, determined)
        )
        return factor

    def _line_search(
        self, noise: Noise, now: Iterate, move: tuple[Array, Array], change: Array
    ) -> tuple[Iterate, float]:
        def cost(at: Iterate) -> float:
            misfit = noise.precisions @ (self._values - at.predicted) ** 2
            constants = np.sum(at.constants[self._has_prior] ** 2)
            return float(misfit + self.prior.cost(at.coefficients) + constants)

        reach = np.quantile(np.abs(change).max(axis=1), 0.99)
        longest = min(1.0, LONGEST_STEP / max(reach, 1e-300))
        start = cost(now)
        trial = now
        for length in longest * 0.5 ** np.arange(HALVINGS):
            moved = self.prior.basis.moved(now.coefficients, length * move[0])
            if cost(trial := self.at(moved, now.constants + length * move[1], now.noise)) <= start:
                break
        return trial, cost(trial)

    @cached_property
    def _slope_readings(self) -> tuple[Array, Array]:
        """The data that depend on the gradient, and the cell of each."""
        data = self.model.forward.data
        mesh = self.model.forward.mesh
        rows = np.flatnonzero(data.uses("gradient"))
        sensors, place = np.unique(data.sensor[rows], return_inverse=True)
        return rows, mesh.locate(data.sensors[sensors])[0][place]

    def _unresolved(self, coordinates: Array) -> Array:
        """The variance that each datum gains from lying in a cell which an edge crosses.

        The true gradient jumps somewhere within that cell, which no linear logarithm can imitate.
        Fitting such readings would drive the tensor there to extremes.
        """
        rows, own = self._slope_readings
        cells = self.model.forward.mesh.cells
        around = np.zeros(len(coordinates))
        variances = np.zeros(len(self._values))
        np.maximum.at(
            around, cells, np.linalg.norm(np.ptp(coordinates[cells], axis=1), axis=1)[:, None]
        )
        sizes = np.maximum(np.abs(self._values[rows]), self.noise_model.spreads[rows])
        variances[rows] = (
            (around[cells].mean(axis=1)[own] - RESOLVED_JUMP).clip(0, 1) * sizes
        ) ** 2
        return variances

    def _conjugate_gradients(
        self, posterior: Posterior, slope: Sensitivity, noise: Noise, residuals: Array, now: Iterate
    ) -> tuple[Array, Array]:
        """The step for all readings, preconditioned by the posterior covariance of the sketch."""
        prior = self.prior
        at = now.coefficients
        size = len(now.coefficients)

        def gradient(weights: Array) -> Array:
            fields, constants = slope.vjp(noise.precisions * weights)
            return np.append(prior.basis.vjp(at, fields[..., None]), constants)

        def hessian(vector: Array) -> Array:
            data = slope.jvp(prior.basis.jvp(at, vector[:size]), vector[size:])
            return gradient(data) + np.append(prior.precision_times(vector[:size]), vector[size:])

        solution = conjugate_gradients(
            hessian,
            lambda vector: np.append(*posterior.covariance_times(vector[:size], vector[size:])),
            gradient(residuals)
            - np.append(prior.precision_times(at), now.constants * self._has_prior),
        )
        return solution[:size], solution[size:]


def annealed_noise(noise: Noise, residuals: Array, share: float) -> tuple[Noise, bool]:
    """The noise, raised if need be to ``share`` of the present misfit."""
    misfit = np.average(residuals.clip(-1e100, 1e100) ** 2 / noise.variances, weights=noise.weights)
    factor = max(share**2 * misfit, 1.0)
    return Noise(factor * noise.variances, noise.weights), factor > 1


def conjugate_gradients(
    times: Callable[[Array], Array], precondition: Callable[[Array], Array], load: Array
) -> Array:
    """Stops once a step adds little to the decrease of the quadratic model (Nash and Sofer)."""
    solution = np.zeros_like(load)
    residual = load.copy()
    decrease = 0.0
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
        preconditioned = precondition(residual)
        before = norm
        norm = residual @ preconditioned
        direction = preconditioned + norm / before * direction
    return solution
