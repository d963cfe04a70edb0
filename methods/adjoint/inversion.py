"""The course of an inversion: a uniform tensor, then a smooth field, then perhaps one with edges.

The thresholds were set on the first instances of the experiments and of ``darcy``.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from ...problems.geometry.refinement import bisect, longest_edges
from ...problems.geometry.simplices import Mesh
from ...problems.observations import Observations
from ...problems.support.errors import InputError
from ...problems.tensors import Array, entry_pairs, map_eigenvalues, unpack
from ..forward.cholesky import chosen_library
from ..forward.drives import mesh_for
from ..forward.log_tensor import LogTensor
from ..forward.model import Model
from ..forward.noise import Noise, NoiseModel
from ..forward.outcome import FittedReconstruction, Prediction
from ..forward.sensitivity import LogModel
from ..forward.uniform import UniformFit, fit_uniform, typical_size
from ..interface import Context, Reconstruction
from ..preprocess.caveats import caveats
from .gauss_newton import GaussNewton, Iterate, Step
from .options import AdjointOptions
from .posterior import Posterior, Prior
from .sharp_prior import SharpPrior, participation_ratio, steepness
from .sketch import Sketch
from .smooth_prior import SmoothPrior
from .uncertainty import Estimate

VERTICES = {2: (1600, 2800), 3: (2000, 2800)}
"""The least and the most, before refinement. Between them a mesh has four for each reading."""
RANGE = 16.0
"""Logarithms of eigenvalues stay within this of the typical one, so that nothing overflows."""
SMALL_DECREMENT, SMALL_MOVEMENT = 0.1, 3e-3
"""A step this short, in posterior deviations squared or in the logarithm, ends a descent."""
STALLED = 0.75
"""Short steps that shrink less than this only rock to and fro with the prior's weights."""
EDGE_PARTICIPATION = 0.6
"""The sharp prior is tried if the smooth field varies over less than this share of the body."""
PLAIN_EDGES = 0.28
"""Below this share the burden of proof is on the smooth prior."""
OUTLINE_MOVEMENT = 0.07
"""Once steps are this short, the field has its outline, and edges can be judged."""
EDGE_MARGIN = 0.3
"""The sharp prior has fitted its own weights, so it must win by this much log evidence for each
direction that the data determine. On smooth fields it gains up to a tenth."""
TRIAL_STEPS, FINAL_STEPS = 8, 8
TRIAL_POWER, FINAL_POWER = 1.0, 0.3
"""Total variation decides whether there are edges, as a lower power would find them anywhere."""
EDGE_VERTICES = {2: 2000, 3: 1000}
"""Refinement along edges adds about this many."""
ROUGH_GAIN = 0.3
"""The uniform tensor that starts a field is good enough once a step gains less than this share."""
DRAWS = 4000


@dataclass(frozen=True)
class _Descent:
    """A prior, and the last step under it."""

    solver: GaussNewton
    prior: Prior
    step: Step
    earlier_movement: float = np.inf
    """That of two steps before."""

    @property
    def mesh(self) -> Mesh:
        return self.solver.forward.model.mesh

    @property
    def field(self) -> Array:
        return self.step.iterate.coordinates

    @property
    def converged(self) -> bool:
        step = self.step
        short = step.decrement < SMALL_DECREMENT or step.movement < SMALL_MOVEMENT
        rocking = STALLED * self.earlier_movement < step.movement < 3 * SMALL_MOVEMENT
        return (short or rocking) and step.boundary_settled and not step.annealed


