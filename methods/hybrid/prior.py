"""The shared Matern prior on the network's values, as a prior on its weights.

With the values' Jacobian ``Phi`` on a lattice and the Matern precision ``Q``, the precision in the
weights is ``Phi' Q Phi + D``. The diagonal ``D`` holds the biases' wide prior, a weak decay of the
output weights, and Levenberg's damping of a step in the hidden weights.
"""

from dataclasses import replace

import numpy as np
from scipy.linalg import blas, lapack, solve_triangular

from ...problems.geometry.box import Box
from ...problems.geometry.simplices import kd_tree
from ...problems.tensors import Array
from ..parts.maps.map import Map
from ..parts.priors.lattice.choice import LEAST_AMPLITUDE, first_prior, fitted_prior
from ..parts.priors.lattice.edges import has_edges, with_edges
from ..parts.priors.lattice.lattice import Lattice
from ..parts.priors.lattice.matern import MaternPrior
from ..parts.priors.posterior import Posterior, Prior, mackay_step
from .network import TanhBasis, first_hidden, layer_inputs

COARSER = 1.3
MOST_NODES = 3400
"""The lattice's spacing over the mesh's, and its greatest size. The units are wider still."""
OUTER_DECAY = 1.0
"""Without it, units would cancel one another with weights so large that no step were linear."""
FIRST_DAMPING = 10.0
"""A step then moves a unit by about a third of its width."""
STIFFNESS = 1e8
UNOBSERVED_STIFFNESS = 1e5
"""What a mean square of one costs a bent step, as a gap to its linear prediction."""
ROUNDING = 1e-12
"""The diagonal grows by this share, so that the stiffest priors stay positive definite."""
STEP_DRAWS = 32
FINAL_DRAWS = 300
"""From the posterior: for each step, and for the error bars, which these give to about 4%."""


