"""Geometric means over cases, with intervals that rest on families of problems.

The instances of a family resemble one another, so resampling single cases would claim too much.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np

from ...problems.tensors import Array

LEAST_FAMILIES = 3
"""Fewer say next to nothing of the spread between families, and give no interval."""
LARGEST_T = 1e5
"""Beyond so many standard errors, rounding would spoil `_tail`."""


def geometric_mean(values: Array | Sequence[float]) -> float:
    return float(np.exp(np.log(np.maximum(values, 1e-300)).mean()))


def _tail(t: float, sizes: tuple[int, ...]) -> float:
    """The chance that the mean lies more than t of the jackknife's standard errors from the truth.

    The groups' means count as normal draws x with one variance. For equal sizes this is Student's
    law. A large group sets the mean, which hides its own deviation, and the tail is then heavier.
    The event is x'Qx > 0, where Q has one positive eigenvalue, and Craig's integral applies.
    """
    from scipy.integrate import quad

    shares = np.array(sizes) / sum(sizes)
    left_out = (shares - np.diag(shares)) / (1 - shares)[:, None]
    scatter = left_out - left_out.mean(axis=0)
    variance = (1 - 1 / len(sizes)) * scatter.T @ scatter
    *negative, positive = np.linalg.eigvalsh(np.outer(shares, shares) - t**2 * variance)
    ratios = np.abs(negative) / positive

    def integrand(angle: float) -> float:
        return np.exp(-np.log1p(ratios / np.sin(angle) ** 2).sum() / 2)

    return 2 / np.pi * quad(integrand, 0, np.pi / 2)[0]


@cache
def _critical(sizes: tuple[int, ...]) -> float:
    from scipy.optimize import root_scalar

    return root_scalar(lambda t: _tail(t, sizes) - 0.05, bracket=(1, LARGEST_T)).root


@dataclass(frozen=True)
class Jackknife:
    """The mean logarithm of some ratios, and its standard error from leaving out whole groups.

    A bootstrap's percentiles are too narrow for so few groups.
    """

    mean: float
    error: float
    sizes: tuple[int, ...]
    """The number of ratios in each group."""

    @classmethod
    def of(cls, ratios: Array | Sequence[float], groups: Sequence[object]) -> "Jackknife | None":
        """None if the groups are too few."""
        names, group = np.unique([str(name) for name in groups], return_inverse=True)
        if len(names) < LEAST_FAMILIES:
            return None
        logarithms = np.log(np.maximum(ratios, 1e-300))
        sums = logarithms.sum() - np.bincount(group, logarithms)
        left_out = sums / (len(group) - np.bincount(group))
        error = np.sqrt((len(names) - 1) * left_out.var())
        return cls(
            float(logarithms.mean()), float(error), tuple(sorted(np.bincount(group).tolist()))
        )

    @property
    def groups(self) -> int:
        return len(self.sizes)

    @property
    def interval(self) -> tuple[float, float]:
        """The 95% interval of the geometric mean."""
        half_width = _critical(self.sizes) * self.error
        return float(np.exp(self.mean - half_width)), float(np.exp(self.mean + half_width))

    @property
    def p_value(self) -> float:
        """Two-sided, against a ratio of 1. It is below 0.05 just when `interval` leaves out 1."""
        return _tail(min(abs(self.mean) / max(self.error, 1e-300), LARGEST_T), self.sizes)


def family_interval(
    ratios: Array | Sequence[float], families: Sequence[str]
) -> tuple[float, float] | None:
    """A 95% interval for the geometric mean, by the jackknife that leaves out whole families."""
    jackknife = Jackknife.of(ratios, families)
    return jackknife.interval if jackknife else None
