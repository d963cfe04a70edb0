"""Whether a field has edges, and its fit under the sharp prior if it has.

The thresholds were set on the first instances of the experiments and of ``darcy``.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from ...problems.geometry.refinement import bisect, longest_edges
from ...problems.geometry.simplices import Mesh
from ...problems.tensors import Array
from ..parts.forward.forward import Forward
from ..parts.inversion.estimate import Estimate
from ..parts.inversion.gauss_newton import GaussNewton
from ..parts.inversion.inversion import SMALL_MOVEMENT, Descent, Fit, Inversion, until
from ..parts.inversion.noise import Noise
from ..parts.priors.sharp import SharpPrior, participation_ratio, steepness
from ..parts.priors.sparse import VARIANCE_RANGE
from .options import AdjointOptions

EDGE_PARTICIPATION = 0.6
"""The sharp prior is tried if the smooth field varies over less than this share of the body."""
PLAIN_EDGES = 0.28
"""Below this share the burden of proof is on the smooth prior."""
FEW_READINGS = 400
INTERPOLATED = 0.4
"""It is also tried on fewer readings than this, if the fit uses up this share of them."""
OUTLINE_MOVEMENT = 0.07
"""Once steps are this short, the field has its outline, and edges can be judged."""
EDGE_MARGIN = 0.3
"""The sharp prior has fitted its own weights, so it must win by this much log evidence for each
direction that the data determine. On smooth fields it gains up to a tenth."""
TRIAL_STEPS = 8
FINAL_STEPS = 8
TRIAL_POWER = 1.0
FINAL_POWER = 0.3
"""Total variation decides whether there are edges, as a lower power would find them anywhere."""
EDGE_VERTICES = {2: 2000, 3: 1000}
"""Refinement along edges adds about this many."""


@dataclass(frozen=True)
class Edges:
    inversion: Inversion
    options: AdjointOptions

    def _suspected(self, smooth: Descent) -> bool:
        if self.options.prior != "auto":
            return self.options.prior == "sharp"
        return participation_ratio(smooth.mesh, smooth.fields) < EDGE_PARTICIPATION

    def _says_little(self, smooth: Descent) -> bool:
        """Few exact readings are interpolated, and the smooth field then hides any edges."""
        leverages = smooth.step.leverages
        is_open = self.options.prior == "auto" and len(leverages) < FEW_READINGS
        return is_open and float(leverages.mean()) > INTERPOLATED

    def show(self, smooth: Descent) -> bool:
        """Whether the smooth field has come far enough to show that there may be edges."""
        outlined = not smooth.step.annealed and smooth.step.movement < OUTLINE_MOVEMENT
        return smooth.count > 3 and outlined and self._suspected(smooth)

    def fit(self, smooth: Descent) -> Fit | None:
        """None if the smooth field is the better one."""
        if not (self._suspected(smooth) or self._says_little(smooth)):
            return None
        forward = self.inversion.forward
        fields = smooth.fields
        weight = self.options.weight
        first = SharpPrior(forward, self.inversion.map, weight, TRIAL_POWER)
        if weight is None:
            spreads = [np.var(fields[:, group], axis=0).mean() for group in first.groups]
            first.variances = np.clip(spreads, *VARIANCE_RANGE)
        noise = smooth.step.iterate.noise  # what a smooth field could not fit may be an edge
        lenient = Noise(
            noise.variances, np.where(noise.weights > 1e-3, noise.weights**0.5, noise.weights)
        )
        if not (
            trial := self._winner(self._descend(forward, first, fields, smooth, lenient), smooth)
        ):
            return None
        fields = trial.fields
        if not forward.nuisance.has_unknown_boundary:  # its parameters are bound to the mesh
            mesh, fields = _refined(trial.mesh, fields, forward)
            forward = forward.on(mesh)
        final = SharpPrior(forward, self.inversion.map, weight, FINAL_POWER)
        final.variances = first.variances
        descents = self._descend(forward, final, fields, trial, trial.step.iterate.noise)
        sharp = until(descents, _settled)
        return replace(sharp.fit(_estimate(smooth, sharp)), converged=not sharp.step.annealed)

    def _descend(
        self, forward: Forward, prior: SharpPrior, fields: Array, before: Descent, noise: Noise
    ) -> Iterator[Descent]:
        model = replace(before.solver.model, forward=forward)
        solver = GaussNewton(model, prior, self.inversion.noise_model, learns_boundary=False)
        now = replace(before.step.iterate, coefficients=fields.ravel(), noise=noise)
        return self.inversion.descend(solver, now, self.options.steps)

    def _winner(self, descents: Iterator[Descent], smooth: Descent) -> Descent | None:
        """The sharp descent, as soon as it beats the smooth one; None once it plainly will not."""
        plain = participation_ratio(smooth.mesh, smooth.fields) < PLAIN_EDGES
        margin = (-EDGE_MARGIN if plain else EDGE_MARGIN) * smooth.step.posterior.leverages.sum()
        needed = -np.inf if self.options.prior == "sharp" else smooth.step.log_evidence + margin
        before = -np.inf
        for now in descents:
            evidence = now.step.log_evidence
            if now.count >= min(3, self.options.steps) and evidence > needed:
                return now
            hopeless = not now.step.annealed and evidence + 4 * (evidence - before) < needed
            if hopeless or now.count == TRIAL_STEPS:
                break
            before = evidence
        return None


def _refined(mesh: Mesh, fields: Array, forward: Forward) -> tuple[Mesh, Array]:
    """The same fields on a mesh whose cells are smaller where they change most."""
    dim = mesh.dim
    round_parts = forward.observations.survey.body.round_parts
    for _ in range(dim):
        need = steepness(mesh, fields) * longest_edges(mesh) * mesh.volumes**0.5
        least = np.sort(need)[-min(int(EDGE_VERTICES[dim] * (dim - 1) / dim), len(need))]
        mesh, coarse = bisect(mesh, need > max(least, 0.1 * need.max()), round_parts), mesh
        fields = coarse.interpolation(mesh.vertices) @ fields
    return mesh, fields


def _settled(now: Descent) -> bool:
    """Edges creep for long, by steps that hardly change the picture."""
    quiet = not now.step.annealed and now.step.movement < 3 * SMALL_MOVEMENT
    return now.count >= FINAL_STEPS or (now.count > 1 and quiet)


def _estimate(smooth: Descent, sharp: Descent) -> Estimate:
    """The error bars are the smooth prior's, widened by how far the result lies from its field.

    A prior with edges has fitted their places, and would be sure of those.
    """
    plain = smooth.estimate()
    moved = smooth.mesh.interpolation(sharp.mesh.vertices)
    after, before = (
        (moved @ part.reshape(len(part), -1)).reshape(-1, *part.shape[1:])
        for part in (plain.covariances, plain.variation)
    )
    coordinates = sharp.step.iterate.coordinates
    gap = coordinates - moved @ plain.coordinates
    return Estimate(
        sharp.mesh, plain.map, coordinates, after, before, gap[:, :, None] * gap[:, None]
    )