class ValuePrior(Prior):
    """It takes coefficients that are `centred`, in which the values are ``Phi`` times them."""

    name = "smooth"
    basis: TanhBasis

    def __init__(
        self, points: Array, sensors: Array, spacing: float, tensor_map: Map, units: int, seed: int
    ) -> None:
        box = Box.around(points)
        cells = np.clip(box.sides.max() / spacing / COARSER, 4, MOST_NODES ** (1 / box.dim))
        lattice = Lattice(box, int(cells))
        self._spreads = tensor_map.spreads[tensor_map.varies]
        fields = len(self._spreads)
        inputs = layer_inputs(points, box)
        hidden = first_hidden(inputs, lattice.cells, units, seed)
        self.basis = TanhBasis(inputs, hidden, fields)  # pyright: ignore[reportIncompatibleVariableOverride]
        self._on_lattice = TanhBasis(layer_inputs(lattice.nodes, box), hidden, fields)
        self.observed = np.zeros(len(lattice.nodes), bool)
        self.observed[kd_tree(lattice.nodes).query(sensors)[1]] = True
        self.matern = first_prior(lattice, np.zeros(fields))
        """The law of the values less the biases, which are their mean."""
        self.damping = FIRST_DAMPING
        self._seed = seed

    def centred(self, coefficients: Array) -> Array:
        """The same network, with the change of its hidden weights made part of them."""
        coefficients = coefficients.copy()
        change = self.basis.split(coefficients)[2]
        self.centre_on(self.basis.hidden + change)
        change[:] = 0
        return coefficients

    def centre_on(self, hidden: Array) -> None:
        self.basis.centre_on(hidden)
        self._on_lattice.centre_on(hidden)

    def _variation(self, coefficients: Array) -> Array:
        return self._on_lattice.field(coefficients) - coefficients[: self.basis.fields]

    def refit(self, coefficients: Array, edges: bool | None) -> None:
        """Take the hyperparameters from this estimate by the shared rule.

        ``edges``: whether the prior keeps them. None asks the estimate.
        """
        field = self._variation(coefficients)
        fitted = fitted_prior(self.matern.lattice, field, self.observed)
        self.matern = replace(fitted, mean=0 * fitted.mean)
        if has_edges(fitted, field, self.observed) if edges is None else edges:
            self.matern = with_edges(self.matern, field)

    def rebalance(self, posterior: Posterior, used: MaternPrior) -> float:
        """Take the amplitudes by MacKay's update, from a posterior under the ``used`` prior, whose
        shape may have been another. Returns the gain in log evidence that it expects."""
        is_smooth = self.matern.looseness is None
        if is_smooth:  # edges are scaled anew each time, so their amplitudes do not carry over
            self.matern = replace(self.matern, size=used.size, anisotropy=used.anisotropy)
        effective_dof = self._costs(used, self._draws(posterior, STEP_DRAWS)[1])
        penalties = self._costs(self.matern, posterior.coefficients[:, None])
        whole = np.log((penalties + 1) / (effective_dof + 1))
        steps = mackay_step(penalties, effective_dof) if is_smooth else whole
        amplitudes = np.array([self.matern.size, self.matern.anisotropy])
        steps = np.maximum(steps, 2 * np.log(LEAST_AMPLITUDE / amplitudes))
        size, anisotropy = (amplitudes * np.exp(steps / 2)).tolist()
        self.matern = replace(self.matern, size=size, anisotropy=anisotropy)
        return float((penalties - effective_dof) @ steps / 4) if is_smooth else 0.0

    def _costs(self, matern: MaternPrior, changes: Array) -> Array:
        """The Matern costs of the size and of the anisotropy, as means over these columns."""
        fields = self._on_lattice.columns(self.at, changes) - changes[: self.basis.fields]
        costs = [(field * matern.pull(field)).sum(axis=0) for field in fields.transpose(2, 0, 1)]
        size, *anisotropy = np.mean(costs, axis=0)
        return np.array([size, sum(anisotropy)])

    def linearise(self, coefficients: Array) -> None:
        self.at = coefficients
        self._diagonal = np.empty(self.basis.size)
        biases, outer, hidden = self.basis.split(self._diagonal)
        biases[:] = self._spreads**-2
        outer[:] = OUTER_DECAY
        hidden[:, 0] = self.damping
        hidden[:, 1:] = self.damping / 4  # a slope's lever is at most half the box
        weights = self.matern.amplitudes**-2
        self.precision = self._on_lattice.curvature(coefficients, self.matern.precision, weights)
        """Its lower triangle."""
        shift = self._diagonal + ROUNDING * self.precision.diagonal()
        self.precision[np.diag_indices(self.basis.size)] += shift
        self.factor, failed = lapack.dpotrf(self.precision, lower=1)
        if failed:
            raise FloatingPointError("the precision of the weights is not positive definite")

    def cost(self, coefficients: Array) -> float:
        of_values = self.matern.cost(self._variation(coefficients))
        return of_values + float(self._diagonal @ coefficients**2)

    def squared_length(self, change: Array) -> float:
        return float(change @ self.precision_times(change))

    def precision_times(self, coefficients: Array) -> Array:
        return blas.dsymv(1.0, self.precision.T, coefficients)

    def covariance_times(self, vector: Array) -> Array:
        half = blas.dtrsv(self.factor, vector, lower=1)
        return blas.dtrsv(self.factor, half, lower=1, trans=1)

    def gram(self, rows: Array) -> Array:
        self._scaled = blas.dtrsm(1.0, self.factor, rows.T, side=1, lower=1, trans_a=1).T
        return blas.dsyrk(1.0, self._scaled.T, lower=1)

    def moved(self, change: Array) -> Array:
        """The output weights make up for curvature in the hidden ones, or steps would be tiny."""
        network = self._on_lattice
        moved = self.at + change
        biases, outer, _ = network.split(moved)
        values = network.units(moved)
        gaps = network.jvp(self.at, moved) - biases - values @ outer
        stiffness = np.where(self.observed, STIFFNESS, UNOBSERVED_STIFFNESS) / len(values)
        pulls = self.matern.precision @ values / self.matern.amplitudes.max() ** 2
        pulls += stiffness[:, None] * values
        normal = values.T @ pulls + OUTER_DECAY * np.eye(len(outer))
        outer += np.linalg.solve(normal, pulls.T @ gaps)
        return moved

    def _draws(self, posterior: Posterior, count: int) -> tuple[Array, Array]:
        """``(coefficients, count)`` from the prior, and the fits to readings simulated from them.
        What a fit misses is a draw from the posterior."""
        normal = np.random.default_rng(self._seed).standard_normal
        white = normal((self.basis.size, count))
        readings = self._scaled.T @ white + normal((len(posterior.targets), count))
        readings += posterior.nuisance_rows.T @ normal((len(posterior.nuisance_rows), count))
        both = np.hstack([white, self._scaled @ posterior.solve(readings)])
        both = solve_triangular(self.factor, both, lower=True, trans="T", check_finite=False)
        return both[:, :count], both[:, count:]

    def covariances(self, posterior: Posterior, count: int = FINAL_DRAWS) -> tuple[Array, Array]:
        drawn, fitted = self._draws(posterior, count)
        after = self.basis.columns(self.at, drawn - fitted)
        before = self.basis.columns(self.at, drawn) - drawn[: self.basis.fields]
        return after @ after.swapaxes(1, 2) / count, before @ before.swapaxes(1, 2) / count
