"""Gauss-Newton steps on the misfit of the readings, with the noise and the prior learnt on the way.

The unknowns are the prior's coefficients ``z`` and the nuisance parameters ``c``. The cost is

    sum_i precision_i (datum_i - predicted_i)^2  +  z' C^-1 z  +  |c|^2.

While the model is far from the data, its misfit counts as noise. That keeps the first steps short
and smooth, where the linearisation is poor.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ...problems.experiment.readings import POTENTIAL
from ...problems.tensors import Array
from ..forward.model import State
from ..forward.noise import Noise, NoiseModel
from ..forward.sensitivity import LogModel, Sensitivity
from .posterior import Posterior, Prior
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
        model, noise_model = self.forward.model, self.noise_model
        residuals = model.values - now.state.predicted
        plain, annealed = _annealed(now.noise, residuals, prior.annealing)
        unresolved = self._unresolved(now.coordinates)
        noise = Noise(plain.variances + unresolved, plain.weights)

        prior.linearise(now.coefficients)
        slope = Sensitivity(self.forward, now.coordinates, now.state)
        posterior, log_evidence = self._posterior(prior, slope, noise, residuals, now)
        if self.sketch.is_exact:
            pull = now.nuisance * ~model.free_levels
            move = posterior.coefficients - now.coefficients, posterior.nuisance - pull
        else:
            move = self._conjugate_gradients(posterior, slope, noise, residuals, now)
        change = prior.field(move[0])
        expected = slope.times(change, move[1])
        trial, cost = self._line_search(prior, noise, now, move)

        # The noise is learnt from what the linearised step leaves, so a poor start does no harm.
        leverages = self.sketch.spread(posterior.leverages, noise.precisions)
        left = (residuals - expected) * np.sqrt(plain.variances / noise.variances)
        learnt = noise_model.fitted(left, leverages, plain)
        variances = np.maximum(learnt.variances, (prior.least_noise * noise_model.spreads) ** 2)
        misfits = model.values - trial.state.predicted
        following = _annealed(Noise(variances, learnt.weights), misfits, prior.annealing)[0]
        weights = noise_model.weights(left, leverages, plain, following.variances)

        factor = self._adapt_boundary(posterior) if prior.name == "smooth" else 1.0
        trial = replace(trial, nuisance=trial.nuisance / np.where(model.boundary_modes, factor, 1))
        squared = noise.precisions @ expected**2 + move[0] @ prior.precision_times(move[0])
        return Step(
            iterate=replace(trial, noise=Noise(variances, weights)),
            posterior=posterior,
            used=noise,
            unresolved=unresolved,
            leverages=leverages,
            cost=cost,
            log_evidence=log_evidence,
            decrement=float(squared / max(posterior.leverages.sum(), 1.0)),
            movement=float(
                np.average((change**2).sum(axis=1), weights=model.mesh.vertex_volumes) ** 0.5
            ),
            annealed=annealed,
            boundary_settled=abs(np.log(factor)) < SETTLED_BOUNDARY,
        )

    def _posterior(
        self, prior: Prior, slope: Sensitivity, noise: Noise, residuals: Array, now: Iterate
    ) -> tuple[Posterior, float]:
        """That of the sketch, and its log evidence. The prior adapts to it for the next step."""
        sketch, pull = self.sketch, now.nuisance * ~slope.model.free_levels
        jacobian, nuisance_rows = sketch.jacobian(slope)
        rows, scales = prior.pull_back(jacobian), np.sqrt(sketch.sums(noise.precisions))
        del jacobian
        rows *= scales
        nuisance_rows *= scales
        targets = (
            sketch.sums(noise.precisions * residuals) / scales
            + now.coefficients @ rows
            + pull @ nuisance_rows
        )
        rounds = prior.cheap_rounds if sketch.size < CHEAP_ROWS else 1
        while True:
            posterior, rounds = Posterior(prior, rows, nuisance_rows, targets), rounds - 1
            if prior.adapt(posterior) < SETTLED or not rounds:
                return posterior, posterior.log_evidence + float(np.log(scales).sum())

    def _adapt_boundary(self, posterior: Posterior) -> float:
        """Scale how much unknown boundary values may vary, by MacKay's factor, and return that."""
        model = self.forward.model
        varying = model.boundary_modes
        if not varying.any():
            return 1.0
        determined = np.sum(posterior.whitened(posterior.nuisance_rows[varying]) ** 2)
        squares = np.sum(posterior.nuisance[varying] ** 2)
        factor = float(np.clip(np.sqrt((squares + 0.01) / (determined + 0.01)), 0.2, 3.0))
        for part in model.nuisance.values():
            part.modes[:, 1:] *= factor
        return factor

    def _line_search(
        self, prior: Prior, noise: Noise, now: Iterate, move: tuple[Array, Array]
    ) -> tuple[Iterate, float]:
        model = self.forward.model

        def cost(at: Iterate) -> float:
            misfit = noise.precisions @ (model.values - at.state.predicted) ** 2
            penalty = at.coefficients @ prior.precision_times(at.coefficients)
            return float(misfit + penalty + np.sum(at.nuisance[~model.free_levels] ** 2))

        reach = np.quantile(np.abs(prior.field(move[0])).max(axis=1), 0.99)
        longest, start, trial = min(1.0, LONGEST_STEP / max(reach, 1e-300)), cost(now), now
        for length in longest * 0.5 ** np.arange(HALVINGS):
            trial = self.at(
                prior,
                now.coefficients + length * move[0],
                now.nuisance + length * move[1],
                now.noise,
            )
            if cost(trial) <= start:
                break
        return trial, cost(trial)

    def _unresolved(self, coordinates: Array) -> Array:
        """The variance that each datum gains from lying in a cell which an edge crosses.

        The true gradient jumps somewhere within that cell, which no linear logarithm can imitate.
        Fitting such readings would drive the tensor there to extremes.
        """
        model = self.forward.model
        mesh, variances = model.mesh, np.zeros(len(model.values))
        rows = np.flatnonzero(model.readings.component != POTENTIAL)
        if len(rows):
            jumps, around = (
                np.linalg.norm(np.ptp(coordinates[mesh.cells], axis=1), axis=1),
                np.zeros(len(mesh.vertices)),
            )
            np.maximum.at(around, mesh.cells, jumps[:, None])
            jumps = abs(model.probes_of[rows]) @ around[mesh.cells[model.probe_cells]].mean(axis=1)
            sizes = np.maximum(np.abs(model.values[rows]), self.noise_model.spreads[rows])
            variances[rows] = ((jumps - RESOLVED_JUMP).clip(0, 1) * sizes) ** 2
        return variances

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
