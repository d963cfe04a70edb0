"""The one rule for edges: whether an estimate has them, and the prior that keeps them."""

from dataclasses import replace

import numpy as np

from .....problems.tensors import Array
from .choice import ORDERS
from .lattice import Lattice
from .matern import MaternPrior

EDGE_SHARE = 0.65
"""Edges gather the slopes in less than this share of the observed part."""
SOFTNESS = 0.3
"""Slopes below this share of the mean slope count as flat."""


def has_edges(prior: MaternPrior, field: Array, observed: Array) -> bool:
    """``prior``: the smooth one that was fitted to ``field``. ``observed``: ``(nodes,)``."""
    if prior.order > min(ORDERS) or not observed.any():
        return False
    steepness = _steepness(prior.lattice, field)[observed]
    return bool(steepness.mean() ** 2 < EDGE_SHARE * np.mean(steepness**2))


def with_edges(prior: MaternPrior, field: Array) -> MaternPrior:
    """The fitted smooth ``prior``, looser where ``field`` is steep and tighter elsewhere."""
    steepness = _steepness(prior.lattice, field)
    looseness = (SOFTNESS**2 + (steepness / steepness.mean()) ** 2) ** 0.75
    return replace(prior, looseness=looseness / looseness.mean())


def _steepness(lattice: Lattice, field: Array) -> Array:
    """``(nodes,)``: the length of the field's slope, which is never quite zero."""
    dim = lattice.domain.dim
    cube = field.reshape(*(lattice.cells + 1,) * dim, -1)
    slopes = np.gradient(cube, *(lattice.domain.sides / lattice.cells), axis=range(dim))
    return np.sqrt(np.square(slopes).sum(axis=(0, -1))).ravel() + 1e-100
