"""The potential of point sources in an unbounded body with a uniform tensor."""

import numpy as np

from .....problems.tensors import Array, pack

NEAR_FIELD = 0.15
"""Within about this distance of a source, residuals are scaled down as the fields grow."""


def singular_potential(sources: Array, tensor: Array, points: Array) -> dict[str, Array]:
    """The potential ``S``, its derivatives, its flux and source, and a window that damps them.

    Each row of ``sources`` has a place, a rate, the radius over which the source is softened, and
    its share of the well or electrode to which it belongs. The tensor's determinant is one.
    """
    count, dim = points.shape
    inverse = np.linalg.inv(tensor)
    value = np.zeros(count)
    derivatives = np.zeros((count, dim))
    hessian = np.zeros((count, dim, dim))
    nearness = np.ones(count)
    for place, (rate, core, share) in zip(sources[:, :dim], sources[:, dim:]):
        along = (points - place) @ inverse
        square = ((points - place) * along).sum(axis=1) + core**2
        power = rate / (2 ** (dim - 1) * np.pi) * square ** (-dim / 2)
        value += -rate / (4 * np.pi) * np.log(square) if dim == 2 else power * square
        derivatives -= power[:, None] * along
        bend = dim * along[:, :, None] * along[:, None] / square[:, None, None]
        hessian += power[:, None, None] * (bend - inverse)
        nearness += share * NEAR_FIELD**2 / square
    return {
        "singular_potential": value[:, None],
        "singular_gradient": derivatives,
        "singular_curvature": pack(hessian),
        "singular_flux": derivatives @ tensor,
        "singular_source": -np.tensordot(hessian, tensor)[:, None],
        "window": nearness[:, None] ** (-(dim - 1) / 2),
    }