class _Inversion:
    def __init__(self, data: Observations, options: AdjointOptions, context: Context) -> None:
        self.data, self.options, self.context, self.steps = data, options, context, 0
        vertices = options.vertices or np.clip(4 * len(data.readings()), *VERTICES[data.dim])
        model = Model(data, mesh_for(data, vertices), options.cholesky)
        self.spacing = float(model.mesh.volumes.sum() / vertices) ** (1 / data.dim)
        self.noise_model = NoiseModel(model, options.noise, options.robust)
        free = LogTensor(data.dim, data.structure)
        self.start = np.zeros(free.size)
        self.start[0] = typical_size(LogModel(model, free), self.noise_model)
        lower, upper = (
            np.log(bound) if bound else self.start[0] + sign * RANGE
            for bound, sign in ((options.lower_bound, -1), (options.upper_bound, 1))
        )
        self.start[0] = np.clip(
            self.start[0],
            min(lower + 0.1, (lower + upper) / 2),
            max(upper - 0.1, (lower + upper) / 2),
        )
        self.forward = LogModel(model, replace(free, bounds=(lower, upper)))
        self.given_mean = (
            None if options.mean is None else free.coordinates(_logarithm(options.mean, data.dim))
        )

    def report(self, mesh: Mesh, coordinates: Array, cost: float) -> None:
        self.steps += 1
        field = np.broadcast_to(coordinates, (len(mesh.vertices), len(self.start)))
        self.context.report(self.steps, cost, Estimate(mesh, self.forward.log_tensor, field).tensor)

    def uniform(self, tolerance: float) -> UniformFit:
        mesh, mean = (
            self.forward.model.mesh,
            self.start if self.given_mean is None else self.given_mean,
        )
        return fit_uniform(
            self.forward, self.noise_model, mean, tolerance, lambda *now: self.report(mesh, *now)
        )

    def descend(self, solver: GaussNewton, prior: Prior, now: Iterate) -> Iterator[_Descent]:
        now = solver.at(prior, now.coefficients, now.nuisance, now.noise)
        movements = [np.inf, np.inf]
        for _ in range(self.options.steps):
            descent = _Descent(solver, prior, step := solver.step(prior, now), movements[-2])
            movements.append(step.movement)
            self.report(descent.mesh, descent.field, step.cost)
            yield descent
            now = step.iterate

    def smooth(self) -> Iterator[_Descent]:
        fit, model, options = self.uniform(ROUGH_GAIN), self.forward.model, self.options
        mean = (
            np.append(fit.coordinates[0], 0 * self.start[1:])
            if self.given_mean is None
            else self.given_mean
        )
        prior = SmoothPrior(model.mesh, len(mean), self.spacing, options.weight, options.length)
        if self.given_mean is not None:
            prior.hold_mean()
        coefficients = np.zeros(len(prior.variances))
        coefficients[: len(mean)] = fit.coordinates - mean
        noise = self.noise_model.rough(model.values - fit.state.predicted)
        solver = GaussNewton(self.forward, Sketch(model), self.noise_model, mean)
        return self.descend(
            solver, prior, Iterate(coefficients, fit.nuisance, fit.coordinates, fit.state, noise)
        )

    def sharp(
        self, solver: GaussNewton, field: Array, before: _Descent, power: float
    ) -> Iterator[_Descent]:
        prior = SharpPrior(
            solver.forward.model.mesh, field, power, self.options.weight, self.options.cholesky
        )
        if isinstance(before.prior, SharpPrior):
            prior.variances = before.prior.variances.copy()
        now = replace(before.step.iterate, coefficients=(field - solver.mean).ravel())
        if before.prior.name == "smooth":  # what a smooth field could not fit may be an edge
            now = replace(
                now,
                noise=Noise(
                    now.noise.variances,
                    np.where(now.noise.weights > 1e-3, now.noise.weights**0.5, now.noise.weights),
                ),
            )
        return self.descend(solver, prior, now)

    def sharp_trial(self, smooth: _Descent) -> _Descent | None:
        """The sharp descent, as soon as it beats the smooth one; None once it plainly will not."""
        plain = participation_ratio(smooth.mesh, smooth.field) < PLAIN_EDGES
        margin = -EDGE_MARGIN if plain else EDGE_MARGIN
        needed = smooth.step.log_evidence + margin * smooth.step.posterior.leverages.sum()
        before = -np.inf
        for count, descent in enumerate(
            self.sharp(smooth.solver, smooth.field, smooth, TRIAL_POWER), 1
        ):
            evidence, forced = descent.step.log_evidence, self.options.prior == "sharp"
            if (count >= 3 or count == self.options.steps) and (evidence > needed or forced):
                return descent
            hopeless = (
                count > 1
                and not descent.step.annealed
                and evidence + 4 * (evidence - before) < needed
            )
            if not forced and (hopeless or count == TRIAL_STEPS):
                break
            before = evidence
        return None

    def refined(self, descent: _Descent) -> tuple[GaussNewton, Array]:
        """The same estimate on a mesh whose cells are smaller where the field changes most."""
        mesh, field, dim = descent.mesh, descent.field, self.data.dim
        round_parts = self.data.experiment.setup.body.round_parts if self.data.experiment else ()
        for _ in range(dim):
            need = steepness(mesh, field) * longest_edges(mesh) * mesh.volumes**0.5
            marked = need > max(
                np.sort(need)[-min(int(EDGE_VERTICES[dim] * (dim - 1) / dim), len(need))],
                0.1 * need.max(),
            )
            mesh, coarse = bisect(mesh, marked, round_parts), mesh
            field = coarse.interpolation(mesh.vertices) @ field
        model = Model(self.data, mesh, self.options.cholesky)
        forward = LogModel(model, self.forward.log_tensor)
        return replace(descent.solver, forward=forward, sketch=Sketch(model)), field

    def with_edges(self, sharp: _Descent) -> _Descent:
        """The sharp descent to its end. Unknown boundary values keep the mesh from changing."""
        solver, field = (
            (sharp.solver, sharp.field)
            if sharp.solver.forward.model.has_unknown_boundary
            else self.refined(sharp)
        )
        return _until(self.sharp(solver, field, sharp, FINAL_POWER), _edges_settled)


def _edges_settled(count: int, now: _Descent) -> bool:
    """Edges creep for long, by steps that hardly change the picture."""
    quiet = not now.step.annealed and now.step.movement < 3 * SMALL_MOVEMENT
    return count >= FINAL_STEPS or (count > 1 and quiet)


def _until(descents: Iterator[_Descent], done: Callable[[int, _Descent], bool]) -> _Descent:
    last = None
    for count, last in enumerate(descents, 1):
        if done(count, last):
            break
    assert last is not None
    return last


