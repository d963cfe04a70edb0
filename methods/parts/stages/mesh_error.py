"""The mesh's own error on the readings: refined away where that is affordable, and else corrected.

Cells are halved where the potentials and the adjoints are both least smooth, with lengths measured
as the tensor feels them. The change in the predictions under the best uniform tensor is the error.
"""

import numpy as np
from scipy import sparse

from ....problems.geometry.refinement import bisect, fitted_to_patches
from ....problems.geometry.simplices import Mesh
from ....problems.tensors import Array, map_eigenvalues
from ..forward.mesh.elements import shape_derivatives
from ..forward.mesh.forward import Forward, cost_in_solves
from ..inversion.goodness_of_fit import DISCRETISATION_ERROR
from ..inversion.inversion import Inversion

ROUNDS = 4
"""Of refinement. Each lessens the error on the readings, and makes every later solve dearer."""
MARKED_ERROR = 0.85
"""The cells to refine hold this share of the error. Less would take more rounds."""
MARKED_CELLS = 0.06
"""They are at most this share of all cells, so that no round makes the mesh very large."""
MOST_STATES = 12
"""Errors are estimated on so many states at once."""
ADOPTED = 1.6
"""The fit's mesh may grow by this factor. More would slow every step, for less to correct."""
TRIED = 2.0
"""Refining ends once the mesh has grown by this factor, which bounds the cost of one solve."""
IN_A_FIELD = 0.3
"""This share of a correction counts as noise, since a field changes what it should be."""


def _roughness(forward: Forward, states: Array, root: Array) -> Array:
    """``(cells, states)``: how far the gradient strays from a continuous one, in energy."""
    mesh = forward.mesh
    corners = forward.mesh.dim + 1
    at_corners = (
        shape_derivatives(np.eye(corners)) @ (mesh.shape_gradients @ root)[:, None]
    ).swapaxes(2, 3)
    gradients = at_corners @ states[forward.space.cell_nodes[: len(mesh.cells)]][:, None]
    flat = gradients.reshape(mesh.cells.size, -1)
    places = mesh.cells.ravel()
    gather = sparse.csr_array((np.repeat(mesh.volumes, corners), (places, np.arange(len(places)))))
    gaps = flat - (gather @ flat / gather.sum(axis=1)[:, None])[places]
    return np.sqrt(mesh.volumes[:, None] * (gaps.reshape(gradients.shape) ** 2).sum(axis=(1, 2)))


def _finer(forward: Forward, tensor: Array, scales: Array) -> Mesh:
    """``forward`` must last have predicted."""
    rng = np.random.default_rng(0)
    root = map_eigenvalues(tensor, np.sqrt)
    data = forward.data  # the order of the rows must not change the mesh
    ranks = np.argsort(np.lexsort((data.reference, data.component, data.sensor, data.excitation)))
    adjoints = forward.latest.adjoints(rng.choice([-1, 1], len(scales))[ranks] / scales)[0]
    some = rng.permutation(adjoints.shape[1])[: 4 * MOST_STATES]
    errors = sum(
        (
            _roughness(forward, forward.latest.states[:, chunk], root)
            * _roughness(forward, adjoints[:, chunk], root)
        ).sum(axis=1)
        for chunk in np.array_split(some, len(some) // MOST_STATES + 1)
    )
    mesh = forward.mesh
    order = np.argsort(-np.asarray(errors))
    count = np.searchsorted(np.cumsum(np.take(errors, order)), MARKED_ERROR * np.sum(errors)) + 1
    marked = np.isin(np.arange(len(order)), order[: min(count, int(MARKED_CELLS * len(order)) + 1)])
    stretch = np.linalg.inv(root) * np.linalg.det(root) ** (1 / mesh.dim)
    for _ in range(mesh.dim):
        to_split = (
            marked if mesh is forward.mesh else marked[forward.mesh.locate(mesh.centroids)[0]]
        )
        mesh = bisect(mesh, to_split, forward.observations.survey.body.round_parts, stretch)
    survey = forward.observations.survey
    balls = dict.fromkeys(b for k in range(survey.excitations) for b, _ in survey.electrodes(k))
    return fitted_to_patches(mesh, list(balls))  # a rim's error is its polygon's too


def resolve(inversion: Inversion[Forward]) -> Array:
    """Refines and corrects the inversion's forward solver, and repeats its homogeneous fit.

    Returns the change in that fit's coordinates which the last refinement made.
    """
    first = probe = inversion.forward
    has_fields = bool(inversion.map.varies.any())
    spreads = inversion.noise_model.spreads
    scales = np.fmin(DISCRETISATION_ERROR * spreads, first.data.deviation)
    moved = 0 * inversion.homogeneous.coordinates

    def predicted(forward: Forward) -> Array:
        uniform = inversion.homogeneous
        correction = forward.correction
        forward.correction = 0 * scales
        coordinates = np.tile(uniform.coordinates, (len(forward.points), 1))
        values = forward.predict(
            inversion.map.tensors(coordinates, forward.points), uniform.nuisance
        )
        forward.correction = correction
        return values

    before = predicted(probe)
    is_one_round = cost_in_solves(first.observations) > 1 and has_fields
    for _ in range(1 if is_one_round else ROUNDS):
        uniform = inversion.homogeneous
        unrefined = before if probe is inversion.forward else None
        tensor = inversion.map.tensors(uniform.coordinates[None], first.points[:1])[0]
        finer = first.on(_finer(probe, tensor, scales))
        step = (after := predicted(finer)) - before
        is_enough = np.quantile(np.abs(step) / scales, 0.9) < 1
        growth = len(finer.mesh.vertices) / len(first.mesh.vertices)
        if not is_enough and growth < ADOPTED and not is_one_round:
            inversion.forward = finer
            unrefined = after
        forward = inversion.forward
        probe = finer
        forward.correction = after - (predicted(forward) if unrefined is None else unrefined)
        forward.model_error = (step / 2) ** 2 + has_fields * (IN_A_FIELD * forward.correction) ** 2
        inversion.noise_model = inversion.noise_model.on(forward)
        if (is_enough or is_one_round) and has_fields:
            break
        moved = inversion.refit_homogeneous(uniform).coordinates - uniform.coordinates
        if is_enough or growth > TRIED:
            break
        before = predicted(probe)
    return moved
