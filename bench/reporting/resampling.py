"""Geometric means over cases, with intervals that rest on families of problems.

The instances of a family resemble one another, so resampling single cases would claim too much.
"""

from collections.abc import Sequence

import numpy as np

from ...problems.tensors import Array

LEAST_FAMILIES = 3
"""Fewer say next to nothing of the spread between families, and give no interval."""


def geometric_mean(values: Array | Sequence[float]) -> float:
    return float(np.exp(np.log(np.maximum(values, 1e-300)).mean()))


def family_interval(
    ratios: Array | Sequence[float], families: Sequence[str]
) -> tuple[float, float] | None:
    """A 95% interval for the geometric mean, by the jackknife that leaves out whole families.

    It takes Student's quantile. A bootstrap's percentiles are too narrow for so few families.
    """
    from scipy.special import stdtrit

    names, family = np.unique(families, return_inverse=True)
    if (count := len(names)) < LEAST_FAMILIES:
        return None
    logarithms = np.log(np.maximum(ratios, 1e-300))
    rest = (logarithms.sum() - np.bincount(family, logarithms)) / (
        len(family) - np.bincount(family)
    )
    half_width = stdtrit(count - 1, 0.975) * np.sqrt((count - 1) * rest.var())
    low, high = np.exp(logarithms.mean() + np.array([-half_width, half_width])).tolist()
    return low, high
