"""A body that goes on unchanged out of the plane, with point sources in the plane (2.5D).

A cosine transform along the third axis leaves one 2D problem for each wavenumber ``k``:
``-div(A grad v) + k^2 a33 v = source``. The potential in the plane is ``integral of v dk / pi``.
"""

from functools import cache

import numpy as np
from scipy.optimize import least_squares
from scipy.special import k0

from .....problems.tensors import Array

ACCURACY = 5e-4
"""Of the potential of a point source, and so about that of a reading."""
NEARER = 1.5
FARTHER = 3.0
"""Layers and anisotropy act as sources up to so much nearer and farther than the real ones."""
ROUNDING = 0.02
"""The largest principal value is rounded off where the two differ by less than this share."""


@cache
def _rule(doublings: int) -> tuple[Array, Array]:
    """For distances from 1 to ``2^doublings``: the fewest terms of ``1 / r = sum w K0(k r)``."""
    distances = np.geomspace(1, 2**doublings, 12 * doublings)[:, None]

    def weights(logarithms: Array) -> tuple[Array, Array]:
        terms = distances * k0(np.exp(logarithms) * distances)
        found = np.linalg.lstsq(terms, np.ones(len(terms)))[0]
        return found, terms @ found - 1

    count = 3
    while True:
        start = np.log(np.geomspace(0.2 / 2**doublings, 2, count))
        best = least_squares(lambda at: weights(at)[1], start, max_nfev=60).x
        if np.abs(weights(best)[1]).max() < ACCURACY or count > 2 * doublings:
            return np.exp(best), weights(best)[0] / 2
        count += 1


def wavenumbers(nearest: float, farthest: float) -> tuple[Array, Array]:
    """With their weights, for sources and sensors that lie between these distances apart."""
    unit = nearest / NEARER
    numbers, weights = _rule(int(np.ceil(np.log2(FARTHER * farthest / unit))))
    return numbers / unit, weights / unit


def out_of_plane(tensors: Array) -> tuple[Array, Array]:
    """``a33`` and its derivative in the tensor. Layered ground conducts along its strike as it
    does along its layers, so this is the larger principal value."""
    mean = np.trace(tensors, axis1=1, axis2=2)[:, None, None] / 2
    rest = tensors - mean * np.eye(2)
    radius = np.sqrt((rest**2).sum(axis=(1, 2), keepdims=True) / 2 + (ROUNDING * mean) ** 2)
    by_mean = 1 - ROUNDING + ROUNDING**2 * mean / radius
    return (mean * (1 - ROUNDING) + radius)[:, 0, 0], (by_mean * np.eye(2) + rest / radius) / 2
