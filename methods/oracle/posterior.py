"""The posterior mean of the tensor, in Laplace's approximation about the most probable field."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ...problems.geometry.meshing import lattice_mesh
from ...problems.matern import MaternLaw
from ...problems.support.errors import InputError
from ...problems.survey.observations import Observations
from ...problems.tensors import Array
from ..interface import UNCONVERGED, Context, Reconstruction
from ..parts.forward.mesh.forward import Forward
from ..parts.inversion.dense.laplace import DenseLaplace
from ..parts.inversion.dense.model import Model
from ..parts.inversion.gauss_newton import GaussNewtonState, until
from ..parts.inversion.inversion import Inversion
from ..parts.inversion.noise import NoiseModel
from ..parts.maps.log_tensor import LogTensor
from .options import OracleOptions
from .prior import TruePrior

CELLS = {2: 48, 3: 16}
"""Along an axis. More would lessen the mesh's error, and the dense prior grows with their
square."""
MOST_VERTICES = 11_000
"""The prior's covariance is dense, and takes a gigabyte at this size."""
LEAST_NOISE = {2: 3e-3, 3: 2e-2}
"""Below this share of the readings' spread, the mesh errs as much as the readings do."""
SMALL_DECREMENT = 0.01
"""The last step is shorter than this, in posterior variances for each direction determined."""
MESH_LIMITED = (
    "the readings are more exact than the oracle's mesh, so its error is no lower bound here"
)


@dataclass(frozen=True)
class _MeanTensor(LogTensor):
    """Reports the mean of the tensor, which exceeds the exponential of its mean logarithm."""

    def expected(self, coordinates: Array, covariances: Array, points: Array) -> Array:
        """By the cubature rule with two points on each axis, which is exact for cubics."""
        values, vectors = np.linalg.eigh(self.size * covariances)
        roots = (vectors * np.sqrt(values.clip(0))[:, None]) @ vectors.swapaxes(1, 2)
        offsets = np.concatenate([roots, -roots], axis=1).swapaxes(0, 1)
        return np.mean([self.tensors(coordinates + offset, points) for offset in offsets], axis=0)


def posterior_mean(
    data: Observations,
    law: MaternLaw,
    noise_deviation: Sequence[float],
    options: OracleOptions,
    context: Context,
) -> Reconstruction:
    """``noise_deviation``: that of each excitation's readings."""
    cells = options.cells or CELLS[data.dim]
    if (cells + 1) ** data.dim > MOST_VERTICES:
        raise InputError(f"oracle.cells = {cells} gives more than {MOST_VERTICES} vertices")
    forward = Forward(data, mesh=lattice_mesh(data.domain, cells))
    stated = np.array(noise_deviation)[forward.readings.excitation]
    least = LEAST_NOISE[data.dim] * NoiseModel(forward).spreads[: len(stated)]
    noise_model = NoiseModel(forward, np.maximum(stated, least), robust=False)

    tensor_map = _MeanTensor(data.dim, "full")
    prior = TruePrior(law, forward.mesh.vertices, cells)
    model = Model(forward, tensor_map, np.zeros(tensor_map.size))
    laplace = DenseLaplace(model, prior, noise_model, allows_for_edges=False, reach=0.0)
    noise = noise_model.rough(np.zeros(len(forward.data)))
    coefficients = np.zeros(len(forward.mesh.vertices) * tensor_map.size)
    start = laplace.at(coefficients, np.zeros(forward.nuisance.size), noise)

    def is_done(now: GaussNewtonState) -> bool:
        return now.update.decrement < SMALL_DECREMENT and not now.annealed

    inversion = Inversion(forward, tensor_map, context, noise_model, size=0.0)
    last = until(inversion.descend(laplace, start, options.steps), is_done)
    estimate = last.estimate()
    details: dict[str, float | str] = {"cells": cells, "steps": last.count}
    if (stated < least).any():
        details["warning"] = MESH_LIMITED
    reason = "converged" if is_done(last) else f"took its steps {UNCONVERGED}"
    return Reconstruction(estimate.tensor, reason, estimate.std, details, converged=is_done(last))
