"""Inexact Gauss-Newton steps on a grid. The noise and the prior are learnt on the way."""

from dataclasses import dataclass

import numpy as np

from ....problems.tensors import Array
from ..inversion.gauss_newton import HALVINGS, LONGEST_STEP, annealed_noise
from ..inversion.noise import Noise, NoiseModel
from .forward import Linearised
from .level import Level
from .priors.prior import GridPrior, Operator
from .ranks import RANKS

ANNEALING = 0.25
"""A step aims to bring the misfit down to no less than this share of what it is."""
CG_TOLERANCE = 0.01
ROUGHLY = 2e-2
"""The tolerance of the solves within a product with the curvature, which only steers the step."""


def conjugate_gradients(times: Operator, precondition: Operator, load: Array, steps: int) -> Array:
    """The flexible form, since the products are inexact. It stops by Nash and Sofer's rule."""
    solution = np.zeros_like(load)
    residual = load.copy()
    decrease = 0.0
    direction = precondition(residual)
    for step in range(1, steps + 1):
        image = times(direction)
        if not (curvature := float(direction @ image)) > 0:
            break
        length = float(residual @ direction) / curvature
        solution += length * direction
        decrease += (gain := length**2 * curvature)
        if step == steps or (step > 3 and step * gain < CG_TOLERANCE * decrease):
            break
        residual -= length * image
        ahead = precondition(residual)
        direction = ahead - float(ahead @ image) / curvature * direction
    return solution


