"""The nuisance parameters of each excitation on a mesh.

A floating potential has an offset. An unknown stretch of boundary carries a constant plus a Matern
field, cut off after its leading modes. The errors of noisy boundary fluxes are unknowns too, with
the prior that smoothing them gave.
"""

from collections.abc import Sequence

import numpy as np
from scipy.spatial.distance import cdist

from .....problems.survey.readings import POTENTIAL, Readings
from .....problems.tensors import Array
from ..nuisance import Part
from .elements import Space
from .loading import Loading

MODES = {2: 48, 3: 100}
"""For an unknown boundary. More follow rougher values, and each is one more unknown in each
excitation."""
KERNEL_LENGTH = 0.5
"""The correlation length of unknown boundary values, as a share of the body's longest side."""
GENEROSITY = 3.0
"""The prior's standard deviation, over the spread of the excitation's readings."""


def spread_of(values: Array) -> float:
    """A standard deviation that outliers do not disturb."""
    return float(np.quantile(np.abs(values - np.median(values)), 0.68)) if len(values) else 0.0


def _boundary_modes(points: Array, length: float) -> Array:
    """The Karhunen-Loeve modes of a Matern-5/2 field, by Nystrom's method."""

    def kernel(first: Array, second: Array) -> Array:
        distance = 5**0.5 * cdist(first, second) / length
        return (1 + distance + distance**2 / 3) * np.exp(-distance)

    count = MODES[points.shape[1]]
    centres = points[np.random.default_rng(0).permutation(len(points))[: 6 * count]]
    values, vectors = np.linalg.eigh(kernel(centres, centres))
    kept = np.flatnonzero(values > 1e-11 * values[-1])[-count:]
    modes = kernel(points, centres) @ (vectors[:, kept] / np.sqrt(values[kept]))
    return np.column_stack([np.ones(len(points)), modes])


def nuisance_parts(
    space: Space, loadings: Sequence[Loading], floating: Array, readings: Readings
) -> dict[int, Part]:
    size = np.ptp(space.nodes, axis=0).max()
    parts = {}
    start = 0
    known_modes: dict[bytes, Array] = {}
    with_levels = (
        np.bincount(readings.excitation, readings.is_absolute_potential, len(loadings)) * floating
    )
    for k, loading in enumerate(loadings):
        if not (with_levels[k] or loading.unknown.any() or loading.load_errors is not None):
            continue
        measured = readings.take(readings.excitation == k)
        levels = measured.value[measured.is_absolute_potential]
        nodes = np.flatnonzero(loading.unknown & np.isnan(loading.potential))
        has_level = len(nodes) > 0 or bool(floating[k] and len(levels))
        if not has_level and loading.load_errors is None:
            continue
        changes = np.abs(measured.value * np.where(measured.component == POTENTIAL, 1, size))
        changes = changes[measured.is_usual & ~measured.is_absolute_potential]
        spread = max(spread_of(levels), np.median(changes) if len(changes) else 0)
        scale = GENEROSITY * (spread or np.abs(measured.value).max() or 1.0)
        if len(nodes) and nodes.tobytes() not in known_modes:
            points = space.nodes[nodes] - space.nodes[0]
            known_modes[nodes.tobytes()] = _boundary_modes(points, KERNEL_LENGTH * size)
        modes = has_level * scale * known_modes.get(nodes.tobytes(), np.ones((1, 1)))
        dirichlet = loading.potential[np.isfinite(loading.potential)]
        level = next(
            (float(np.median(values)) for values in (levels, dirichlet) if len(values)), 0.0
        )
        loads = loading.load_errors
        if loads is not None:
            first = modes.shape[1]
            added = loads.shape[1]
            modes = np.pad(modes, ((0, 0), (0, added)))
            loads = np.pad(loads, ((0, 0), (first, 0)))
        parts[k] = Part(slice(start, start := start + modes.shape[1]), level, nodes, modes, loads)
    return parts
