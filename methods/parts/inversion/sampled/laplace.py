"""Laplace's approximation on a grid, from products with the Jacobian and from random draws.

Beside the data, each step fits simulated data: noise, and a draw from the prior. That second fit
tells the prior its weights, and what it misses is a draw from the posterior.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from .....problems.tensors import Array
from ...forward.grid.level import Level
from ...forward.grid.linearisation import DirectionalJacobian
from ...forward.ranks import RANKS
from ...priors.grid.prior import GridPrior, Operator
from ..estimate import Estimate
from ..gauss_newton import (
    GaussNewtonState,
    Iterate,
    Laplace,
    Proposal,
    Update,
    conjugate_gradients,
)
from ..noise import Noise, NoiseModel
from .estimate import estimate_from_draws

CG_TOLERANCE = 0.01
LEAST_PRODUCTS = 4
"""The tolerance and the least count for a step's solve. Looser ones are faster, and make the draws
from the posterior too small."""
ROUGHLY = 2e-2
"""The tolerance of the solves within a product with the curvature, which only steers the step."""
WORK = 1.6e6
"""A solve for a step may take so many products, over the cells of all excitations."""
PRODUCTS = {"scalar": (12, 20), "tensor": (25, 80)}
"""The limits on that. A tensor has directions that the data hardly see, and those take more."""
DRAW_WORK = 3e5
MOST_DRAWS = 4
"""The same two for the further draws from the posterior."""
CORRECTION_INTERVAL = 3
"""The grid's error is measured in every so many steps, as that costs more than a step."""


@dataclass(frozen=True)
class SampledStep:
    probe: Array
    """The misfit's gradient for pure noise, in the coordinates."""
    draw: Array
    """From the posterior, less its mean."""


def even_leverages(effective_dof: float, count: int) -> Array:
    """``(count,)``: without a Jacobian, every reading gets the same share of the directions."""
    return np.broadcast_to(np.clip(effective_dof / count, 0, 0.9), count)


