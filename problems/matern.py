"""The law of a Gaussian tensor field, which a family draws from and an oracle is told."""

from dataclasses import dataclass

import numpy as np

from .tensors import Array

PERIOD = 3
"""The field is periodic over this many sides of the unit box, so opposite faces are unrelated."""


@dataclass(frozen=True)
class MaternLaw:
    """The entries of ``log A`` on the unit box are independent Matern fields with zero mean.

    Those on the diagonal have the standard deviation `amplitude`. The others have half the
    variance, which makes the law the same in every direction.
    """

    smoothness: float
    length: float
    amplitude: float

    def gain(self, dim: int, cells: int) -> Array:
        """The Fourier multiplier that turns white noise into one diagonal entry.

        It acts on a periodic grid that has ``cells`` cells along each side of the unit box.
        """
        along_axis = 2 * np.pi * np.fft.fftfreq(PERIOD * cells, 1 / cells)
        squared = sum(wave**2 for wave in np.meshgrid(*[along_axis] * dim, sparse=True))
        exponent = -(self.smoothness + dim / 2)
        spectrum = (1 + squared * self.length**2 / (2 * self.smoothness)) ** exponent
        return self.amplitude * np.sqrt(spectrum / np.mean(spectrum))
