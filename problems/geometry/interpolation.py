"""Values between scattered samples, by moving least squares."""

from typing import Any

import numpy as np

from ..tensors import Array
from .box import product_grid
from .simplices import kd_tree

TARGETS_PER_CHUNK = 10_000
SPLINE_NEIGHBOURS = 20
SHAPE = 1.0


def powers_up_to(degree: int, dim: int) -> Array:
    """``(monomials, dim)``, the constant first."""
    powers = product_grid([np.arange(degree + 1)] * dim)
    return powers[powers.sum(axis=1) <= degree]


def monomials(local: Array, powers: Array) -> Array:
    """``(..., monomials)`` from ``(..., dim)``."""
    table = np.stack([local**power for power in range(powers.max() + 1)], axis=-1)
    return np.prod([table[..., axis, exponents] for axis, exponents in enumerate(powers.T)], axis=0)


def interpolate(points: Array, values: Array, targets: Array) -> Array:
    """``(targets, ...)`` from ``(points, ...)``, by quadratics through the nearest samples.

    Rows with a gap are left out. Far from any sample the fit falls back to a local mean.
    """
    flat = values.reshape(len(points), -1)
    known = np.isfinite(flat).all(axis=1)
    points = points[known]
    flat = flat[known]
    result = np.zeros((len(targets), flat.shape[1]))
    if flat.any():
        powers = powers_up_to(2, points.shape[1])
        tree = kd_tree(points)
        count = min(2 * len(powers) + 2, len(points))
        for start in range(0, len(targets), TARGETS_PER_CHUNK):
            at = targets[start : start + TARGETS_PER_CHUNK]
            found: Any = tree.query(at, k=range(1, count + 1))
            distances, nearest = found
            reach = np.maximum(distances[:, -1:], 1e-300)
            local = (points[nearest] - at[:, None]) / reach[..., None]
            design = monomials(local, powers)
            weighted = (design * np.exp(-4 * (distances / reach) ** 2)[..., None]).swapaxes(1, 2)
            ridge = 1e-10 + (distances[:, :1] / reach) ** 16
            normal = weighted @ design + ridge[..., None] * np.diag(powers.any(axis=1))
            fits = np.linalg.solve(normal, weighted @ flat[nearest])
            result[start : start + len(at)] = fits[:, 0]
    return result.reshape(len(targets), *values.shape[1:])


def spline(points: Array, values: Array, targets: Array) -> Array:
    """Like `interpolate` for ``(points,)``, but through the samples: sharper on exact values."""
    known = np.flatnonzero(np.isfinite(values))
    known = known[np.unique(points[known], axis=0, return_index=True)[1]]
    if len(known) < SPLINE_NEIGHBOURS:
        return interpolate(points, values, targets)
    found: Any = kd_tree(points[known]).query(targets, k=SPLINE_NEIGHBOURS)
    result = np.empty(len(targets))
    for start in range(0, len(targets), TARGETS_PER_CHUNK):
        chunk = slice(start, start + TARGETS_PER_CHUNK)
        distances = found[0][chunk]
        nearest = known[found[1][chunk]]
        local = (points[nearest] - targets[chunk, None]) / distances[:, -1:, None]
        squares = (local**2).sum(axis=2)
        apart = squares[:, :, None] + squares[:, None] - 2 * local @ local.swapaxes(1, 2)
        # A wide Gaussian, which tends to polynomial interpolation and needs no side conditions.
        kernel = np.exp(-SHAPE * apart) + 1e-8 * np.eye(SPLINE_NEIGHBOURS)
        weights = np.linalg.solve(kernel, values[nearest][..., None])[..., 0]
        result[chunk] = (weights * np.exp(-SHAPE * squares)).sum(axis=1)
    return result


def covered(points: Array, values: Array, targets: Array) -> Array:
    """``(targets,)``: whether the nearest sample has all its values."""
    if not len(points):
        return np.zeros(len(targets), bool)
    known = np.isfinite(values.reshape(len(points), -1)).all(axis=1)
    return np.ones(len(targets), bool) if known.all() else known[kd_tree(points).query(targets)[1]]


def near(points: Array, targets: Array) -> Array:
    """``(targets,)``: False inside gaps that are wide compared with the samples' spacing."""
    tree = kd_tree(points)
    found: Any = tree.query(points[:: max(len(points) // 500, 1)], k=[min(13, len(points))])
    return tree.query(targets)[0] <= np.quantile(found[0], 0.9)
