"""Penalties on the tensor's derivatives, and the choice among them from a first estimate.

P1 functions have no higher derivatives, so these are divided differences of the nodal values.
Fields are ``(nodes, columns)``, scaled so that the squares of a row sum to the squared norm.
"""

from math import comb
from typing import Any

import numpy as np
from scipy import ndimage, sparse

from ...problems.tensors import Array
from ..parts.priors.lattice.lattice import Lattice
from ..parts.terms import Term
from .iteration import factorised
from .loss import penalty
from .terms import FemTerm, Points

ORDERS = (1, 2, 3)
"""Of the derivatives that may be penalised. Higher ones would make the system ill conditioned."""
PATCH = 3
"""Orders are tried on hidden blocks of this many nodes a side."""
EDGE_PARTICIPATION = 0.65
"""A field whose slopes occupy less than this share of the observed part is taken to have edges."""
SOFTNESS = 0.3
"""Slopes below this share of the mean slope count as flat."""
ROUGHNESS = 1e-5
"""Gradients that stray by the root of this from their local mean get half the weight."""


def levelled(lattice: Lattice, order: int, length: float, nodes: Array) -> Any:
    """Differences of this order, and at ``nodes`` lower ones that end a trend after ``length``.

    Together they give the energy of a Matern field whose mean is free. Alone, a high order
    would continue the field beyond the readings as a polynomial, which soon runs away.
    """
    parts = [lattice.differences(order)]
    for lower in range(1, order):
        part = comb(order, lower) ** 0.5 * length ** (lower - order) * lattice.differences(lower)
        parts.append(part[abs(part) @ nodes > 0])
    return sparse.vstack(parts, format="csr")


def prior(differences: Any, weight: float, excitations: int) -> FemTerm:
    """``|D A|^2`` on the lattice, counted once for each excitation."""
    measure = np.full(differences.shape[0], float(excitations))
    return Term("prior", weight, Points(differences, measure), penalty)


def best_order(lattice: Lattice, field: Array, seen: Array) -> int:
    """The order under which the observed nodes best predict hidden blocks of themselves."""
    places = np.indices((lattice.cells + 1,) * lattice.domain.dim).reshape(lattice.domain.dim, -1)
    inner = (places >= PATCH) & (places <= lattice.cells - PATCH)
    hidden = (inner & (places // PATCH % 2 == 1)).all(axis=0)
    if not (hidden & seen).any():
        return ORDERS[0]

    def error(order: int) -> float:
        whole = lattice.differences(order)
        free = whole[:, hidden]
        gaps = factorised(free.T @ free)(free.T @ (whole @ field))
        return float(np.sum(gaps[seen[hidden]] ** 2))

    return min(ORDERS, key=error)


def correlation_length(lattice: Lattice, field: Array, seen: Array) -> float:
    """The deviation of the observed field over the root mean square of its slope."""
    cube = field.reshape(*(lattice.cells + 1,) * lattice.domain.dim, -1)
    slopes = np.gradient(cube, *(lattice.domain.sides / lattice.cells), axis=range(cube.ndim - 1))
    squared_slope = np.square(slopes).sum(axis=(0, -1)).ravel()[seen].mean()
    return float(np.sqrt(field[seen].var(axis=0).sum() / max(squared_slope, 1e-300)))


def _steepness(slopes: Any, field: Array) -> Array:
    """Along each edge of the grid, over the mean."""
    steepness = np.linalg.norm(slopes @ field, axis=1) + 1e-150
    return steepness / steepness.mean()


def participation(lattice: Lattice, field: Array, seen: Array) -> float:
    """The share of the observed part over which the field varies: near zero for edges alone."""
    cube = field.reshape(*(lattice.cells + 1,) * lattice.domain.dim, -1)
    slopes = np.array(np.gradient(cube, axis=tuple(range(lattice.domain.dim))))
    steepness = np.sqrt((slopes**2).sum(axis=(0, -1))).ravel()[seen] + 1e-150
    return float(steepness.mean() ** 2 / np.mean(steepness**2)) if seen.any() else 1.0


def across_edges(lattice: Lattice, field: Array, softness: float = SOFTNESS) -> Any:
    """First differences that count for little where ``field`` is steep."""
    slopes = lattice.differences(1)
    return sparse.diags_array((1 + (_steepness(slopes, field) / softness) ** 2) ** -0.75) @ slopes


def trust(lattice: Lattice, gradients: Array) -> Array:
    """``(nodes,)``: one, and less where the gradients jump, which no P1 function can follow."""
    dim = lattice.domain.dim
    cube = gradients.reshape(*(lattice.cells + 1,) * dim, -1)
    strays = (cube - ndimage.uniform_filter(cube, (*(3,) * dim, 1))) ** 2
    inner = dim * strays.mean(axis=-1)[(slice(1, -1),) * dim]
    roughness = ndimage.uniform_filter(np.pad(inner, 1, "edge"), 3).ravel().clip(0)
    return 1 / (1 + roughness / (ROUGHNESS * dim * np.mean(cube**2)))
