"""Unknowns beside the tensor: the offsets of floating excitations, and unknown boundary values.

Each is scaled so that a standard normal is a generous prior for it. An unknown stretch of boundary
carries a constant plus a Matern field, cut off after its leading modes. The errors of
noisy boundary fluxes are unknowns too, with the prior that smoothing them gave.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse
from scipy.spatial.distance import cdist

from ....problems.survey.readings import POTENTIAL, Readings
from ....problems.tensors import Array
from .elements import Space
from .loading import Loading

MODES = {2: 48, 3: 100}
KERNEL_LENGTH = 0.5
"""The correlation length of unknown boundary values, as a share of the body's longest side."""
MOST_GROWTH = 10.0
"""Fixed errors may grow by this factor. Larger ones would hide a feature, or a slip."""
GENEROSITY = 3.0
"""The prior's standard deviation, over the spread of the excitation's readings."""


@dataclass(frozen=True)
class Part:
    """The nuisance parameters of one excitation."""

    place: slice
    level: float
    """The offset, or the boundary potential, when all of them are zero."""
    nodes: Array
    """Those of the unknown boundary. For an offset there are none."""
    modes: Array
    """``(nodes, parameters)``, the constant first. For an offset it is the single scale."""
    loads: Array | None = None
    """``(all nodes, parameters)``: the errors of noisy fluxes, which are the last parameters."""

    @property
    def acts_on_nodes(self) -> bool:
        return len(self.nodes) > 0 or self.loads is not None

    @property
    def is_offset(self) -> bool:
        return not len(self.nodes) and bool(self.modes.any())


def evidence_factor(values: Array, determined: float) -> float:
    """At the greatest evidence, the squares sum to the number of directions determined."""
    return float(np.clip(np.sqrt((values @ values + 0.01) / (determined + 0.01)), 0.2, 3.0))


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


def _parts(
    space: Space, loadings: Sequence[Loading], floating: Array, readings: Readings
) -> dict[int, Part]:
    size = np.ptp(space.nodes, axis=0).max()
    parts = {}
    start = 0
    known_modes: dict[bytes, Array] = {}
    with_levels = np.bincount(readings.excitation, readings.is_level, len(loadings)) * floating
    for k, loading in enumerate(loadings):
        if not (with_levels[k] or loading.unknown.any() or loading.load_errors is not None):
            continue
        own = readings.take(readings.excitation == k)
        levels = own.value[own.is_level]
        nodes = np.flatnonzero(loading.unknown & np.isnan(loading.potential))
        has_level = len(nodes) > 0 or bool(floating[k] and len(levels))
        if not has_level and loading.load_errors is None:
            continue
        changes = np.abs(own.value * np.where(own.component == POTENTIAL, 1, size))
        changes = changes[own.is_usual & ~own.is_level]
        spread = max(spread_of(levels), np.median(changes) if len(changes) else 0)
        scale = GENEROSITY * (spread or np.abs(own.value).max() or 1.0)
        if len(nodes) and nodes.tobytes() not in known_modes:
            points = space.nodes[nodes] - space.nodes[0]
            known_modes[nodes.tobytes()] = _boundary_modes(points, KERNEL_LENGTH * size)
        modes = has_level * scale * known_modes.get(nodes.tobytes(), np.ones((1, 1)))
        held = loading.potential[np.isfinite(loading.potential)]
        level = next((float(np.median(values)) for values in (levels, held) if len(values)), 0.0)
        loads = loading.load_errors
        if loads is not None:
            first = modes.shape[1]
            added = loads.shape[1]
            modes = np.pad(modes, ((0, 0), (0, added)))
            loads = np.pad(loads, ((0, 0), (first, 0)))
        parts[k] = Part(slice(start, start := start + modes.shape[1]), level, nodes, modes, loads)
    return parts


class Nuisance:
    """All excitations' parameters as one vector, and after them those that they share."""

    def __init__(
        self,
        space: Space,
        loadings: Sequence[Loading],
        floating: Array,
        readings: Readings,
        rows: int,
        shared: int,
    ) -> None:
        self.parts = _parts(space, loadings, floating, readings)
        own = max((part.place.stop for part in self.parts.values()), default=0)
        self.growth = 1.0
        self.size = own + shared
        self.couplings = slice(own, own + shared)
        self.is_free = np.isin(np.arange(self.size), [p.place.start for p in self.parts.values()])
        """Which parameters are constants, and so have no prior."""
        shaping = [part.modes.any(axis=0) for part in self.parts.values()]
        self.boundary_modes = (
            np.concatenate([*shaping, np.zeros(shared)]).astype(bool) & ~self.is_free
        )
        """Which ones shape the potential on an unknown boundary."""
        self.levels = np.zeros(rows)
        scales = np.zeros(rows)
        parameter = np.zeros(rows, int)
        for k, part in self.parts.items():
            if part.is_offset:
                shifted = np.flatnonzero(readings.is_level & (readings.excitation == k))
                self.levels[shifted] = part.level
                scales[shifted] = part.modes[0, 0]
                parameter[shifted] = part.place.start
        shifted = np.flatnonzero(scales)
        entries = (scales[shifted], (shifted, parameter[shifted]))
        self.offsets = sparse.csr_array(entries, (rows, self.size))
        """``(data, parameters)``: what they add to the data directly, beyond `levels`."""

    def share(self, columns: Any) -> None:
        """Set the `fixed_errors`, which add ``(data, parameters)`` to the data."""
        kept = self.couplings.stop
        count = columns.shape[1]
        self.offsets = sparse.csr_array(
            sparse.hstack([self.offsets[:, :kept], sparse.csr_array(columns)])
        )
        self.is_free, self.boundary_modes = (
            np.pad(flags[:kept], (0, count)) for flags in (self.is_free, self.boundary_modes)
        )
        self.size = kept + count

    @property
    def fixed_errors(self) -> slice:
        """The parameters that are the sensors' own errors, the same in every excitation."""
        return slice(self.couplings.stop, self.size)

    def rescale_fixed_errors(self, values: Array, determined: float) -> float:
        """Scale their prior by MacKay's factor, and return that."""
        factor = min(evidence_factor(values, determined), MOST_GROWTH / self.growth)
        self.growth *= factor
        self.share(self.offsets[:, self.fixed_errors] * factor)
        return factor

    @property
    def has_unknown_boundary(self) -> bool:
        return any(len(part.nodes) for part in self.parts.values())

    def on_nodes(self, parameters: Array, shape: tuple[int, int]) -> tuple[Array, Array]:
        """Each ``(nodes, states)``: what they add to the loads, and to the held values."""
        loads, held = np.zeros((2, *shape))
        for k, part in self.parts.items():
            if len(part.nodes):
                held[part.nodes, k] = part.modes @ parameters[part.place]
            if part.loads is not None:
                loads[:, k] = part.loads @ parameters[part.place]
        return loads, held

    def pull_back(self, k: int, matrix: Any, sources: Array, adjoints: Array) -> Array:
        """``(parameters of excitation k, columns)``: the transpose of `on_nodes`, after a solve.

        ``sources``: the adjoints' own, at the nodes of the unknown boundary.
        """
        part = self.parts[k]
        gradient = np.zeros((part.modes.shape[1], adjoints.shape[1]))
        if len(part.nodes):
            gradient += part.modes.T @ (sources - matrix[part.nodes] @ adjoints)
        return gradient if part.loads is None else gradient + part.loads.T @ adjoints
