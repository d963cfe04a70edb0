"""Geometric means over cases, with intervals that rest on families of problems.

The instances of a family resemble one another, so single cases as draws would claim too much.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ...problems.tensors import Array

LEAST_FAMILIES = 3
"""Fewer say next to nothing of the spread between families, and give no interval."""


def geometric_mean(values: Array | Sequence[float]) -> float:
    return float(np.exp(np.log(np.maximum(values, 1e-300)).mean()))


@dataclass(frozen=True)
class MeanRatio:
    """The mean logarithm of some ratios, and its standard error from the scatter of their groups.

    The groups' means count as draws with one variance, to which each group adds one degree of
    freedom of Student's law. With the shares w of the cases, the mean has that variance times the
    sum of w^2. A jackknife or a bootstrap would judge a large group by its own residual, which is
    small because that group sets the mean.
    """

    mean: float
    error: float
    groups: int

    @classmethod
    def of(cls, ratios: Array | Sequence[float], groups: Sequence[object]) -> "MeanRatio | None":
        """None if the groups are too few."""
        names, group = np.unique([str(name) for name in groups], return_inverse=True)
        if len(names) < LEAST_FAMILIES:
            return None
        logarithms = np.log(np.maximum(ratios, 1e-300))
        sizes = np.bincount(group)
        means = np.bincount(group, logarithms) / sizes
        error = means.std(ddof=1) * np.linalg.norm(sizes / len(group))
        return cls(float(logarithms.mean()), float(error), len(names))

    @property
    def interval(self) -> tuple[float, float]:
        """The 95% interval of the geometric mean."""
        from scipy.special import stdtrit

        half_width = stdtrit(self.groups - 1, 0.975) * self.error
        return float(np.exp(self.mean - half_width)), float(np.exp(self.mean + half_width))

    @property
    def p_value(self) -> float:
        """Two-sided, against a ratio of 1. It is below 0.05 just when `interval` leaves out 1."""
        from scipy.special import stdtr

        return float(2 * stdtr(self.groups - 1, -abs(self.mean) / max(self.error, 1e-300)))


def family_interval(
    ratios: Array | Sequence[float], families: Sequence[str]
) -> tuple[float, float] | None:
    """A 95% interval for the geometric mean, in which each family is one draw."""
    estimate = MeanRatio.of(ratios, families)
    return estimate.interval if estimate else None
