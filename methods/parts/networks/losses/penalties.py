"""Residuals in the tensor alone: the paper's two penalties, and the prior that favours edges."""

from torch import Tensor

from ...terms import Term
from .blocks import NetworkTerm
from .outputs import frobenius, packed
from .points import interior_points
from .pointwise import Fields, residual
from .potentials import Potentials

TV_SMOOTHING = 1e-2
"""Total variation is rounded off below this slope, relative to the typical conductivity."""
EDGE_SLOPE = 0.3
"""A slope steeper than this, relative to the typical conductivity, counts as an edge."""


@residual(tensor=0)
def penalty(at: Fields) -> Tensor:
    """The squares sum to ``|A|^2``."""
    return frobenius(packed(at.a))


@residual(tensor=1)
def variation(at: Fields) -> Tensor:
    """The squares sum to ``sum_ij |grad A_ij|``, rounded off near zero."""
    derivatives = at.tensor.derivatives
    steepness = (derivatives**2).sum(dim=1, keepdim=True) + (TV_SMOOTHING * at.conductivity) ** 2
    return frobenius(derivatives / steepness**0.25)


@residual(tensor=1)
def edges(at: Fields) -> Tensor:
    """The squares sum to the area over which each entry varies.

    Unlike total variation it costs no more for a taller step, so it sharpens without shrinking.
    """
    derivatives = at.tensor.derivatives / (EDGE_SLOPE * at.conductivity)
    steepness = 1 + (derivatives**2).sum(dim=1, keepdim=True)
    return at.conductivity * frobenius(derivatives / steepness.sqrt())


def edge_prior(potentials: Potentials) -> NetworkTerm:
    """Where there are measurements. Each stage of training gives it a weight of its own."""
    observed = interior_points(potentials.prepared.data, potentials.observed, "prior")
    return Term("edges", 1.0, [observed], edges)
