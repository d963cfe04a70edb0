"""Gauss-Newton steps for the network on a mesh, and the test of their convergence."""

from dataclasses import replace

import numpy as np

from ...problems.tensors import Array
from ..parts.inversion.dense.laplace import SETTLED, DenseLaplace
from ..parts.inversion.gauss_newton import Iterate, Proposal, Update
from ..parts.inversion.noise import Noise
from ..parts.priors.posterior import Posterior
from .prior import STEP_DRAWS, ValuePrior

LEAST_OBSERVED = 300
LEAST_DETERMINED = 50
"""With fewer observed nodes, or fewer directions that the first step determines, an estimate is far
smoother than the truth. The prior then keeps its shape, and the evidence gives its amplitudes."""
LAST_REFIT = 5
"""Later steps keep a smooth prior's shape and the choice of edges, or they could rock for good."""
DAMPING_GROWTH = 4.0
"""After a step that had to be shortened."""
SETTLED_NOISE = 1.2
"""While the noise's variance falls by more than this factor, the next step will fit more."""
STRICTNESS = 2.0
"""A factor on a step's squared length, since the hidden weights add many short steps up."""


class NetworkLaplace(DenseLaplace):
    """The weights go on trading places for long without changing the field. So a step's length is
    that of its change of the field, in the posterior's deviations at each vertex."""

    prior: ValuePrior  # pyright: ignore[reportIncompatibleVariableOverride]

    def __init__(self, plain: DenseLaplace, edges: bool | None) -> None:
        """``edges``: whether the prior keeps them. None asks the estimate."""
        super().__init__(plain.model, plain.prior, plain.noise_model, sketch=plain.sketch)
        self.crowding = plain.crowding
        self._edges = edges
        self._is_resolved = False
        self._posterior_before: Posterior | None = None
        self._variances_before: Array | float = np.inf
        self._gain = 0.0

    def prepared(self, now: Iterate, number: int) -> Iterate:
        if self._posterior_before is not None:
            self._adapt_prior(self._posterior_before, now.coefficients, number)
            self._posterior_before = None
        return replace(now, coefficients=self.prior.centred(now.coefficients))

    def _adapt_prior(self, posterior: Posterior, coefficients: Array, number: int) -> None:
        prior = self.prior
        used = prior.matern
        if number == 2:
            is_dense = prior.observed.sum() >= LEAST_OBSERVED
            self._is_resolved = is_dense and posterior.leverages.sum() >= LEAST_DETERMINED
        if self._is_resolved and number <= LAST_REFIT:
            prior.refit(coefficients, self._edges)
        elif self._edges or used.looseness is not None:
            prior.refit(coefficients, edges=True)
        if self._is_resolved and prior.matern.looseness is not None:
            self._gain = 0.0  # the evidence would loosen it to fit what the network cannot hold
        else:
            self._gain = prior.rebalance(posterior, used)

    def moved(self, now: Iterate, proposal: Proposal, length: float) -> Iterate:
        coefficients = self.prior.moved(length * proposal.coefficients)
        return self.at(coefficients, now.constants + length * proposal.constants, now.noise)

    def update(self, proposal: Proposal, accepted: Iterate, length: float, noise: Noise) -> Update:
        update = super().update(proposal, accepted, length, noise)
        if length <= 0.5:
            self.prior.damping *= DAMPING_GROWTH
        self._posterior_before = posterior = proposal.posterior.gaussian
        variances = self.prior.covariances(posterior, STEP_DRAWS)[0].diagonal(axis1=1, axis2=2)
        squares = proposal.changes[:, self.model.map.varies] ** 2 / variances
        fall = np.median(self._variances_before / noise.variances)
        self._variances_before = noise.variances
        is_settled = update.is_settled and fall < SETTLED_NOISE and self._gain < SETTLED
        return replace(
            update, decrement=STRICTNESS * float(squares.mean()), is_settled=bool(is_settled)
        )
