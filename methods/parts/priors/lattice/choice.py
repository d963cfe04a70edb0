"""The one rule by which a method's own estimate gives the prior's hyperparameters.

They are those under which the estimate is likeliest, at nodes that are observed and so far apart
that the data resolve the field between them.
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
LENGTHS = np.geomspace(0.02, 1.0, 11)
MOST_NODES = 200
"""With more, they would lie so close that they showed the last prior, and not the data."""
NUGGET = 1e-4
"""The share of the variance that is taken for the estimate's error."""
LEAST_AMPLITUDE = 0.01
"""A field that is held any flatter could not come back."""


def first_prior(lattice: Lattice, mean: Array) -> MaternPrior:
    length = FIRST_LENGTH * float(lattice.domain.sides.max())
    return MaternPrior(lattice, mean, FIRST_ORDER, length, FIRST_AMPLITUDE, FIRST_AMPLITUDE)


def fitted_prior(lattice: Lattice, field: Array, observed: Array) -> MaternPrior:
    """``field``: ``(nodes, coordinates)``. ``observed``: ``(nodes,)``, where data speak of it."""
    nodes = _spread_out(lattice.nodes, np.flatnonzero(observed))
    distances = cdist(lattice.nodes[nodes], lattice.nodes[nodes])
    distinct, places = np.unique(distances.round(9), return_inverse=True)

    def likeliest(order: int, length: float) -> tuple[float, MaternPrior]:
        correlation = _correlation(distinct / length, order - lattice.domain.dim / 2)[places]
        factor = cho_factor(correlation + NUGGET * np.eye(len(nodes)))
        kriging = cho_solve(factor, np.ones(len(nodes)))
        mean = kriging @ field[nodes] / kriging.sum()
        gaps = field[nodes] - mean
        squares = np.mean(gaps * cho_solve(factor, gaps), axis=0)
        size, anisotropy = squares[0], squares[1:].sum() / max(len(squares) - 1, 1)
        amplitudes = np.sqrt([size, anisotropy]).clip(LEAST_AMPLITUDE).tolist()
        prior = MaternPrior(lattice, mean, order, length, *amplitudes)
        variances = prior.amplitudes**2
        deviance = len(nodes) * np.sum(np.log(variances) + squares / variances)
        return deviance + 2 * len(variances) * np.log(factor[0].diagonal()).sum(), prior

    lengths = (LENGTHS * lattice.domain.sides.max()).tolist()
    candidates = [likeliest(*pair) for pair in product(ORDERS, lengths)]
    return min(candidates, key=lambda candidate: candidate[0])[1]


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
    ratios = np.maximum(ratios, 1e-8)
    return 2 ** (1 - smoothness) / gamma(smoothness) * ratios**smoothness * kv(smoothness, ratios)
