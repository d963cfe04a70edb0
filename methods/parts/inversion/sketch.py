"""A Jacobian small enough to hold: of all readings if they are few, and else of their local means.

The sketch chooses the prior, gives the error bars, and preconditions the Gauss-Newton equations.
Those equations themselves always hold every reading.
"""

from typing import Any

import numpy as np
from scipy import sparse

from ....problems.survey.readings import Readings
from ....problems.tensors import Array
from ..forward.elements import Pattern, rows_matrix
from ..forward.forward import Forward
from .model import Sensitivity

MOST_EXACT = 2000
"""Up to this many data, each has its own row. The dense algebra grows with its cube."""
ROWS = 1200
"""The rows of a sketch of more data."""
MOST_KNOWN_ROWS = 150
LEAST_CLUSTERS = 30
"""With fewer clusters than this, means would blur too much, and readings are drawn at random."""
MOST_ADJOINTS = 1000
"""Each costs a solve, so one excitation's sketch has no more rows than this."""


def clusters(points: Array, count: int) -> Array:
    """``(points,)``: labels of compact groups of nearly equal size, by halving the longest side."""
    labels, waiting, found = np.zeros(len(points), int), [(np.arange(len(points)), count)], 0
    while waiting:
        rows, parts = waiting.pop()
        if parts == 1 or len(rows) <= 1:
            labels[rows], found = found, found + bool(len(rows))
            continue
        extents = np.ptp(points[rows], axis=0)
        axes = np.argsort(np.round(extents / max(extents.max(), 1e-300), 6), kind="stable")
        rows = rows[np.lexsort(points[rows][:, axes].T)]
        cut = round(len(rows) * (parts // 2) / parts)
        waiting += [(rows[:cut], parts // 2), (rows[cut:], parts - parts // 2)]
    return labels


def _means(labels: Array) -> Any:
    """The sparse map to the mean of each label. A label of -1 is left out."""
    members = np.flatnonzero(labels >= 0)
    counts = np.bincount(labels[members])
    entries = (1 / counts[labels[members]], (labels[members], members))
    return sparse.csr_array(entries, (len(counts), len(labels)))


def _by_kind(points: Array, kinds: Array, total: int) -> Array:
    """Clusters that never mix kinds, shared out by the number of each."""
    labels, start = np.zeros(len(points), int), 0
    for rows in (np.flatnonzero(kinds == kind) for kind in np.unique(kinds)):
        labels[rows] = start + clusters(
            points[rows], max(round(total * len(rows) / len(points)), 1)
        )
        start = labels[rows].max() + 1
    return labels


def _rows(readings: Readings, excitations: int) -> Array:
    """``(readings,)``: the row of each, or -1."""
    count, per_excitation = len(readings), min(ROWS // excitations, MOST_ADJOINTS)
    if count <= MOST_EXACT:
        return np.arange(count)
    kinds = len(np.unique(readings.component))
    if readings.is_difference.any() or per_excitation < LEAST_CLUSTERS * kinds:
        row = np.full(count, -1)
        row[np.sort(np.random.default_rng(0).permutation(count)[:MOST_EXACT])] = np.arange(
            MOST_EXACT
        )
        return row
    # Excitations that share their sensors share the clusters, and so the adjoints.
    keys = readings.sensor * len(readings.receivers) + readings.component
    _, first, place = np.unique(keys, return_index=True, return_inverse=True)
    total = round(per_excitation * excitations * len(first) / count)
    cluster = _by_kind(readings.points[first], readings.component[first], total)
    return np.unique(readings.excitation * len(first) + cluster[place], return_inverse=True)[1]


class Sketch:
    """Row ``i`` is the mean of the data whose `row` is ``i``."""

    def __init__(self, forward: Forward) -> None:
        self._forward, data = forward, forward.data
        row = _rows(forward.readings, len(forward.loadings))
        known = data.take(np.arange(len(row), len(data)))
        if len(known) > MOST_KNOWN_ROWS:
            row = np.append(
                row, row.max() + 1 + _by_kind(known.points, known.component, MOST_KNOWN_ROWS)
            )
        else:
            row = np.append(row, row.max() + 1 + np.arange(len(known)))
        # Each excitation's rows stand together, so that its block of the Jacobian is contiguous.
        order = np.argsort(np.rint(_means(row) @ data.excitation), kind="stable")
        self.row = np.append(np.argsort(order), -1)[row]
        self._means = _means(self.row)
        self._excitation = np.rint(self._means @ data.excitation).astype(int)
        self.size, self.is_exact = len(order), len(order) == len(row)
        mesh, space = forward.mesh, forward.space
        self._pattern = Pattern(mesh.cells, space.cell_nodes, (len(mesh.vertices), space.size))

    def sums(self, values: Array) -> Array:
        return np.bincount(self.row + 1, values, self.size + 1)[1:]

    def spread(self, by_row: Array, precisions: Array) -> Array:
        """Each row's value, shared among its data by their precisions."""
        shares = np.append(by_row / self.sums(precisions), 0.0)
        return shares[self.row] * precisions

    def _sources(self, rates: Any) -> tuple[Array, Any]:
        """The fewest loads ``(nodes, loads)`` that give these rows' adjoints, and how they do.

        There is one for each probe in use, or one for each distinct row.
        """
        probes, used = self._forward.sampler.probes, np.unique(rates.indices)
        keys = rates.sorted_indices() @ np.random.default_rng(0).random(rates.shape[1])
        _, first, kind = np.unique(keys, return_index=True, return_inverse=True)
        if len(used) <= len(first):
            return probes[used].T.toarray(order="C"), rates[:, used]
        picks = np.argsort(np.argsort(first))[kind]
        combinations = rows_matrix(np.ones((len(keys), 1)), picks[:, None], len(first))
        return (rates[np.sort(first)] @ probes).T.toarray(order="C"), combinations

    def jacobian(self, slope: Sensitivity) -> tuple[Array, Array]:
        """``(vertices, fields, rows)`` and ``(constants, rows)``."""
        forward, space, slopes = self._forward, self._forward.space, self._forward.slopes
        (cells, points, dim, _), parts = space.slopes.shape, slope.derivatives.shape[1]
        inside, at_sensors = np.split(slope.derivatives, [cells * points])
        jacobian = np.empty((len(forward.mesh.vertices), parts, self.size))
        nuisance, rates = (
            (self._means @ forward.nuisance.offsets).T.toarray(),
            self._means @ slopes.by_probe,
        )
        for operator in forward.operators:
            members = np.isin(self._excitation, operator.members).nonzero()[0]
            sources, combinations = self._sources(rates[members])
            adjoints = operator.solve(sources)
            for k in operator.members:
                rows = slice(*np.searchsorted(self._excitation, [k, k + 1]))
                mixing = combinations[slice(*np.searchsorted(members, [rows.start, rows.stop]))]
                own = _combined(adjoints, mixing)
                # The load that each vertex and coordinate puts on the nodes of its cells.
                fluxes = np.einsum(
                    "pca,pa->pc", inside.reshape(len(inside), -1, dim), slopes.gradients[:, :, k]
                )
                loads = fluxes.reshape(cells, points, parts, dim) @ space.slopes
                for part in range(parts):
                    entries = self._pattern.sum(-space.local.T @ loads[:, :, part])
                    jacobian[:, part, rows] = self._pattern.matrix(entries) @ own
                if unknown := forward.nuisance.parts.get(k):
                    held = _combined(sources[unknown.nodes], mixing)
                    nuisance[unknown.place, rows] += forward.nuisance.pull_back(
                        k, operator.matrix, held, own
                    )
        by_tensor, to_sensors = self._means @ slopes.by_tensor, slope.model.to_points[len(inside) :]
        for part in range(parts if len(at_sensors) else 0):
            entries = at_sensors[:, part].reshape(len(at_sensors), -1)
            spread = rows_matrix(
                entries, np.arange(entries.size).reshape(entries.shape), entries.size
            )
            direct = (to_sensors.T @ (spread @ by_tensor.T)).tocoo()
            jacobian[direct.row, part, direct.col] += direct.data
        return slope.split(jacobian, nuisance)


def _combined(columns: Array, combinations: Any) -> Array:
    """``columns @ combinations.T``, without arithmetic where the rows only pick columns."""
    if combinations.nnz == combinations.shape[0] and (combinations.data == 1).all():
        picked = combinations.indices
        return (
            columns
            if np.array_equal(picked, np.arange(columns.shape[1]))
            else columns.take(picked, 1)
        )
    return columns @ combinations.T.toarray()
