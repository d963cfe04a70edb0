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


def _shared(degrees: Array) -> list[Array]:
    radius = np.linalg.norm(degrees, axis=1)
    shells = [2.0 * (np.ceil(radius) == shell) for shell in range(1, LOW_SHELLS + 1)]
    return [*_shape(degrees), 0.1 * radius**2, 0.5 * degrees.sum(axis=1), *shells]


def _shape(degrees: Array) -> list[Array]:
    radius, varying = np.linalg.norm(degrees, axis=1), (degrees > 0).sum(axis=1)
    return [
        np.full(len(degrees), 4.0),
        4 * np.log1p(radius),
        1.0 * radius,
        6.0 * (varying > 1),
        *([4.0 * (varying > 2)] if degrees.shape[1] == 3 else []),
    ]


def _by_axis(degrees: Array) -> list[Array]:
    return [*(1.0 * degrees.T), *(3.0 * (degrees.T > 0))]


def _prior(degrees: Array, features: list[Array]) -> Prior:
    radius = np.linalg.norm(degrees, axis=1)
    offset = np.where(radius > 0, -5 * np.log1p(radius), CONSTANT_LOG_VARIANCE)
    return Prior(offset, np.stack(features, axis=1) * (radius > 0)[:, None])


def scalar_prior(degrees: Array) -> Prior:
    """For one field of order one. ``degrees``: ``(size, dim)``."""
    return _prior(degrees, _shared(degrees) + _by_axis(degrees))


def entries_prior(degrees: Array, entries: int) -> Prior:
    """For the entries of a tensor, one after another: a common decay, and each one's own."""
    own = _shape(degrees) + _by_axis(degrees)
    features = [np.tile(feature, entries) for feature in _shared(degrees)]
    features += [np.kron(entry, feature) for entry in np.eye(entries) for feature in own]
    return _prior(np.tile(degrees, (entries, 1)), features)
