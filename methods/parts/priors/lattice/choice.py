"""The one rule by which a method's own estimate gives the prior's hyperparameters.

An estimate is smoother than the truth, and the likeliest amplitude and length would tighten the
prior further with each fit. So they come from two moments that the data resolve: the variance, and
the mean squared increment between nodes that lie well apart. Only the order is the likeliest.
"""

from itertools import product

import numpy as np
from scipy.linalg import cho_factor, cho_solve
from scipy.spatial.distance import cdist
from scipy.special import gamma, kv

from .....problems.tensors import Array
from .lattice import Lattice
from .matern import MaternPrior

FIRST_ORDER = 3
FIRST_LENGTH = 0.12
FIRST_AMPLITUDE = 0.5
"""Those of the prior under which the first estimate is made. Lengths are shares of the box."""
ORDERS = (2, 3, 4)
"""Higher ones would make the equations ill conditioned."""
LENGTHS = np.geomspace(0.02, 1.0, 41)
MOST_NODES = 200
"""With more, they would lie so close that they showed the last prior, and not the data."""
NUGGET = 1e-4
"""The share of the variance that is taken for the estimate's error."""
MARGIN = 2.0
"""The amplitudes are this many times the estimate's deviations. The data were smoothed once
already, and the observed part shows less than the whole variance."""
LEAST_AMPLITUDE = 0.01
"""A field that is held any flatter could not come back."""


def first_prior(lattice: Lattice, mean: Array) -> MaternPrior:
    length = FIRST_LENGTH * float(lattice.domain.sides.max())
    return MaternPrior(lattice, mean, FIRST_ORDER, length, FIRST_AMPLITUDE, FIRST_AMPLITUDE)


def fitted_prior(lattice: Lattice, field: Array, observed: Array) -> MaternPrior:
    """``field``: ``(nodes, coordinates)``. ``observed``: ``(nodes,)``, where data speak of it."""
    nodes = _spread_out(lattice.nodes, np.flatnonzero(observed))
    distances = cdist(lattice.nodes[nodes], lattice.nodes[nodes])
    values = field[nodes]
    lengths = LENGTHS * lattice.domain.sides.max()
    half_dim = lattice.domain.dim / 2
    order, _ = min(
        product(ORDERS, lengths[::4]),
        key=lambda pair: _deviance(_correlation(distances / pair[1], pair[0] - half_dim), values),
    )
    variances = _pooled(values.var(axis=0))
    spacing = np.median(np.where(distances > 0, distances, np.inf).min(axis=1))
    is_near = (distances > 0) & (distances < 1.5 * spacing)
    increments = cdist(values, values, "sqeuclidean")[is_near].mean()
    correlation = 1 - increments / (2 * variances.sum())
    by_length = _correlation(distances[is_near] / lengths[:, None], order - half_dim).mean(axis=1)
    length = float(np.interp(correlation, by_length, lengths))
    size, anisotropy = (MARGIN * np.sqrt(variances[[0, -1]])).tolist()
    return MaternPrior(lattice, values.mean(axis=0), order, length, size, anisotropy)


def _pooled(variances: Array) -> Array:
    """``(coordinates,)``, with one value for all those of the anisotropy."""
    pooled = np.where(np.arange(len(variances)) == 0, variances[0], variances[1:].sum())
    pooled[1:] /= max(len(variances) - 1, 1)
    return pooled.clip((LEAST_AMPLITUDE / MARGIN) ** 2)


def _deviance(correlations: Array, values: Array) -> float:
    """Twice the negative log likelihood of ``(nodes, coordinates)``, at its best over the means
    and the variances."""
    factor = cho_factor(correlations + NUGGET * np.eye(len(values)))
    kriging = cho_solve(factor, np.ones(len(values)))
    gaps = values - kriging @ values / kriging.sum()
    squares = np.mean(gaps * cho_solve(factor, gaps), axis=0)
    variances = _pooled(squares)
    by_node = np.sum(np.log(variances) + squares / variances)
    return len(values) * by_node + 2 * len(variances) * np.log(factor[0].diagonal()).sum()


def _spread_out(points: Array, among: Array) -> Array:
    """At most `MOST_NODES` of them, each as far as can be from those before it."""
    chosen = [0]
    distances = np.full(len(among), np.inf)
    for _ in range(min(MOST_NODES, len(among)) - 1):
        latest = np.linalg.norm(points[among] - points[among[chosen[-1]]], axis=1)
        distances = np.minimum(distances, latest.round(9))
        chosen.append(int(distances.argmax()))
    return among[chosen]


def _correlation(ratios: Array, smoothness: float) -> Array:
    """Matern's, at distances in units of the length."""
    distinct, places = np.unique(np.maximum(ratios, 1e-8).round(9), return_inverse=True)
    shape = distinct**smoothness * kv(smoothness, distinct)
    return 2 ** (1 - smoothness) / gamma(smoothness) * shape[places]