class SampledLaplace(Laplace):
    """Its coordinates are ``(coordinates, *cells)``, and it has a constant for each.

    The constants are what the coordinates add to ``mean``, in units of their prior deviations.
    """

    prior: GridPrior
    rounding = 1.0

    def __init__(
        self, level: Level, prior: GridPrior, noise_model: NoiseModel, mean: Array, seed: int
    ) -> None:
        self.level = level
        self.prior = prior
        self.noise_model = noise_model
        self.values = level.forward.data.value
        self._mean = mean.astype("f4")
        self._seed = seed
        self._spreads = level.map.spreads.astype("f4")
        self._varies = level.map.varies
        self._simulated_constants = np.zeros_like(self._mean)
        self._work = level.grid.size * level.forward.observations.excitations
        limits = PRODUCTS["tensor" if self._varies.sum() > 1 else "scalar"]
        self._products = int(np.clip(WORK / self._work, *limits))

    def at(self, coefficients: Array, constants: Array, noise: Noise | None = None) -> Iterate:
        """Without ``noise``, the misfit counts as that."""
        levels = self._mean + self._spreads * constants
        coordinates = self._coordinates(self.prior.field(coefficients), levels)
        linearisation = self.level.linearise(coordinates)
        noise = noise or self.noise_model.rough(self.values - linearisation.value)
        return Iterate(coefficients, constants, coordinates, linearisation, noise)

    def state(self, now: Iterate) -> dict[str, Array]:
        """All that the next step depends on, for a checkpoint."""
        forward = self.level.forward
        of_prior = self.prior.state | {"coefficients": now.coefficients}
        return {f"prior.{name}": array for name, array in of_prior.items()} | {
            "constants": now.constants,
            "simulated_constants": self._simulated_constants,
            "variances": now.noise.variances,
            "weights": now.noise.weights,
            "correction": forward.correction,
            "model_error": forward.model_error,
        }

    def restored(self, state: dict[str, Array]) -> Iterate:
        """Take up a `state`. The prior must already be as it was then."""
        forward = self.level.forward
        forward.correction = state["correction"]
        forward.model_error = state["model_error"]
        self.noise_model = self.noise_model.on(forward)
        self._simulated_constants = state["simulated_constants"]
        noise = Noise(state["variances"], state["weights"])
        return self.at(self.prior.coefficients, state["constants"], noise)

    def prepared(self, now: Iterate, number: int) -> Iterate:
        self.prior.coefficients = now.coefficients
        if (number - 1) % CORRECTION_INTERVAL:
            return now
        corrected = self.level.corrected(now.coordinates, now.linearisation, self.prior.is_smooth)
        self.noise_model = self.noise_model.on(self.level.forward)
        return replace(now, linearisation=corrected)

    def moved(self, now: Iterate, proposal: Proposal, length: float) -> Iterate:
        coefficients = self.prior.moved(length * proposal.coefficients)
        return self.at(coefficients, now.constants + length * proposal.constants, now.noise)

    def penalty(self, at: Iterate) -> float:
        unknowns = np.append(at.coefficients, at.constants)
        return float(unknowns @ self._precision_times(unknowns))

    def step(self, now: Iterate, noise: Noise) -> Proposal:
        prior = self.prior
        precisions = noise.precisions
        jacobian = self.level.jacobian(now.coordinates, now.linearisation)
        probe, load = self._simulation(jacobian, precisions, 0)
        curvature, solve = self._system(jacobian, precisions, probe, self._products)
        gradient = self._pulled_back(jacobian.vjp(precisions * (self.values - now.predicted)))
        move = solve(gradient - self._precision_times(np.append(now.coefficients, now.constants)))
        simulated = np.append(prior.simulated, self._simulated_constants)
        simulated += solve(load - curvature(simulated) - self._precision_times(simulated))
        prior.simulated, self._simulated_constants = self._split(simulated)
        change = self._change(move)
        expected = RANKS.sum(jacobian.jvp(change))
        found = SampledStep(probe, self._change(simulated))
        return Proposal(*self._split(move), change[:, self.level.inside].T, expected, found)

    def update(self, proposal: Proposal, accepted: Iterate, length: float, noise: Noise) -> Update:
        found: SampledStep = proposal.posterior
        self.prior.coefficients = accepted.coefficients
        effective_dof = self.prior.adapt(found.probe[self._varies]) + len(accepted.constants)
        size = length * float(np.linalg.norm(proposal.changes))
        uncertainty = float(np.linalg.norm(found.draw[:, self.level.inside]))
        return Update(
            replace(accepted, coefficients=self.prior.coefficients),
            even_leverages(effective_dof, len(self.values)),
            effective_dof,
            decrement=(size / max(uncertainty, 1e-30)) ** 2,
            movement=size / len(proposal.changes) ** 0.5,
        )

    def estimate(self, state: GaussNewtonState) -> Estimate:
        now = state.iterate
        draws = [state.posterior.draw]
        if count := min(int(DRAW_WORK / self._work), MOST_DRAWS):
            jacobian = self.level.jacobian(now.coordinates, now.linearisation)
            precisions = now.noise.precisions
            simulations = [self._simulation(jacobian, precisions, 1 + n) for n in range(count)]
            solve = self._system(jacobian, precisions, simulations[0][0], 2 * self._products)[1]
            draws += [self._change(solve(load)) for _, load in simulations]
        effective_dof = state.update.effective_dof
        return estimate_from_draws(self.level, self.prior, now.coordinates, draws, effective_dof)

    def _coordinates(self, fields: Array, levels: Array) -> Array:
        """The fields, among all the coordinates, each raised by its level."""
        whole = np.empty((len(levels), *fields.shape[1:]), "f4")
        whole[:] = levels.reshape(-1, *[1] * (fields.ndim - 1))
        whole[self._varies] += fields
        return whole

    def _split(self, unknowns: Array) -> tuple[Array, Array]:
        """One vector as the coefficients and the constants."""
        count = len(self._mean)
        return unknowns[:-count].reshape(self.prior.coefficients.shape), unknowns[-count:]

    def _change(self, unknowns: Array) -> Array:
        """That of the coordinates, from one of the unknowns."""
        coefficients, constants = self._split(unknowns)
        return self._coordinates(self.prior.jvp(coefficients), self._spreads * constants)

    def _pulled_back(self, gradient: Array) -> Array:
        """The transpose of `_change`."""
        sums = gradient.sum(axis=tuple(range(1, gradient.ndim)))
        return np.append(self.prior.vjp(gradient[self._varies]), self._spreads * sums)

    def _precision_times(self, unknowns: Array) -> Array:
        coefficients, constants = self._split(unknowns)
        return np.append(self.prior.precision_times(coefficients), constants)

    def _system(
        self, jacobian: DirectionalJacobian, precisions: Array, probe: Array, products: int
    ) -> tuple[Operator, Callable[[Array], Array]]:
        """The misfit's curvature, and a solver for its sum with the prior's."""
        of_fields = self.prior.preconditioner(probe[self._varies])
        roots = np.sqrt(precisions).astype("f4")
        # The data may not feel the scale at all, which a rough solve would not show.
        columns = np.array([jacobian.jvp(self.level.uniform(d)) for d in np.diag(self._spreads)])
        columns = RANKS.sum(columns * roots)
        block = columns.astype(float) @ columns.T + np.eye(len(columns))
        of_constants = np.linalg.inv(block).astype("f4")

        def curvature(unknowns: Array) -> Array:
            coefficients, constants = self._split(unknowns)
            fields = self._coordinates(self.prior.jvp(coefficients), 0 * constants)
            data = roots * jacobian.jvp(fields, ROUGHLY)
            by_constant = RANKS.sum(columns @ data) + (block @ constants - constants).astype("f4")
            gradient = jacobian.vjp(roots * (data + constants @ columns), ROUGHLY)
            return np.append(self.prior.vjp(gradient[self._varies]), by_constant)

        def hessian(unknowns: Array) -> Array:
            return curvature(unknowns) + self._precision_times(unknowns)

        def precondition(unknowns: Array) -> Array:
            coefficients, constants = self._split(unknowns)
            return np.append(of_fields(coefficients), of_constants @ constants)

        def solve(load: Array) -> Array:
            steps = range(LEAST_PRODUCTS, products + 1)
            return conjugate_gradients(hessian, precondition, load, CG_TOLERANCE, steps)

        return curvature, solve

    def _simulation(
        self, jacobian: DirectionalJacobian, precisions: Array, number: int
    ) -> tuple[Array, Array]:
        """The misfit's gradient for noise, and the load whose solution is a posterior draw."""
        for_data, for_prior = np.random.default_rng([self._seed, number]).spawn(2)
        probe = jacobian.vjp(np.sqrt(precisions) * for_data.standard_normal(len(precisions), "f4"))
        constants = for_prior.standard_normal(len(self._mean), "f4")
        load = np.append(self.prior.perturbation(for_prior), constants)
        return probe, self._pulled_back(probe) + load
