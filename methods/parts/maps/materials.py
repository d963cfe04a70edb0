"""A body of a few known conductivities, as the bands between the levels of one smooth field."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import ndtr, ndtri

from ....problems.tensors import Array
from .map import Map

WIDTH = 0.3
"""To have a derivative, each step between materials is blurred by a normal law this wide."""
SPACING = 6.0
"""That of the levels, in widths."""


@dataclass(frozen=True)
class Materials(Map):
    """Materials follow one another in the order of their conductivities."""

    conductivities: tuple[float, ...]

    def __post_init__(self) -> None:
        vars(self).update(known_size=float(np.median(self.conductivities)))

    @cached_property
    def _logarithms(self) -> Array:
        return np.log(np.sort(self.conductivities))

    @cached_property
    def levels(self) -> Array:
        count = len(self.conductivities) - 1
        return SPACING * WIDTH * (np.arange(count) - (count - 1) / 2)

    @property
    def interiors(self) -> Array:
        """``(materials,)``: a value of the field deep within each, from the least conductivity."""
        levels = self.levels
        beyond = SPACING * WIDTH
        return np.r_[levels[0] - beyond, (levels[1:] + levels[:-1]) / 2, levels[-1] + beyond]

    @property
    def is_size(self) -> Array:
        return np.ones(1, bool)

    def plain(self, log_size: float) -> Array:
        """Never so deep within one material that the data could not pull the field out."""
        shares = (log_size - self._logarithms[:-1]) / np.diff(self._logarithms)
        step = np.abs(shares - 0.5).argmin()
        return self.levels[[step]] + WIDTH * ndtri(np.clip(shares[step], 0.15, 0.85))

    def blurred(self, field: Array) -> Array:
        """The logarithm of the conductivity that is fitted."""
        passed = ndtr((field[..., None] - self.levels) / WIDTH)
        return self._logarithms[0] + passed @ np.diff(self._logarithms)

    def sharp(self, field: Array, slopes: Array) -> Array:
        """The mean logarithm of the true steps, where the field changes by ``slopes``."""
        logarithms = np.full_like(field, self._logarithms[0])
        for level, step in zip(self.levels.tolist(), np.diff(self._logarithms).tolist()):
            logarithms += step * ((field - level) / slopes + 0.5).clip(0, 1)
        return logarithms

    def tensors(self, coordinates: Array, points: Array) -> Array:
        return np.exp(self.blurred(coordinates))[..., None] * np.eye(points.shape[1])

    def derivatives(self, coordinates: Array, points: Array) -> Array:
        density = np.exp(-(((coordinates - self.levels) / WIDTH) ** 2) / 2) / np.sqrt(2 * np.pi)
        rates = density @ np.diff(self._logarithms) / WIDTH
        return rates[:, None, None, None] * self.tensors(coordinates, points)[:, None]

    def _chances(self, coordinates: Array, covariances: Array) -> Array:
        """``(points, materials)``, in the order in which the materials were listed."""
        spreads = np.sqrt(covariances[:, 0].clip(1e-300))
        chances = -np.diff(ndtr((coordinates - self.levels) / spreads), prepend=1, append=0)
        return chances[:, np.argsort(np.argsort(self.conductivities))]

    def expected(self, coordinates: Array, covariances: Array, points: Array) -> Array:
        means = self._chances(coordinates, covariances) @ self.conductivities
        return means[:, None, None] * np.eye(points.shape[1])

    def deviations(self, coordinates: Array, covariances: Array, points: Array) -> Array:
        chances = self._chances(coordinates, covariances)
        values = np.array(self.conductivities)
        variances = (chances * (values - (chances @ values)[:, None]) ** 2).sum(axis=1)
        return np.sqrt(variances)[:, None, None] * np.eye(points.shape[1])

    def material(self, coordinates: Array, covariances: Array, points: Array) -> Array:
        return self._chances(coordinates, covariances).argmax(axis=1)
