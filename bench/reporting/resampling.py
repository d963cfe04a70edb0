"""Geometric means over cases, with intervals that rest on families of problems.

The instances of a family resemble one another, so resampling single cases would claim too much.
"""

from collections.abc import Sequence

import numpy as np

from ...problems.tensors import Array

RESAMPLES = 2000
LEAST_FAMILIES = 3
"""Fewer say nothing of the spread between families, and give no interval."""


def geometric_mean(values: Array | Sequence[float]) -> float:
    return float(np.exp(np.log(np.maximum(values, 1e-300)).mean()))


def family_interval(
    ratios: Array | Sequence[float], families: Sequence[str]
) -> tuple[float, float] | None:
    """The central 95% of the geometric means that resampled families give, each with its cases."""
    names, family = np.unique(families, return_inverse=True)
    if len(names) < LEAST_FAMILIES:
        return None
    sums = np.bincount(family, np.log(np.maximum(ratios, 1e-300)))
    counts = np.bincount(family)
    drawn = np.random.default_rng(0).integers(len(names), size=(RESAMPLES, len(names)))
    means = sums[drawn].sum(axis=1) / counts[drawn].sum(axis=1)
    low, high = np.exp(np.quantile(means, [0.025, 0.975])).tolist()
    centre = geometric_mean(ratios)
    return min(low, centre), max(high, centre)
