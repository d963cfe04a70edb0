"""Where known materials meet, by sampling the posterior of the field whose levels part them.

A Gaussian about the best fit forgets the data wherever the field is far from a level, and would
blur each material into the next. The chains are preconditioned Crank-Nicolson ones, and take the
readings as linear in the logarithm of the conductivity, which needs no further solves.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import islice

import numpy as np

from ...problems.tensors import Array
from ..parts.forward.interface import ForwardSolver
from ..parts.inversion.dense.laplace import DenseLaplace
from ..parts.inversion.gauss_newton import GaussNewtonState, Iterate, until
from ..parts.inversion.inversion import Inversion, fit_of, has_converged
from ..parts.inversion.outcome import Fit
from ..parts.maps.choice import map_for
from ..parts.maps.map import Map
from ..parts.maps.materials import WIDTH, Materials
from ..parts.priors.posterior import Posterior
from ..parts.priors.smooth import HYPERPRIOR, SmoothPrior
from ..parts.priors.total_variation import steepness
from .options import AdjointOptions

BLURRED_STEPS = 12
"""Later steps only bend the blurred field to details that sampling finds better."""
TRIAL_STEPS = 5
"""No background is given up sooner, since the evidence of the first steps is erratic."""
DECISIVE = 8.0
"""The log evidence by which a background must lead, since a linearised one flatters it."""
SHALLOW = 1.5 * WIDTH
"""So far from a level, the blurred step still has a third of its slope."""
CHAINS = 24
"""More chains lessen the noise of the mean, and cost time in proportion."""
STEPS = 1500
WARM_UP = 500
"""Each chain takes so many steps, and drops so many first. Fewer would remember the start."""
ACCEPTED = 0.25
"""The length of a step is adapted until this share of the steps is taken."""


class BackgroundPrior(SmoothPrior):
    """That of a field about one material. The evidence would adapt it to fields that linger between
    the levels, where the blurred steps let them take any conductivity, so it is held fixed."""

    def __init__(
        self, forward: ForwardSolver, tensor_map: Map, weight: float, length: float | None
    ) -> None:
        usual = np.exp(HYPERPRIOR["length"][0]) * np.ptp(forward.mesh.vertices, axis=0).max()
        super().__init__(forward, tensor_map, weight, length or usual)
        self._fix("smoothness", np.exp(HYPERPRIOR["smoothness"][0]))
        self.mean_variances[0] = WIDTH**2


def fit_materials(
    inversion: Inversion, options: AdjointOptions, steps: Iterator[GaussNewtonState]
) -> tuple[Fit, GaussNewtonState]:
    """The fit, and the blurred field behind it. ``steps``: those from the homogeneous fit.

    Readings of one flow cannot tell the material of a band that follows the flow, and the field
    of a mixture drifts into such bands. So each material is also tried as the background.
    """
    materials = Materials(inversion.forward.observations.materials)
    best = until(islice(steps, BLURRED_STEPS), has_converged)
    to_beat = best.posterior.log_evidence + DECISIVE
    for deep in materials.interiors.tolist() if options.mean is None else ():
        level = float(materials.levels[np.abs(materials.levels - deep).argmin()])
        start = _on_background(inversion, options, deep, level)
        rival = _raced(inversion.descend(*start, min(options.steps, BLURRED_STEPS)), to_beat)
        if rival.posterior.log_evidence > to_beat:
            best = rival
            to_beat = rival.posterior.log_evidence
    return Interfaces(inversion, best.laplace.prior, materials).fit(best), best


def _on_background(
    inversion: Inversion, options: AdjointOptions, deep: float, level: float
) -> tuple[DenseLaplace, Iterate]:
    """The start of a field that is ``deep`` within one material, save where the data object.

    It starts near the material's ``level``, and with the noise of a later step. Otherwise the first
    one could sink it all to where it has no derivative.
    """
    weight = options.weight or (deep - level) ** -2
    prior = BackgroundPrior(inversion.forward, inversion.map, weight, options.length)
    plain, start = inversion.begin(prior)
    model = replace(plain.model, mean=np.append(deep, plain.model.mean[1:]))
    # The nuisance parameters keep their prior, so that the earlier fits stay valid.
    laplace = DenseLaplace(model, prior, inversion.noise_model, learns_nuisance=False)
    laplace.crowding = plain.crowding
    shallow = level + np.copysign(SHALLOW, deep - level)
    coefficients = np.append(shallow - deep, start.coefficients[1:])
    noise = replace(start.noise, variances=prior.annealing**2 * start.noise.variances)
    return laplace, laplace.at(coefficients, start.constants, noise)


def _raced(states: Iterator[GaussNewtonState], to_beat: float) -> GaussNewtonState:
    """The last state, or the first that at its pace would not reach this log evidence."""
    last = next(states)
    for state in states:
        evidence = state.posterior.log_evidence
        pace = max(evidence - last.posterior.log_evidence, 0)
        is_lost = evidence + pace * (BLURRED_STEPS - state.count) < to_beat
        last = state
        if has_converged(state) or (is_lost and state.count >= TRIAL_STEPS):
            break
    return last


@dataclass(frozen=True)
class Interfaces:
    """The first coordinate of the map is the field of the materials."""

    inversion: Inversion
    prior: SmoothPrior
    materials: Materials

    def fit(self, smooth: GaussNewtonState) -> Fit:
        estimate = smooth.estimate()
        coordinates = estimate.coordinates.copy()
        covariances = estimate.covariances.copy()
        coordinates[:, 0], covariances[:, 0, 0] = self._moments(smooth, coordinates[:, 0])
        fit = fit_of(smooth, replace(estimate, coordinates=coordinates, covariances=covariances))
        return replace(fit, converged=not smooth.annealed)

    def _linearised(self, smooth: GaussNewtonState, start: Array) -> tuple[Array, Array]:
        """Rows ``(data, vertices)`` in the logarithm, and the residuals at ``start``.

        Both are scaled to unit noise, which includes the other unknowns and what is not linear.
        """
        assert isinstance(smooth.laplace, DenseLaplace)
        sketch = smooth.laplace.sketch
        now = smooth.iterate
        forward = self.inversion.forward
        precisions = smooth.used.precisions
        plain = map_for(replace(forward.observations, materials=()))
        model = replace(smooth.laplace.model, map=plain)
        at = now.coordinates.copy()
        at[:, 0] = start
        scales = np.sqrt(sketch.sums(precisions))
        sensitivity = model.linearise(at, now.constants)
        predicted = sensitivity.value
        rows, constants = (part * scales for part in sketch.jacobian(sensitivity))
        by_size = rows[:, 0].copy()
        rows[:, 0] = 0
        residuals = sketch.sums(precisions * (forward.data.value - predicted)) / scales
        others = Posterior(self.prior, self.prior.basis.vjp(at, rows), constants, residuals)
        expected = (self.materials.blurred(now.coordinates[:, 0]) - start) @ by_size
        missed = sketch.sums(precisions * (now.predicted - predicted)) / scales - expected
        whitened = others.whitened(np.vstack([by_size, residuals, missed]))
        whitened /= np.sqrt(1 + np.mean(whitened[-1] ** 2))
        return whitened[:-2].T, whitened[-2]

    def _moments(self, smooth: GaussNewtonState, field: Array) -> tuple[Array, Array]:
        """The mean and the variance of the field at each vertex."""
        assert isinstance(smooth.laplace, DenseLaplace)
        mesh = self.inversion.forward.mesh
        basis = self.prior.basis
        rng = np.random.default_rng(0)
        slope = np.average(steepness(mesh, field[:, None]), weights=mesh.volumes)
        across = (max(slope, 1e-9) * mesh.vertex_volumes ** (1 / mesh.dim))[:, None]
        start = self.materials.sharp(field[:, None], across)
        rows, residuals = self._linearised(smooth, start[:, 0])
        deviations = np.sqrt(self.prior.variances.reshape(-1, basis.fields)[:, :1])
        if isinstance(self.prior, BackgroundPrior):
            centre = smooth.laplace.model.mean[0]
        else:
            centre = 0.0
            deviations[0] = np.linalg.norm(deviations[1:]) + self.materials.levels.max()

        def misfits(fields: Array) -> Array:
            change = rows @ (self.materials.sharp(fields, across) - start)
            return ((residuals[:, None] - change) ** 2).sum(axis=0) / 2

        fields = np.tile(field[:, None], CHAINS)
        length = 0.05
        sums = np.zeros((2, len(field)))
        now = misfits(fields)
        for step in range(STEPS):
            fresh = basis.columns(deviations * rng.standard_normal((len(deviations), CHAINS)))
            moved = centre + np.sqrt(1 - length**2) * (fields - centre) + length * fresh
            tried = misfits(moved)
            taken = rng.exponential(size=CHAINS) > tried - now
            fields[:, taken] = moved[:, taken]
            now[taken] = tried[taken]
            if step < WARM_UP:
                length = min(length * np.exp(0.3 * (taken.mean() - ACCEPTED)), 1.0)
            else:
                sums += fields.mean(axis=1), (fields**2).mean(axis=1)
        mean, square = sums / (STEPS - WARM_UP)
        # No interface is known better than the mesh resolves it.
        return mean, square - mean**2 + across[:, 0] ** 2 / 12
