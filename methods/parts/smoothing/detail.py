"""How much detail the readings hold, as a polynomial fit to one potential shows it."""

from dataclasses import dataclass

import numpy as np

from ..spectral.regression import Samples, SmoothField
from .noise import local_noise

FAINT = 3e-4
"""A term that adds less than this to the gradient, in natural units, counts as no detail."""
ROUGH = {"gradient": 0.025, "potential": 3e-4}
"""Polynomials that miss the readings by this much beyond the noise have met a jump or a kink. The
units are those in which the gradient and the longest side are one."""
NOISE_MARGIN = 1.5
"""The local estimate of the noise's variance may fall short by this factor."""


@dataclass(frozen=True)
class Detail:
    terms: int
    """The number of Chebyshev terms that are not faint. Under the noise, the fitted decay tells."""
    roughness: float
    """How far the fit stays from the readings, over `ROUGH`. Above one, they have jumps."""

    @classmethod
    def of(cls, fit: SmoothField, readings: Samples) -> "Detail":
        """``readings``: the main group of those that were fitted, in natural units."""
        posterior = fit.posterior
        wavenumbers = np.linalg.norm(2 * fit.basis.degrees / fit.basis.domain.sides, axis=1)
        squares = posterior.mean**2 + posterior.variances * (1 - posterior.effective_dof)
        terms = np.count_nonzero(np.sqrt(squares) * wavenumbers > FAINT)
        noise = local_noise(readings.points, readings.values)
        beyond = max(posterior.noise[0] - NOISE_MARGIN * noise**2, 0)
        unit = ROUGH["gradient" if readings.values.ndim == 2 else "potential"]
        return cls(int(terms), float(np.sqrt(beyond) / unit))
