"""Tensor fields defined by values on a grid: random ones, and measured ones."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..geometry.box import Box
from ..matern import MaternLaw
from ..tensors import Array, entry_pairs, map_eigenvalues, unpack


@dataclass(frozen=True)
class LogGridField:
    """``exp`` of a spline through symmetric matrices on a grid, so positive definite throughout."""

    domain: Box
    logarithms: Callable[[], Array]
    """Gives ``(*grid, entries)``, the outer nodes on the boundary. Called on first use."""
    order: int = 3
    law: MaternLaw | None = None
    """That from which the logarithms were drawn, if they are Gaussian."""

    @cached_property
    def _splines(self) -> list[Array]:
        from scipy.ndimage import spline_filter

        entries = list(np.moveaxis(self.logarithms(), -1, 0))
        if self.order < 2:
            return entries
        return [spline_filter(entry, self.order, mode="mirror") for entry in entries]

    def __call__(self, points: Array) -> Array:
        from scipy.ndimage import map_coordinates

        steps = np.array(self._splines[0].shape) - 1
        at = ((points - self.domain.lower) / self.domain.sides * steps).T
        entries = [
            map_coordinates(spline, at, order=self.order, mode="mirror", prefilter=False)
            for spline in self._splines
        ]
        return map_eigenvalues(unpack(np.stack(entries, axis=1)), np.exp)


def seed_of(instance: int) -> int:
    """Negative instances are a stream of their own, for training, which no suite uses."""
    return instance % 2**64


def generator_for(family: int, instance: int) -> np.random.Generator:
    """The random numbers of one instance. Each family has a number of its own, which must stay."""
    return np.random.default_rng([family, seed_of(instance)])


def along(direction: Array, ratio: float | Array) -> Array:
    """Conductivity ``ratio`` along the unit vectors ``(points, dim)``, and 1 across them."""
    outer = direction[:, :, None] * direction[:, None, :]
    return np.eye(direction.shape[1]) + np.reshape(ratio - 1, (-1, 1, 1)) * outer


def in_plane(angle: Array) -> Array:
    return np.stack([np.cos(angle), np.sin(angle)], axis=1)


def random_waves(
    rng: np.random.Generator, lengths: Array, smoothness: float
) -> Callable[[Array], Array]:
    """A Matern field of unit variance, as a sum of waves in random directions: it has no grid."""
    count = 300
    radii = np.sqrt(2 * smoothness / rng.chisquare(2 * smoothness, (count, 1)))
    waves = rng.standard_normal((count, len(lengths))) * radii / lengths
    phases = rng.uniform(0, 2 * np.pi, count)

    def field(points: Array) -> Array:
        chunks = np.array_split(points, len(points) // 2000 + 1)
        sums = [
            np.cos((chunk @ waves.T + phases).astype("f4")).sum(axis=1, dtype=float)
            for chunk in chunks
        ]
        return np.concatenate(sums) * (2 / count) ** 0.5

    return field


def matern_field(dim: int, law: MaternLaw, seed: Sequence[int]) -> LogGridField:
    """One draw from the law, made by filtering white noise."""

    def logarithms() -> Array:
        cells = 128 if dim == 2 else 32
        gain = law.gain(dim, cells)
        rng = np.random.default_rng(seed)
        entries = []
        for row, column in entry_pairs(dim):
            field = np.fft.ifftn(gain * np.fft.fftn(rng.standard_normal(gain.shape))).real
            entries.append(field[(slice(cells + 1),) * dim] * (1.0 if row == column else 0.5**0.5))
        return np.stack(entries, axis=-1)

    return LogGridField(Box.unit(dim), logarithms, law=law)
