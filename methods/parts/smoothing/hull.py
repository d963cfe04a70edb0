"""Where a field is extrapolated from the readings, and not interpolated between them."""

from functools import reduce

import numpy as np
from scipy.spatial import ConvexHull

from ....problems.tensors import Array

MOST_POINTS = 20_000
"""Of more observed points, a sample has nearly the same hull."""


def beyond_hull(observed: Array, points: Array) -> Array:
    """``(points,)``: the distance beyond the farthest face of the convex hull of ``observed``.

    It is zero within the hull, and everywhere if the observed points are too few to have one.
    """
    distances = np.zeros(len(points))
    if len(observed) <= points.shape[1] + 1:
        return distances
    if len(observed) > MOST_POINTS:
        observed = np.random.default_rng(0).choice(observed, MOST_POINTS, replace=False)
    centre = observed.mean(axis=0)
    size = np.ptp(observed, axis=0).max() or 1.0
    # Qhull's joggle, which lets it take points in one plane, presumes coordinates of order one.
    faces = ConvexHull((observed - centre) / size, qhull_options="QJ").equations
    scaled = (points - centre) / size
    return size * reduce(np.maximum, (scaled @ face[:-1] + face[-1] for face in faces), distances)
