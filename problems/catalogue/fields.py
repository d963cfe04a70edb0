"""Tensor fields defined by values on a grid: random ones, and measured ones."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..geometry.box import Box
from ..tensors import Array, entry_pairs, map_eigenvalues, unpack


@dataclass(frozen=True)
class LogGridField:
    """``exp`` of a spline through symmetric matrices on a grid, so positive definite throughout."""

    domain: Box
    logarithms: Callable[[], Array]
    """Gives ``(*grid, entries)``, the outer nodes on the boundary. Called on first use."""
    order: int = 3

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


def matern_logarithms(
    dim: int, instance: int, smoothness: float, length: float, amplitude: float
) -> Array:
    """``(*grid, entries)``: a symmetric Gaussian matrix field on the unit box.

    Entries are independent Matern fields, made by filtering white noise on a torus of side 3.
    Off the diagonal the variance is halved, which makes the law the same in every direction.
    """
    cells = 128 if dim == 2 else 32
    size = 3 * cells
    frequencies = np.meshgrid(*[2 * np.pi * np.fft.fftfreq(size, 1 / cells)] * dim, sparse=True)
    squared = sum(frequency**2 for frequency in frequencies)
    spectrum = (1 + squared * length**2 / (2 * smoothness)) ** -(smoothness + dim / 2)
    gain = amplitude * np.sqrt(spectrum / np.mean(spectrum))
    rng = np.random.default_rng([instance, dim])
    entries = []
    for row, column in entry_pairs(dim):
        field = np.fft.ifftn(gain * np.fft.fftn(rng.standard_normal((size,) * dim))).real
        entries.append(field[(slice(cells + 1),) * dim] * (1.0 if row == column else 0.5**0.5))
    return np.stack(entries, axis=-1)
