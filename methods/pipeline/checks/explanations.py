"""How rival fits of the same readings are compared."""

from dataclasses import dataclass

import numpy as np

from ....problems.survey.readings import Readings
from ....problems.tensors import Array
from ...parts.inversion.goodness_of_fit import goodness_of_fit

CLOSER = 0.85
"""One fit is clearly closer than another if it has less than this share of its misfit."""
PLAINER = 0.85
"""One fit is plainer than another if it has less than this share of its effective unknowns."""
SIGNIFICANT = 25.0
"""In twice the log likelihood: what a cause must gain, which chance gives once in a million."""


@dataclass(frozen=True)
class Explanation:
    """What a fit leaves of the readings. Each array is ``(readings,)``."""

    residuals: Array
    leverages: Array
    deviations: Array
    """Those of the noise, as the fit has learnt it."""
    cause: str = ""

    def misfit(self, deviations: Array) -> float:
        """The root mean square residual, over these deviations."""
        scores = self.residuals / deviations
        return float(np.sqrt(scores @ scores / max(len(scores) - self.leverages.sum(), 1)))

    def is_plainer(self, other: "Explanation") -> bool:
        """By the effective number of unknowns."""
        return bool(self.leverages.sum() < PLAINER * other.leverages.sum())


@dataclass(frozen=True)
class Standard:
    """What the model with a cause is held to. Each array is ``(readings,)``."""

    readings: Readings
    deviations: Array
    """The noise that the result leaves, with the error of the trials' mesh."""
    noise: Array
    """The deviations that are known without any fit, or NaN."""
    model_error: Array
    """The variance by which so rough a fit may miss."""

    @property
    def chance(self) -> float:
        """The largest ratio of two misfits that is not significant."""
        return float(np.exp(SIGNIFICANT / 2 / len(self.readings)))

    def is_met(self, left: Explanation) -> bool:
        """It must pass the test of fit too, since the result itself may miss by far."""
        arrays = (left.residuals, left.leverages, left.deviations, self.model_error)
        is_as_close = left.misfit(self.deviations) < self.chance
        return is_as_close and goodness_of_fit(self.readings, *arrays, noise=self.noise).fits

    def is_closer(self, one: Explanation, other: Explanation) -> bool:
        """By more than chance would give."""
        return self.chance * one.misfit(self.deviations) < other.misfit(self.deviations)

    def is_clearly_closer(self, one: Explanation, other: Explanation) -> bool:
        is_clear = one.misfit(self.deviations) < CLOSER * other.misfit(self.deviations)
        return is_clear and self.is_closer(one, other)
