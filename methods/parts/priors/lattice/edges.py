"""The one rule for edges: whether an estimate has them, and the prior that keeps them."""

from dataclasses import replace

import numpy as np

from .....problems.tensors import Array
from .choice import ORDERS
from .matern import MaternPrior

EDGE_SHARE = 0.66
"""Edges gather the slopes in less than this share of the observed part."""
EDGE_RANGE = 0.58
"""An estimate that blurs its edges looks smooth, but decorrelates within this share of the box."""
SOFTNESS = 0.3
"""Slopes below this share of the mean slope count as flat."""
COST_PER_NODE = 1.0
"""What the estimate's slopes cost under the prior with edges. More would flatten small grains."""
LEAST_SLOPE = 0.01
"""In amplitudes over the box. A field that is held any flatter could not come back."""


def has_edges(prior: MaternPrior, field: Array, observed: Array) -> bool:
    """``prior``: the smooth one that was fitted to ``field``. ``observed``: ``(nodes,)``.

    Smooth fibres can gather their slopes too, but have a high order and a long range.
    """
    lattice = prior.lattice
    dim = lattice.domain.dim
    correlation_range = np.sqrt(8 * (prior.order - dim / 2)) * prior.length
    is_short = correlation_range < EDGE_RANGE * lattice.domain.sides.max()
    if not observed.any() or not (prior.order <= min(ORDERS) or is_short):
        return False
    cube = field.reshape(*(lattice.cells + 1,) * dim, -1)
    slopes = np.gradient(cube, *(lattice.domain.sides / lattice.cells), axis=range(dim))
    squares = np.square(slopes).sum(axis=(0, -1)).ravel()[observed]
    return bool(np.sqrt(squares).mean() ** 2 < EDGE_SHARE * squares.mean())


def with_edges(prior: MaternPrior, field: Array) -> MaternPrior:
    """The fitted ``prior`` at the first order, and loose only where ``field`` is steep."""
    domain = prior.lattice.domain
    differences = prior.lattice.differences(1)
    steepness = np.linalg.norm(differences @ field, axis=1) + 1e-100
    shape = SOFTNESS**2 + (steepness / steepness.mean()) ** 2
    squares = np.square(differences @ field / prior.amplitudes).sum(axis=1)
    least = domain.volume * (LEAST_SLOPE / domain.sides.max()) ** 2
    scale = max(np.sum(squares / shape), least) / (COST_PER_NODE * len(field))
    return replace(prior, order=1, looseness=scale * shape)
