"""A Jacobian small enough to hold: of all readings if they are few, and else of their local means.

The sketch chooses the prior, gives the error bars, and preconditions the Gauss-Newton equations.
Those equations themselves always hold every reading.
"""

from typing import Any

import numpy as np
from scipy import sparse

from ...problems.tensors import Array
from ..forward.elements import Pattern
from ..forward.model import Model
from ..forward.sensitivity import Sensitivity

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


class Sketch:
    """Row ``i`` is the mean of the data whose `row` is ``i``."""

    def __init__(self, model: Model) -> None:
        self._model, readings = model, model.readings
        count, known = len(readings), np.arange(len(model.known_entry))
        if len(known) > MOST_KNOWN_ROWS:
            known = _by_kind(model.known_points, model.known_entry, MOST_KNOWN_ROWS)
        per_excitation = min(ROWS // model.excitations, MOST_ADJOINTS)
        kinds = len(np.unique(model.probe_components))
        self._probes, combinations, row = model.probes, model.probes_of, np.arange(count)
        if count > MOST_EXACT and (
            readings.is_difference.any() or per_excitation < LEAST_CLUSTERS * kinds
        ):
            row = np.full(count, -1)
            row[np.sort(np.random.default_rng(0).permutation(count)[:MOST_EXACT])] = np.arange(
                MOST_EXACT
            )
            combinations = combinations[np.flatnonzero(row >= 0)]
        elif count > MOST_EXACT:
            # Excitations that share their sensors share the clusters, and so the adjoints.
            sharing = count / len(model.probe_points)
            total = round(per_excitation * model.excitations / sharing)
            cluster = _by_kind(model.probe_points, model.probe_components, total)
            self._probes = _means(cluster) @ model.probes
            keys = readings.excitation * len(cluster) + cluster[model.probes_of.indices]
            distinct, row = np.unique(keys, return_inverse=True)
            places = (np.arange(len(distinct)), distinct % len(cluster))
            combinations = sparse.csr_array(
                (np.ones(len(distinct)), places), (len(distinct), cluster.max() + 1)
            )
        # Each excitation's rows stand together, so that its block of the Jacobian is contiguous.
        order = np.argsort(np.rint(_means(row) @ readings.excitation), kind="stable")
        self._combinations, row = combinations[order], np.append(np.argsort(order), -1)[row]
        self._readings, self._known = _means(row), _means(known)
        self._excitation = np.rint(self._readings @ readings.excitation).astype(int)
        self.row = np.append(row, row.max() + 1 + known)
        self.size = int(self.row.max()) + 1
        self.is_exact = self.size == len(self.row)
        space = model.space
        self._pattern = Pattern(
            model.mesh.cells, space.cell_nodes, (len(model.mesh.vertices), space.size)
        )

    def sums(self, values: Array) -> Array:
        return np.bincount(self.row + 1, values, self.size + 1)[1:]

    def spread(self, by_row: Array, precisions: Array) -> Array:
        """Each row's value, shared among its data by their precisions."""
        shares = np.append(by_row / self.sums(precisions), 0.0)
        return shares[self.row] * precisions

    def _adjoints(self, operator: Any, rows: Array) -> tuple[Array, Array, Any]:
        """The sources and the adjoints of the probes in these rows, and the rows in their terms."""
        used = np.unique(self._combinations[rows].indices)
        sources = self._probes[used].T.toarray(order="C")
        return sources, operator.solve(sources), self._combinations[:, used]

    def jacobian(self, slope: Sensitivity) -> tuple[Array, Array]:
        """``(vertices, coordinates, rows)`` and ``(nuisance parameters, rows)``."""
        model, space = self._model, self._model.space
        cells, points, dim, _ = space.slopes.shape
        vertices, parts, first_known = (
            len(model.mesh.vertices),
            slope.derivatives.shape[1],
            len(self._excitation),
        )
        jacobian, nuisance = (
            np.empty((vertices, parts, self.size)),
            np.zeros((model.nuisance_size, self.size)),
        )
        jacobian[..., first_known:] = (
            (self._known @ slope.known).T.toarray().reshape(vertices, parts, self._known.shape[0])
        )
        nuisance[:, :first_known] = (self._readings @ model.offsets).T.toarray()
        derivatives = slope.derivatives.reshape(cells * points, -1, dim)
        for operator in model.operators:
            sources, adjoints, combinations = self._adjoints(
                operator, np.isin(self._excitation, operator.members).nonzero()[0]
            )
            for k in operator.members:
                rows = slice(*np.searchsorted(self._excitation, [k, k + 1]))
                own = _combined(adjoints, combinations[rows])
                # The load that each vertex and coordinate puts on the nodes of its cells.
                fluxes = np.einsum("pca,pa->pc", derivatives, slope.gradients[:, :, k])
                loads = fluxes.reshape(cells, points, parts, dim) @ space.slopes
                for part in range(parts):
                    matrix = self._pattern.matrix(
                        self._pattern.sum(-space.local.T @ loads[:, :, part])
                    )
                    jacobian[:, part, rows] = matrix @ own
                if (unknown := model.nuisance.get(k)) and len(unknown.nodes):
                    reactions = (
                        _combined(sources[unknown.nodes], combinations[rows])
                        - operator.matrix[unknown.nodes] @ own
                    )
                    nuisance[unknown.place, rows] = unknown.modes.T @ reactions
                if unknown and unknown.loads is not None:
                    nuisance[unknown.place, rows] += unknown.loads.T @ own
        return jacobian, nuisance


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
