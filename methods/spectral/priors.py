"""How fast Chebyshev coefficients may decay, as features for the evidence to weigh.

Each feature is scaled by how far its weight may stray. Together they span analytic fields
(geometric decay or faster), rough ones (algebraic decay), and fields that vary along some axes
only or are sums of functions of fewer variables.
"""

import numpy as np

from ...problems.tensors import Array
from .evidence import Prior

CONSTANT_LOG_VARIANCE = 3.0
LOW_SHELLS = 8


def common_features(degrees: Array) -> list[Array]:
    radius = np.linalg.norm(degrees, axis=1)
    shells = [2.0 * (np.ceil(radius) == shell) for shell in range(1, LOW_SHELLS + 1)]
    return [*decay_features(degrees), 0.1 * radius**2, 0.5 * degrees.sum(axis=1), *shells]


def decay_features(degrees: Array) -> list[Array]:
    radius, varying = np.linalg.norm(degrees, axis=1), (degrees > 0).sum(axis=1)
    return [
        np.full(len(degrees), 4.0),
        4 * np.log1p(radius),
        1.0 * radius,
        6.0 * (varying > 1),
        *([4.0 * (varying > 2)] if degrees.shape[1] == 3 else []),
    ]


def axis_features(degrees: Array) -> list[Array]:
    return [*(1.0 * degrees.T), *(3.0 * (degrees.T > 0))]


def make_prior(degrees: Array, features: list[Array]) -> Prior:
    radius = np.linalg.norm(degrees, axis=1)
    offset = np.where(radius > 0, -5 * np.log1p(radius), CONSTANT_LOG_VARIANCE)
    return Prior(offset, np.stack(features, axis=1) * (radius > 0)[:, None])


def scalar_prior(degrees: Array) -> Prior:
    """For one field of order one. ``degrees``: ``(size, dim)``."""
    return make_prior(degrees, common_features(degrees) + axis_features(degrees))
