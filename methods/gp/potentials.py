"""The potentials' posteriors from the measurements alone, under priors that are kept wide."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ...problems.survey.point_table import PointTable
from ...problems.tensors import Array
from ..parts.smoothing.noise import local_noise
from ..parts.smoothing.presmoothing import POTENTIAL_DEGREES, measurements
from ..parts.spectral.chebyshev import ChebyshevBasis
from ..parts.spectral.regression import Smoother, SmoothField

WIDENING = 30.0
"""The factor on the prior variance, where the equations say how rough the potentials are."""
FROM_TENSOR = 100.0
"""A doubted potential is no smoother than the tensor's prior, times this, would make it.

Simple boundary values, given exactly, would otherwise pass for a sign that the potential is as
simple inside, and the equations would count its missing detail as measured to be zero.
"""


@dataclass(frozen=True)
class GaussianPotential:
    """Its coefficients are ``mean``, plus ``root`` times standard normals on ``active``."""

    mean: Array
    active: Array
    root: Array


class GaussianPotentials:
    def __init__(self, data: PointTable) -> None:
        self._smoother = Smoother(data.domain, POTENTIAL_DEGREES)
        self._groups = [measurements(data, k) for k in range(data.excitations)]
        self._fits = [_without_factor(self._smoother.fit(groups)) for groups in self._groups]
        self.basis = max((fit.basis for fit in self._fits), key=lambda basis: basis.degree)
        self.means = [self.basis.embed(fit.basis, fit.posterior.mean) for fit in self._fits]

    @property
    def excess_misfit(self) -> float:
        """The fits' misfit over the noise. Kinks, which no polynomial follows, take it above 1."""
        ratios = [
            np.sqrt(fit.posterior.noise[0]) / max(local_noise(main.points, main.values), 1e-4)
            for fit, (main, *_) in zip(self._fits, self._groups)
        ]
        return float(np.median(ratios))

    def loosened(
        self, tests: ChebyshevBasis, tensor_variances: Array, dtype: Any
    ) -> list[GaussianPotential]:
        """Wider where ``tests`` reach, or the prior would say again what the equations say.

        ``tensor_variances``: the tensor's prior in the basis ``tests``, or zeros.
        """
        embedded = [self.basis.embed(fit.basis, fit.posterior.variances) for fit in self._fits]
        cube = np.zeros((max(tests.degree, self.basis.degree) + 1,) * tests.domain.dim)
        cube[tuple(tests.degrees.T)] = tensor_variances
        radius = np.linalg.norm(self.basis.degrees, axis=1)
        least = FROM_TENSOR * cube[tuple(self.basis.degrees.T)] / (1 + radius) ** 2
        tested = np.linalg.norm(self.basis.degrees, tests.norm, axis=1) <= tests.degree
        potentials = []
        for groups, fit, variances in zip(self._groups, self._fits, embedded):
            widened = np.maximum(variances * np.where(tested, WIDENING, 1.0), least)
            found = self._smoother.posterior(groups, self.basis, widened, fit)
            potentials.append(GaussianPotential(found.mean, found.active, found.root.astype(dtype)))
        return potentials


def _without_factor(fit: SmoothField) -> SmoothField:
    """It is not used again, and takes tens of megabytes in 3D."""
    return replace(fit, posterior=replace(fit.posterior, cholesky=np.empty((0, 0))))
