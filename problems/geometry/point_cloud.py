"""The shape of a domain that is known only through boundary points and their normals."""

from typing import Any

import numpy as np
from scipy.spatial import KDTree

from ..observations import Observations
from ..tensors import Array

NEIGHBOURS = 6


def inside(data: Observations, points: Array) -> Array:
    """Which points of the bounding box lie in the domain, by a winding number of the near wall."""
    if data.is_box:
        return np.ones(len(points), bool)
    if data.experiment is not None:
        return data.experiment.setup.body.holds(points)
    count = min(NEIGHBOURS, len(data.boundary_points))
    found: Any = KDTree(data.boundary_points).query(points, k=range(1, count + 1))
    distances, nearest = found
    outward = np.einsum(
        "pna,pna->pn", data.boundary_points[nearest] - points[:, None], data.normals[nearest]
    )
    touching = 1e-9 * data.domain.sides.max()
    votes = outward / np.maximum(distances, touching) ** data.dim
    return (votes.sum(axis=1) >= 0) | (distances[:, 0] < touching)


def boundary_weights(data: Observations) -> Array:
    """``(boundary points,)``: the length or area that each point stands for."""
    points = data.boundary_points
    if data.experiment is not None:  # they were spread to stand for equal parts
        return np.full(len(points), data.experiment.surface / len(points))
    if len(points) <= NEIGHBOURS:
        return np.full(len(points), data.domain.surface / max(len(points), 1))
    found: Any = KDTree(points).query(points, k=NEIGHBOURS + 1)
    if data.dim == 2:
        weights = found[0][:, -2:].sum(axis=1) * 2 / (2 * NEIGHBOURS - 1)
    else:
        weights = np.pi * found[0][:, -1] ** 2 / NEIGHBOURS
    return weights * data.domain.surface / weights.sum() if data.is_box else weights


def volume(data: Observations) -> float:
    if data.is_box:
        return data.domain.volume
    points, weights = data.domain.quadrature(100 if data.dim == 2 else 24, 1)
    return float(weights @ inside(data, points))


def surface(data: Observations) -> float:
    return data.domain.surface if data.is_box else float(boundary_weights(data).sum())
