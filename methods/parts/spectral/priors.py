"""Priors on Chebyshev coefficients, as features whose weights the marginal likelihood chooses.

The coefficient with degrees ``j`` has ``log variance = -5 log(1 + |j|) + sum_i theta_i f_i(j)``,
and each ``theta_i`` is standard normal. The factor in front of a feature ``f_i`` is therefore how
far its weight may stray: a larger one fits more kinds of field, and overfits few data sooner. The
factors were set by trial on the paper's examples and on ``random-2d``.

Together the features span analytic fields (geometric decay or faster), rough ones (algebraic
decay), and fields that vary along some axes only or are sums of functions of fewer variables.
"""

import numpy as np

from ....problems.tensors import Array
from .evidence import CoefficientPrior

CONSTANT_LOG_VARIANCE = 3.0
"""The mean of a field of order one is all but free."""
DEFAULT_DECAY = 5
"""Before any data, the variance falls as ``(1 + |j|)^-5``."""
LOW_SHELLS = 8
"""Up to this ``|j|``, each whole degree has a variance of its own."""

LEVEL = 4.0
ALGEBRAIC_DECAY = 4.0
GEOMETRIC_DECAY = 1.0
GAUSSIAN_DECAY = 0.1
TOTAL_DEGREE_DECAY = 0.5
SHELL = 2.0
"""These are the prior deviations of the terms of the log variance. Wider ones let the evidence
shape the spectrum more freely, and so fit the noise more readily."""
TWO_AXES = 6.0
THREE_AXES = 4.0
"""These can switch off the products that vary along several axes at once."""
AXIS_DECAY = 1.0
AXIS_LEVEL = 3.0
"""These can smooth a field along one axis, or make it constant there."""


def common_features(degrees: Array) -> list[Array]:
    radius = np.linalg.norm(degrees, axis=1)
    shells = [SHELL * (np.ceil(radius) == shell) for shell in range(1, LOW_SHELLS + 1)]
    faster = [GAUSSIAN_DECAY * radius**2, TOTAL_DEGREE_DECAY * degrees.sum(axis=1)]
    return [*decay_features(degrees), *faster, *shells]


def decay_features(degrees: Array) -> list[Array]:
    radius = np.linalg.norm(degrees, axis=1)
    varying = (degrees > 0).sum(axis=1)
    return [
        np.full(len(degrees), LEVEL),
        ALGEBRAIC_DECAY * np.log1p(radius),
        GEOMETRIC_DECAY * radius,
        TWO_AXES * (varying > 1),
        *([THREE_AXES * (varying > 2)] if degrees.shape[1] == 3 else []),
    ]


def axis_features(degrees: Array) -> list[Array]:
    return [*(AXIS_DECAY * degrees.T), *(AXIS_LEVEL * (degrees.T > 0))]


def make_prior(degrees: Array, features: list[Array]) -> CoefficientPrior:
    radius = np.linalg.norm(degrees, axis=1)
    offset = np.where(radius > 0, -DEFAULT_DECAY * np.log1p(radius), CONSTANT_LOG_VARIANCE)
    return CoefficientPrior(offset, np.stack(features, axis=1) * (radius > 0)[:, None])


def scalar_prior(degrees: Array) -> CoefficientPrior:
    """The prior of one field of order one. ``degrees``: ``(size, dim)``."""
    return make_prior(degrees, common_features(degrees) + axis_features(degrees))
