"""What a method that solves forward can say beyond its tensor. The checks of a result read it."""

from collections.abc import Callable
from dataclasses import dataclass

from ...problems.tensors import Array
from ..interface import Reconstruction

WIDE = 0.6
"""An entry whose relative deviation exceeds this is not known to within a factor of three."""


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
    unseen: Callable[[Array], Array]
    """Maps points to ``(points, dim, dim)``: True where the data say nothing of an entry."""
    samples: Array | None = None
    """For a uniform tensor: ``(draws, dim, dim)`` from its posterior."""