@dataclass
class Descent:
    """The unknowns are the prior's coefficients, and a constant for each coordinate of the map."""

    level: Level
    prior: GridPrior
    noise_model: NoiseModel
    mean: Array
    """The constants are what the coordinates add to this, in units of their prior deviations."""
    constants: Array
    noise: Noise | None = None
    counted: Array | float = 1.0
    """Zero for the data that are held out."""
    seed: int = 0

    def __post_init__(self) -> None:
        self._spreads = self.level.map.spreads.astype("f4")
        self._varies = self.level.map.varies
        self.simulated_constants = np.zeros_like(self.constants)
        self.coordinates = self._coordinates(self.prior.coefficients, self.constants)
        self.predicted = self.level.predict(self.coordinates)
        self.determined = 0.0
        self.cost = np.inf
        self.drawn = 0 * self.coordinates

    @property
    def residuals(self) -> Array:
        return self.level.data.value - self.predicted

    def _spread(self, fields: Array, constants: Array) -> Array:
        whole = np.empty((len(constants), *fields.shape[1:]), "f4")
        whole[:] = constants.reshape(-1, *[1] * (fields.ndim - 1))
        whole[self._varies] += fields
        return whole

    def _coordinates(self, coefficients: Array, constants: Array) -> Array:
        return self._spread(self.prior.field(coefficients), self.mean + self._spreads * constants)

    def _split(self, vector: Array) -> tuple[Array, Array]:
        count = len(self.constants)
        return vector[:-count].reshape(self.prior.coefficients.shape), vector[-count:]

    def _change(self, vector: Array) -> Array:
        coefficients, constants = self._split(vector)
        return self._spread(self.prior.jvp(coefficients), self._spreads * constants)

    def _pulled_back(self, gradient: Array) -> Array:
        sums = gradient.sum(axis=tuple(range(1, gradient.ndim)))
        return np.append(self.prior.vjp(gradient[self._varies]), self._spreads * sums)

    def _penalty(self, vector: Array) -> Array:
        coefficients, constants = self._split(vector)
        return np.append(self.prior.precision_times(coefficients), constants)

    def correct(self) -> None:
        self.predicted = self.level.correct(self.coordinates, self.predicted, self.prior.is_smooth)
        self.noise_model = self.noise_model.on(self.level)

    def _system(
        self, slope: Linearised, precisions: Array, probe: Array, steps: int
    ) -> tuple[Operator, Operator]:
        """The misfit's curvature, and a solver for its sum with the prior's."""
        of_fields = self.prior.preconditioner(probe[self._varies])
        roots = np.sqrt(precisions).astype("f4")
        # The data may not feel the scale at all, which a rough solve would not show.
        none = 0 * probe[self._varies]
        columns = np.array([slope.jvp(self._spread(none, own)) for own in np.diag(self._spreads)])
        columns = RANKS.sum(columns * roots)
        block = columns.astype(float) @ columns.T + np.eye(len(columns))
        of_constants = np.linalg.inv(block).astype("f4")

        def curvature(vector: Array) -> Array:
            coefficients, constants = self._split(vector)
            fields = self._spread(self.prior.jvp(coefficients), 0 * constants)
            data = roots * slope.jvp(fields, ROUGHLY)
            by_constant = RANKS.sum(columns @ data) + (block @ constants - constants).astype("f4")
            gradient = slope.vjp(roots * (data + constants @ columns), ROUGHLY)
            return np.append(self.prior.vjp(gradient[self._varies]), by_constant)

        def precondition(vector: Array) -> Array:
            coefficients, constants = self._split(vector)
            return np.append(of_fields(coefficients), of_constants @ constants)

        return curvature, lambda load: conjugate_gradients(
            lambda vector: curvature(vector) + self._penalty(vector), precondition, load, steps
        )

    def _simulation(self, slope: Linearised, precisions: Array, number: int) -> tuple[Array, Array]:
        """The misfit's gradient for noise, and the load whose solution is a posterior draw."""
        for_data, for_prior = np.random.default_rng([self.seed, number]).spawn(2)
        probe = slope.vjp(np.sqrt(precisions) * for_data.standard_normal(len(precisions), "f4"))
        constants = for_prior.standard_normal(len(self.constants), "f4")
        load = np.append(self.prior.perturbation(for_prior), constants)
        return probe, self._pulled_back(probe) + load

    def draws(self, count: int, steps: int) -> list[Array]:
        """Further draws ``(coordinates, *cells)`` from the posterior, less its mean."""
        if not count or self.noise is None:
            return []
        slope = self.level.linearised(self.coordinates)
        precisions = self.noise.precisions
        probes, loads = zip(*(self._simulation(slope, precisions, 1 + n) for n in range(count)))
        solve = self._system(slope, precisions, probes[0], steps)[1]
        return [self._change(solve(load)) for load in loads]

    def step(self, steps: int) -> tuple[float, bool]:
        """With at most so many products in each solve. Returns how far the field moved against
        what is unknown of it, and whether misfit still counted as noise."""
        prior = self.prior
        residuals = self.residuals
        noise, annealed = annealed_noise(
            self.noise or self.noise_model.rough(residuals), residuals, ANNEALING
        )
        precisions = noise.precisions * self.counted
        slope = self.level.linearised(self.coordinates)
        probe, load = self._simulation(slope, precisions, 0)
        curvature, solve = self._system(slope, precisions, probe, steps)
        now = np.append(prior.coefficients, self.constants)
        move = solve(self._pulled_back(slope.vjp(precisions * residuals)) - self._penalty(now))
        simulated = np.append(prior.simulated, self.simulated_constants)
        simulated += solve(load - curvature(simulated) - self._penalty(simulated))
        prior.simulated, self.simulated_constants = self._split(simulated)
        self.drawn, change = self._change(simulated), self._change(move)
        left = residuals - RANKS.sum(slope.jvp(change))
        length = self._line_search(precisions, move, change)
        self.determined = prior.adapt(probe[self._varies]) + len(self.constants)
        leverages = np.broadcast_to(min(self.determined / len(left), 0.9), len(left))
        learnt = self.noise_model.fitted(left, leverages, noise)
        following = annealed_noise(learnt, self.residuals, ANNEALING)[0]
        self.noise = Noise(
            learnt.variances, self.noise_model.weights(left, leverages, noise, following.variances)
        )
        sizes = [np.linalg.norm(own[:, self.level.inside]) for own in (change, self.drawn)]
        return float(length * sizes[0] / max(sizes[1], 1e-30)), annealed

    def _line_search(self, precisions: Array, move: Array, change: Array) -> float:
        def cost(vector: Array, predicted: Array) -> float:
            return float(
                precisions @ (self.level.data.value - predicted) ** 2
                + vector @ self._penalty(vector)
            )

        prior = self.prior
        start = cost(np.append(self.prior.coefficients, self.constants), self.predicted)
        reach = np.quantile(np.abs(change[:, self.level.inside]).max(axis=0), 0.999)
        length = min(1.0, LONGEST_STEP / max(float(reach), 1e-30))
        moved = (prior.coefficients, self.constants)
        reached = start
        for halvings in range(HALVINGS):
            length /= 2 if halvings else 1
            coefficients, constants = self._split(length * move)
            moved = prior.moved(coefficients), self.constants + constants
            self.coordinates = self._coordinates(*moved)
            self.predicted = self.level.predict(self.coordinates)
            if (reached := cost(np.append(*moved), self.predicted)) <= start + 1:
                break
        prior.coefficients, self.constants = moved
        self.cost = reached
        return length
