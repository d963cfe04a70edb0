"""What a method that solves forward can say beyond its tensor. The checks of a result read it."""

from collections.abc import Callable
from dataclasses import dataclass, field

from ....problems.tensors import Array
from ...interface import UNCONVERGED, Reconstruction
from .estimate import Estimate
from .goodness_of_fit import GoodnessOfFit
from .noise import Noise


@dataclass(frozen=True)
class Fit:
    """All that a result is made from. The arrays have one value for each datum."""

    estimate: Estimate
    predicted: Array
    used: Noise
    """That under which the last step was taken."""
    variances: Array
    """Those of the noise, as learnt from that step."""
    leverages: Array
    converged: bool
    nuisance: Array
    robin_deviations: Array
    """The posterior deviations of the Robin terms' parameters."""
    details: dict[str, float | str] = field(default_factory=dict)


@dataclass(frozen=True)
class Prediction:
    """Each array has one value for each reading."""

    predicted: Array
    deviations: Array
    """Those of the noise."""
    scores: Array
    """How far each reading lies from what the others predict, in standard deviations."""
    leverages: Array
    """The share of each reading that the fit has used up."""


@dataclass(frozen=True, kw_only=True)
class FittedReconstruction(Reconstruction):
    prediction: Prediction
    estimate: Estimate
    goodness: GoodnessOfFit
    baseline_goodness: GoodnessOfFit | None = None
    ratio: Callable[[Array], Array] | None = None
    """Maps points to the conductivity there over that of the baseline, if there is one."""

    @classmethod
    def of(
        cls,
        estimate: Estimate,
        prediction: Prediction,
        goodness: GoodnessOfFit,
        converged: bool,
        details: dict[str, float | str],
    ) -> "FittedReconstruction":
        return cls(
            estimate.tensor,
            "converged" if converged else f"took its steps {UNCONVERGED}",
            estimate.std,
            details | goodness.details,
            converged=converged,
            prediction=prediction,
            estimate=estimate,
            goodness=goodness,
        )