def _logarithm(mean: float | tuple[float, ...], dim: int) -> Array:
    if isinstance(mean, tuple) and len(mean) != len(entry_pairs(dim)):
        raise InputError(f"adjoint.mean: a {dim}D tensor has {len(entry_pairs(dim))} entries")
    tensor = unpack(np.array(mean)) if isinstance(mean, tuple) else mean * np.eye(dim)
    if np.linalg.eigvalsh(tensor)[0] <= 0:
        raise InputError("adjoint.mean: the tensor is not positive definite")
    return map_eigenvalues(tensor, np.log)


def _prediction(
    model: Model, predicted: Array, used: Noise, learnt: Noise, leverages: Array
) -> Prediction:
    scores = NoiseModel.scores(model.values - predicted, leverages, used, learnt.variances)
    parts = (predicted, np.sqrt(learnt.variances), scores, leverages)
    return Prediction(*(part[: len(model.readings)] for part in parts))


def _uniform_result(inversion: _Inversion) -> Reconstruction:
    fit, model, log_tensor = (
        inversion.uniform(0.0),
        inversion.forward.model,
        inversion.forward.log_tensor,
    )
    everywhere = [
        np.broadcast_to(a, (len(model.mesh.vertices), *a.shape))
        for a in (fit.coordinates, fit.covariance)
    ]
    estimate = Estimate(model.mesh, log_tensor, *everywhere)
    draws = np.random.default_rng(inversion.context.seed).multivariate_normal(
        fit.coordinates, fit.covariance, DRAWS
    )
    return FittedReconstruction(
        estimate.tensor,
        "converged" if fit.converged else "took its steps without converging",
        estimate.std,
        {
            "prior": "uniform",
            "steps": inversion.steps,
            "cholesky": chosen_library(inversion.options.cholesky),
        },
        prediction=_prediction(model, fit.state.predicted, fit.noise, fit.noise, fit.leverages),
        unseen=estimate.unseen,
        samples=log_tensor.tensors(draws),
    )


def solve(data: Observations, options: AdjointOptions, context: Context) -> Reconstruction:
    inversion = _Inversion(data, options, context)
    if data.uniform:
        return _uniform_result(inversion)

    def has_edges(now: _Descent) -> bool:
        if options.prior != "auto":
            return options.prior == "sharp"
        return participation_ratio(now.mesh, now.field) < EDGE_PARTICIPATION

    def outlined(count: int, now: _Descent) -> bool:
        shown = count > 3 and not now.step.annealed and now.step.movement < OUTLINE_MOVEMENT
        return (count > 2 and now.converged) or (shown and has_edges(now))

    best = smooth = _until(inversion.smooth(), outlined)
    if has_edges(smooth) and (sharp := inversion.sharp_trial(smooth)):
        best = inversion.with_edges(sharp)
    elif not smooth.converged and inversion.steps < options.steps:
        descents = inversion.descend(smooth.solver, smooth.prior, smooth.step.iterate)
        best = smooth = _until(descents, lambda _, now: now.converged)
    return _result(inversion, smooth, best)


def _result(inversion: _Inversion, smooth: _Descent, best: _Descent) -> Reconstruction:
    """The error bars are the smooth prior's, widened by how far the result lies from its field.

    A prior with edges has fitted their places, and would be sure of those.
    """
    prior, posterior, step = smooth.prior, smooth.step.posterior, best.step
    assert isinstance(prior, SmoothPrior)
    wider = prior.cautious()
    spread = Posterior(wider, posterior.rows, posterior.nuisance_rows, posterior.targets)
    moved = smooth.mesh.interpolation(best.mesh.vertices)
    after, before = (
        (moved @ part.reshape(len(part), -1)).reshape(-1, *part.shape[1:])
        for part in (
            wider.covariances(spread),
            wider.covariances(None) - np.diag(prior.mean_variances),
        )
    )
    gap = best.field - moved @ smooth.field
    estimate = Estimate(best.mesh, inversion.forward.log_tensor, best.field, after, before)
    widened = replace(estimate, covariances=after + gap[:, :, None] * gap[:, None, :])
    details = {
        "prior": best.prior.name,
        **best.prior.summary,
        "steps": inversion.steps,
        "vertices": len(best.mesh.vertices),
        "cholesky": chosen_library(inversion.options.cholesky),
        "participation": participation_ratio(smooth.mesh, smooth.field),
        "log_evidence": smooth.step.log_evidence,
    }
    details |= caveats(inversion.data, best.prior.name == "sharp")
    if len(inversion.start) > 1:
        details["anisotropy_evidence"] = posterior.log_evidence - prior.without_anisotropy(
            posterior
        )
    settled = best.converged or (best is not smooth and not step.annealed)
    return FittedReconstruction(
        estimate.tensor,
        "converged" if settled else "took its steps without converging",
        widened.std,
        details,
        prediction=_prediction(
            best.solver.forward.model,
            step.iterate.state.predicted,
            step.used,
            Noise(step.iterate.noise.variances + step.unresolved, step.iterate.noise.weights),
            step.leverages,
        ),
        unseen=estimate.unseen,
    )
