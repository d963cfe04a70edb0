"""Laplace's approximation from a dense Jacobian, of all readings or of a sketch of them."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .....problems.tensors import Array
from ...forward.nuisance import evidence_factor
from ...priors.posterior import Posterior, Prior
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
from .model import Model, Sensitivity
from .sketch import Sketch, sketch_of

RESOLVED_JUMP = 0.3
STEEP = 3.0
"""A cell holds an edge if the logarithm changes across it by more than the first of these, plus the
second times the median change. Without that, a smooth field of high contrast would be all edges."""
SKETCH_REACH = 0.2
"""A sketch's Jacobian is used again until the logarithm has moved by this much. It only steers the
steps and the prior, so more would save time, and leave the error bars those of an earlier field."""
CG_TOLERANCE = 0.05
CG_STEPS = range(1, 41)
"""The tolerance and the counts for a step on all readings. Tighter ones save Gauss-Newton steps,
and cost two solves for each product."""
SETTLED = 0.3
"""A gain in log evidence that is not worth another factorisation."""
SETTLED_NUISANCE = 0.15
"""The same for a relative change in the prior of the nuisance parameters."""
CHEAP_ROWS = 700
"""With fewer rows, the dense algebra costs so little that a step adapts the prior several times."""


@dataclass(frozen=True)
class DenseStep:
    """The linearised posterior of the sketch."""

    gaussian: Posterior
    log_evidence: float
    """In the units of the data."""


class DenseLaplace(Laplace):
    """Its coordinates are ``(vertices, coordinates)``. The forward solver may be of either kind."""

    prior: Prior

    def __init__(
        self,
        model: Model,
        prior: Prior,
        noise_model: NoiseModel,
        *,
        learns_nuisance: bool = True,
        allows_for_edges: bool = True,
        sketch: Sketch | None = None,
        reach: float = SKETCH_REACH,
    ) -> None:
        """``learns_nuisance``: whether it adapts the prior of the nuisance parameters too.

        ``allows_for_edges``: whether a gradient that is read across an edge counts as noisier.
        ``sketch``: that of an earlier fit with the same model. ``reach``: see `SKETCH_REACH`.
        """
        self.model = model
        self.prior = prior
        self.noise_model = noise_model
        self.sketch = sketch or sketch_of(model.forward)
        self.values = model.forward.data.value
        self._learns_nuisance = learns_nuisance
        self._allows_for_edges = allows_for_edges
        nuisance = model.forward.nuisance
        self._has_prior = ~model.among_constants(nuisance.is_free)
        self._is_boundary_mode = model.among_constants(nuisance.boundary_modes & learns_nuisance)
        # An exact sketch makes the step itself, and a nuisance prior that adapts rescales its rows.
        is_rescaled = nuisance.boundary_modes.any() or nuisance.size > nuisance.robin.stop
        self._reach = 0.0 if self.sketch.is_exact or is_rescaled else reach

    def at(self, coefficients: Array, constants: Array, noise: Noise) -> Iterate:
        model = self.model
        coordinates = model.mean + model.change(self.prior.basis.field(coefficients), constants)
        linearisation = model.linearise(coordinates, constants)
        return Iterate(coefficients, constants, coordinates, linearisation, noise)

    def moved(self, now: Iterate, proposal: Proposal, length: float) -> Iterate:
        coefficients = self.prior.basis.moved(now.coefficients, length * proposal.coefficients)
        return self.at(coefficients, now.constants + length * proposal.constants, now.noise)

    def penalty(self, at: Iterate) -> float:
        return self.prior.cost(at.coefficients) + float(np.sum(at.constants[self._has_prior] ** 2))

    def step(self, now: Iterate, noise: Noise) -> Proposal:
        sensitivity: Sensitivity = now.linearisation
        found = self._posterior(now, noise)
        posterior = found.gaussian
        if self.sketch.is_exact:
            coefficients = posterior.coefficients - now.coefficients
            constants = posterior.nuisance - now.constants * self._has_prior
            fields = self.prior.basis.jvp(now.coefficients, coefficients)
            scaled = coefficients @ posterior.rows + constants @ posterior.nuisance_rows
            expected = scaled[self.sketch.row] / np.sqrt(noise.precisions)
        else:
            coefficients, constants = self._step_for_all_readings(posterior, now, noise)
            fields = self.prior.basis.jvp(now.coefficients, coefficients)
            expected = sensitivity.jvp(fields, constants)
        changes = self.model.change(fields, constants)
        return Proposal(coefficients, constants, changes, expected, found)

    def _posterior(self, now: Iterate, noise: Noise) -> DenseStep:
        """The prior adapts to it for the next step."""
        sketch = self.sketch
        prior = self.prior
        jacobian, by_constants = sketch.jacobian_near(now.linearisation, self._reach)
        scales = np.sqrt(sketch.sums(noise.precisions))
        rows = prior.basis.vjp(now.coefficients, jacobian) * scales
        nuisance_rows = by_constants * scales
        del jacobian
        residuals = self.values - now.predicted
        targets = sketch.sums(noise.precisions * residuals) / scales + now.coefficients @ rows
        targets += (now.constants * self._has_prior) @ nuisance_rows
        rounds = prior.cheap_rounds if sketch.size < CHEAP_ROWS else 1
        while True:
            prior.linearise(now.coefficients)
            posterior = Posterior(prior, rows, nuisance_rows, targets)
            rounds -= 1
            if prior.adapt(posterior) < SETTLED or not rounds:
                return DenseStep(posterior, posterior.log_evidence + float(np.log(scales).sum()))

    def _step_for_all_readings(
        self, posterior: Posterior, now: Iterate, noise: Noise
    ) -> tuple[Array, Array]:
        """By conjugate gradients, preconditioned by the posterior covariance of the sketch."""
        prior = self.prior
        at = now.coefficients
        size = len(at)
        sensitivity: Sensitivity = now.linearisation

        def gradient(weights: Array) -> Array:
            fields, constants = sensitivity.vjp(noise.precisions * weights)
            return np.append(prior.basis.vjp(at, fields[..., None]), constants)

        def hessian(vector: Array) -> Array:
            data = sensitivity.jvp(prior.basis.jvp(at, vector[:size]), vector[size:])
            return gradient(data) + np.append(prior.precision_times(vector[:size]), vector[size:])

        def precondition(vector: Array) -> Array:
            return np.append(*posterior.covariance_times(vector[:size], vector[size:]))

        pull = np.append(prior.precision_times(at), now.constants * self._has_prior)
        load = gradient(self.values - now.predicted) - pull
        solution = conjugate_gradients(hessian, precondition, load, CG_TOLERANCE, CG_STEPS)
        return solution[:size], solution[size:]

    def update(self, proposal: Proposal, accepted: Iterate, length: float, noise: Noise) -> Update:
        posterior: Posterior = proposal.posterior.gaussian
        constants = accepted.constants.copy()
        of_boundary = self._adapt_boundary(posterior, constants)
        of_sensors = self._adapt_fixed_errors(posterior, constants)
        effective_dof = float(posterior.leverages.sum())
        squared = noise.precisions @ proposal.expected**2 + self.prior.squared_length(
            proposal.coefficients
        )
        volumes = self.model.forward.mesh.vertex_volumes
        changes = (abs(np.log(of_boundary)), of_sensors - 1)
        return Update(
            replace(accepted, constants=constants),
            self.sketch.spread(posterior.leverages, noise.precisions),
            effective_dof,
            decrement=float(squared / max(effective_dof, 1.0)),
            movement=float(np.average((proposal.changes**2).sum(axis=1), weights=volumes) ** 0.5),
            is_settled=max(changes) < SETTLED_NUISANCE,
        )

    def _adapt_boundary(self, posterior: Posterior, constants: Array) -> float:
        """Scale the prior of unknown boundary values by MacKay's factor, and return that.

        The ``constants`` are scaled in place, so that they mean the same as before.
        """
        modes = self._is_boundary_mode
        if not modes.any():
            return 1.0
        effective_dof = np.sum(posterior.whitened(posterior.nuisance_rows[modes]) ** 2)
        factor = evidence_factor(posterior.nuisance[modes], effective_dof)
        for part in self.model.forward.nuisance.parts.values():
            part.modes[:, 1:] *= factor
        constants[modes] /= factor
        return factor

    def _adapt_fixed_errors(self, posterior: Posterior, constants: Array) -> float:
        """Do for the sensors' fixed errors what `_adapt_boundary` does for the boundary."""
        nuisance = self.model.forward.nuisance
        errors = nuisance.fixed_errors
        if not self._learns_nuisance or errors.start == errors.stop:
            return 1.0
        effective_dof = np.sum(posterior.whitened(posterior.nuisance_rows[errors]) ** 2)
        factor = nuisance.rescale_fixed_errors(posterior.nuisance[errors], effective_dof)
        constants[errors] /= factor
        return factor

    @cached_property
    def _gradient_readings(self) -> tuple[Array, Array]:
        """The rows of the data that depend on the gradient, and the cell of each."""
        data = self.model.forward.data
        rows = np.flatnonzero(data.uses("gradient") & self._allows_for_edges)
        sensors, place = np.unique(data.sensor[rows], return_inverse=True)
        return rows, self.model.forward.mesh.locate(data.sensors[sensors])[0][place]

    def unresolved(self, now: Iterate) -> Array:
        """The variance that each datum gains from lying in a cell which an edge crosses.

        The true gradient jumps somewhere within that cell, which no linear logarithm can imitate.
        Fitting such readings would drive the tensor there to extremes.
        """
        rows, cell_of_row = self._gradient_readings
        cells = self.model.forward.mesh.cells
        jumps = np.linalg.norm(np.ptp(now.coordinates[cells], axis=1), axis=1)
        at_vertices = np.zeros(len(now.coordinates))
        np.maximum.at(at_vertices, cells, jumps[:, None])
        resolved = RESOLVED_JUMP + STEEP * np.median(jumps)
        excess = (at_vertices[cells].mean(axis=1)[cell_of_row] - resolved).clip(0, 1)
        sizes = np.maximum(np.abs(self.values[rows]), self.noise_model.spreads[rows])
        variances = np.zeros(len(self.values))
        variances[rows] = (excess * sizes) ** 2
        return variances

    def estimate(self, state: GaussNewtonState) -> Estimate:
        model = self.model
        posterior: Posterior = state.posterior.gaussian
        of_constants = model.constant_directions
        seen = posterior.whitened(of_constants.T @ posterior.nuisance_rows)
        place = np.eye(model.map.size)[model.map.varies]
        after, before = (place.T @ part @ place for part in self.prior.covariances(posterior))
        after += of_constants.T @ of_constants - seen @ seen.T
        return Estimate(model.forward.mesh, model.map, state.iterate.coordinates, after, before)
