"""One component of the magnetic field of a current in voxels, as a convolution by FFT.

Along the direction ``e`` it is ``mu_0 sum_a J_a * (g x e)_a``, with ``g = r / 4 pi |r|^3``.
The kernel is the mean of ``g`` over both voxels, and zeros pad the grid so that nothing wraps.
"""

import numpy as np
from scipy import fft

from .....problems.geometry.box import product_grid
from .....problems.geometry.grid import Grid
from .....problems.survey.receivers import MU_0
from .....problems.tensors import Array
from ..ranks import RANKS

NEAR = 3
NEAR_POINTS = 6
"""Up to so many voxels apart, the mean is taken with so many points a voxel and an axis."""


def _kernel(offsets: Array, thickness: float, crossed: Array) -> Array:
    """``(components, ...)`` from ``(..., dim)``. In a sheet it is the mean over the thickness."""
    distances = np.sqrt(np.einsum("...a,...a->...", offsets, offsets)).clip(1e-30)
    if offsets.shape[-1] == 3:
        sizes = 1 / (4 * np.pi * distances**3)
    else:
        sizes = thickness / (
            2 * np.pi * distances**2 * (np.hypot(distances, thickness) + distances)
        )
    return np.moveaxis(offsets @ crossed, -1, 0) * sizes


class BiotSavart:
    def __init__(
        self, grid: Grid, thickness: float = 1.0, direction: tuple[float, ...] = (0, 0, 1)
    ) -> None:
        self.components = 3 if any(direction[:2]) else 2
        """How many of the current's count. Along z, the third makes no field."""
        crossed = np.cross(np.eye(3), direction)[: grid.dim, : self.components]
        self._shape = grid.shape
        self._padded = [fft.next_fast_len(2 * n, True) for n in grid.shape]
        steps = [np.fft.fftfreq(n, 1 / n).round() for n in self._padded]
        edges = grid.edges.T
        rest = product_grid([np.zeros(1), *steps[1:]]) @ edges
        kernel = np.zeros((self.components, *self._padded), "f4")
        for layer in RANKS.share(len(steps[0])):
            offsets = rest + steps[0][layer] * edges[0]
            layer_kernel = grid.cell_volume * _kernel(offsets, thickness, crossed)
            kernel[:, layer] = layer_kernel.reshape(-1, *self._padded[1:])
        kernel = RANKS.sum(kernel)
        nodes, weights = np.polynomial.legendre.leggauss(NEAR_POINTS)
        # The offset between two points of two voxels has a triangular law.
        nodes = np.append(nodes - 1, nodes + 1) / 2
        weights = np.tile(weights / 2, 2)
        weights = product_grid([weights * (1 - abs(nodes))] * grid.dim).prod(axis=1)
        near = product_grid(
            [np.arange(-min(NEAR, n - 1), min(NEAR, n - 1) + 1) for n in grid.shape]
        )
        offsets = (near[:, None] + product_grid([nodes] * grid.dim)) @ edges
        kernel[:, *near.T] = grid.cell_volume * _kernel(offsets, thickness, crossed) @ weights
        self._gains = [1j * (MU_0 * np.asarray(fft.rfftn(part)).imag) for part in kernel]

    def _spectrum(self, values: Array) -> Array:
        """Axis by axis, which spares the transforms of rows that are all padding."""
        spectrum = fft.rfft(values, self._padded[-1])
        for axis in reversed(range(len(self._shape) - 1)):
            spectrum = fft.fft(spectrum, self._padded[axis], axis, overwrite_x=True)
        return np.asarray(spectrum)

    def _image(self, spectrum: Array) -> Array:
        for axis, count in enumerate(self._shape[:-1]):
            whole = np.asarray(fft.ifft(spectrum, axis=axis, overwrite_x=True))
            spectrum = whole[*[slice(None)] * axis, :count]
        return np.asarray(fft.irfft(spectrum, self._padded[-1]))[..., : self._shape[-1]]

    def field(self, current: Array) -> Array:
        """``(*voxels)`` from ``(dim, *voxels)``."""
        total = self._spectrum(current[0])
        total *= self._gains[0]
        for component, gain in zip(current[1:], self._gains[1:]):
            spectrum = self._spectrum(component)
            total += np.multiply(spectrum, gain, out=spectrum)
        return self._image(total)

    def pull_back(self, weights: Array) -> Array:
        """The transpose of `field`, for the current's `components`. The kernel is odd."""
        spectrum = self._spectrum(-weights)
        return np.stack([self._image(gain * spectrum) for gain in self._gains])
