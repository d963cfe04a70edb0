"""Choosing a few of the sample points: evenly spread, and denser where the residual is large."""

from collections.abc import Sequence

import numpy as np
from scipy.spatial import KDTree
from torch import Tensor

from ...problems.tensors import Array
from .objective import Networks, Objective
from .terms import Term

UNIFORM_SHARE = 0.5
POOL_POINTS = 30_000
"""Of each term. Smoothing has already used the rest."""


class Pool:
    """All points of a loss, from which each stage of training draws its own."""

    def __init__(self, networks: Networks, terms: Sequence[Term], rng: np.random.Generator) -> None:
        self._networks, self._rng = networks, rng
        # In a k-d tree's order, every n-th point makes a well-spread sample.
        self._terms = [t.take(KDTree(t.columns["points"].cpu().T, 1).indices.copy()) for t in terms]
        self._terms = [self._thinned(t, np.ones(len(t)), POOL_POINTS) for t in self._terms]
        self._whole = Objective(networks, self._terms, chunk_points=2048)

    def pointwise_loss(self, weights: Tensor) -> Array:
        return self._whole.pointwise_loss(weights).cpu().numpy()

    def draw(self, losses: Array, interior: int, boundary: int) -> Objective:
        """An unbiased estimate of the loss on about this many points, given `pointwise_loss`."""
        sizes = np.array([len(term) for term in self._terms])
        on_boundary = np.repeat([term.on_boundary for term in self._terms], sizes)
        expected = np.zeros(len(losses))
        for rows, count in ((~on_boundary, interior), (on_boundary, boundary)):
            if rows.any():
                weight = np.sqrt(losses[rows]) + 1e-300
                share = UNIFORM_SHARE / rows.sum() + (1 - UNIFORM_SHARE) * weight / weight.sum()
                expected[rows] = count * share if count < rows.sum() else 1.0
        parts = np.split(expected, np.cumsum(sizes)[:-1])
        drawn = [self._thinned(term, part, part.sum()) for term, part in zip(self._terms, parts)]
        return Objective(self._networks, [term for term in drawn if len(term)])

    def _thinned(self, term: Term, density: Array, count: float) -> Term:
        """Systematic sampling; each point kept stands for those passed over."""
        chance = np.minimum(density * (count / density.sum()), 1.0)
        passed = np.floor(self._rng.random() + np.concatenate([[0], np.cumsum(chance)]))
        rows = np.flatnonzero(np.diff(passed))
        return term.take(rows, 1 / chance[rows])
