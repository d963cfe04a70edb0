"""A Jacobian small enough to hold: of all readings if they are few, and else of their local means.

The sketch chooses the prior, gives the error bars, and preconditions the Gauss-Newton equations.
Those equations themselves always hold every reading.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse

from .....problems.survey.readings import Readings
from .....problems.tensors import Array
from ...forward.interface import ForwardSolver
from ...forward.mesh.elements import Pattern, rows_matrix
from ...forward.mesh.forward import Forward
from .model import Sensitivity

MOST_KNOWN_ROWS = 150
"""More known entries than this are averaged too, so that they leave room for the readings."""
LEAST_CLUSTERS = 30
"""With fewer clusters than this, means would blur too much, and readings are drawn at random."""
MOST_ADJOINTS = 1000
"""Each costs a solve, so one excitation's sketch has no more rows than this."""


def clusters(points: Array, count: int) -> Array:
    """``(points,)``: labels of compact groups of nearly equal size, by halving the longest side."""
    labels = np.zeros(len(points), int)
    waiting = [(np.arange(len(points)), count)]
    found = 0
    while waiting:
        rows, parts = waiting.pop()
        if parts == 1 or len(rows) <= 1:
            labels[rows] = found
            found = found + bool(len(rows))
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
    labels = np.zeros(len(points), int)
    start = 0
    for rows in (np.flatnonzero(kinds == kind) for kind in np.unique(kinds)):
        labels[rows] = start + clusters(
            points[rows], max(round(total * len(rows) / len(points)), 1)
        )
        start = labels[rows].max() + 1
    return labels


def _rows(readings: Readings, excitations: int, most_exact: int, rows: int) -> Array:
    """``(readings,)``: the row of each, or -1."""
    count = len(readings)
    per_excitation = min(rows // excitations, MOST_ADJOINTS)
    if count <= most_exact:
        return np.arange(count)
    kinds = len(np.unique(readings.component))
    if readings.is_difference.any() or per_excitation < LEAST_CLUSTERS * kinds:
        row = np.full(count, -1)
        row[np.sort(np.random.default_rng(0).permutation(count)[:most_exact])] = np.arange(
            most_exact
        )
        return row
    # Excitations that share their sensors share the clusters, and so the adjoints.
    keys = readings.sensor * len(readings.receivers) + readings.component
    _, first, place = np.unique(keys, return_index=True, return_inverse=True)
    total = round(per_excitation * excitations * len(first) / count)
    cluster = _by_kind(readings.points[first], readings.component[first], total)
    return np.unique(readings.excitation * len(first) + cluster[place], return_inverse=True)[1]


class Sketch:
    """Row ``i`` is the mean of the data whose `row` is ``i``. Each row costs a `vjp`."""

    most_exact = 400
    """Up to this many data, each has its own row."""
    rows = 400
    """The size of a sketch of more data."""

    def __init__(self, forward: ForwardSolver) -> None:
        data = forward.data
        row = _rows(forward.readings, forward.observations.excitations, self.most_exact, self.rows)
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
        self.size = len(order)
        self.is_exact = len(order) == len(row)
        self._kept: tuple[Array, Array, Array] | None = None
        """The latest Jacobian's two parts, after the coordinates at which it was made."""

    def jacobian_near(self, sensitivity: Sensitivity, reach: float) -> tuple[Array, Array]:
        """The latest `jacobian` if it was made within ``reach`` of these coordinates, on all but a
        hundredth of the body, and else a new one. The caller must not change it."""
        coordinates = sensitivity.coordinates
        if (
            self._kept
            and np.quantile(np.abs(coordinates - self._kept[0]).max(axis=1), 0.99) < reach
        ):
            return self._kept[1:]
        self._kept = None
        parts = self.jacobian(sensitivity)
        self._kept = (coordinates, *parts) if reach else None
        return parts

    def sums(self, values: Array) -> Array:
        return np.bincount(self.row + 1, values, self.size + 1)[1:]

    def spread(self, by_row: Array, precisions: Array) -> Array:
        """Each row's value, shared among its data by their precisions."""
        shares = np.append(by_row / self.sums(precisions), 0.0)
        return shares[self.row] * precisions

    def jacobian(self, sensitivity: Sensitivity) -> tuple[Array, Array]:
        """That of the rows in the fields and in the constants, each with the rows last."""
        gradients = [sensitivity.vjp(self._means[[row]].toarray()[0]) for row in range(self.size)]
        by_fields, by_constants = zip(*gradients)
        return np.stack(by_fields, axis=-1), np.stack(by_constants, axis=-1)


class MeshSketch(Sketch):
    """The fast path on a mesh, where rows share their adjoints and one factorisation."""

    most_exact = 2000
    rows = 1200
    """The dense algebra grows with the cube of these."""

    def __init__(self, forward: Forward) -> None:
        super().__init__(forward)
        self._forward = forward
        space = forward.space
        shape = (space.size, len(forward.mesh.vertices))
        self._pattern = Pattern(space.cell_nodes, forward.origin[space.mesh.cells], shape)

    def _sources(self, rates: Any) -> tuple[Array, Any]:
        """The fewest loads ``(nodes, loads)`` that give these rows' adjoints, and how they do.

        There is one for each probe in use, or one for each distinct row.
        """
        probes = self._forward.sampler.probes
        used = np.unique(rates.indices)
        keys = rates.sorted_indices() @ np.random.default_rng(0).random(rates.shape[1])
        _, first, kind = np.unique(keys, return_index=True, return_inverse=True)
        if len(used) <= len(first):
            return probes[used].T.toarray(order="C"), rates[:, used]
        picks = np.argsort(np.argsort(first))[kind]
        combinations = rows_matrix(np.ones((len(keys), 1)), picks[:, None], len(first))
        return (rates[np.sort(first)] @ probes).T.toarray(order="C"), combinations

    def _by_state(self, selection: Any) -> tuple[Any, Array, Array]:
        """Each pair of a state and a row that depends on it, as ``(pairs, probes)``. Then the row
        of each pair, and where each state's pairs start."""
        rates = (self._means @ selection).tocoo()
        states = len(self._forward.loadings)
        probe, state = np.divmod(rates.col.astype(np.int64), states)
        keys, pair = np.unique(state * self.size + rates.row, return_inverse=True)
        rates = sparse.csr_array((rates.data, (pair, probe)), (len(keys), rates.shape[1] // states))
        return rates, keys % self.size, np.searchsorted(keys // self.size, np.arange(states + 1))

    def jacobian(self, sensitivity: Sensitivity) -> tuple[Array, Array]:
        at = sensitivity.in_tensors
        forward = self._forward
        space = self._forward.space
        partials = at.partials
        cells, points, components, _ = space.shape_gradients.shape
        parts = sensitivity.derivatives.shape[1]
        inside, at_sensors = np.split(sensitivity.derivatives, [cells * points])
        lifted = at.coefficients.lifted(inside).reshape(len(inside), -1, components)
        jacobian = np.zeros((len(forward.mesh.vertices), parts, self.size))
        nuisance = (self._means @ partials.offsets).T.toarray()
        rates, row, starts = self._by_state(partials.selection)
        for operator in at.operators:
            pairs = np.concatenate([np.arange(*starts[k : k + 2]) for k in operator.members])
            sources, combinations = self._sources(rates[pairs])
            adjoints = np.ascontiguousarray(operator.solve(sources).T)
            done = 0
            gradients = np.moveaxis(partials.gradients[:, :, operator.columns], 2, 0).copy()
            for k, gradient in zip(operator.members, gradients):
                if starts[k] == starts[k + 1]:
                    continue
                mixing = combinations[done : (done := done + starts[k + 1] - starts[k])]
                rows = row[starts[k] : starts[k + 1]]
                rows = slice(rows[0], rows[-1] + 1) if np.ptp(rows) < len(rows) else rows
                combined, last = _combined(adjoints, mixing)
                # The load that each vertex and coordinate puts on the nodes of its cells.
                fluxes = np.einsum("pca,pa->pc", lifted, gradient)
                fluxes = fluxes.reshape(cells, points, parts, components).transpose(2, 0, 1, 3)
                for part in range(parts):
                    loads = np.einsum("cqa,cqan->cqn", fluxes[part], space.shape_gradients)
                    entries = self._pattern.sum(
                        loads.swapaxes(1, 2).reshape(-1, points) @ -space.local
                    )
                    jacobian[:, part, rows] += last(self._pattern.matrix(entries).T @ combined)
                if (unknown := forward.nuisance.parts.get(k)) and unknown.acts_on_nodes:
                    dirichlet = _combined(sources[unknown.nodes].T, mixing)[0]
                    pulled = forward.nuisance.pull_back(k, operator.matrix, dirichlet, combined)
                    nuisance[unknown.place, rows] += last(pulled)
                if partials.robin is not None:
                    pulled = partials.robin[k :: len(forward.loadings)] @ combined
                    nuisance[forward.nuisance.robin, rows] += last(pulled)
        by_tensor = self._means @ partials.by_tensor
        to_sensors = forward.vertices_to_points[len(inside) :]
        for part in range(parts if len(at_sensors) else 0):
            entries = at_sensors[:, part].reshape(len(at_sensors), -1)
            spread = rows_matrix(
                entries, np.arange(entries.size).reshape(entries.shape), entries.size
            )
            direct = (to_sensors.T @ (spread @ by_tensor.T)).tocoo()
            jacobian[direct.row, part, direct.col] += direct.data
        return sensitivity.split(jacobian, nuisance)


def sketch_of(forward: ForwardSolver) -> Sketch:
    return MeshSketch(forward) if isinstance(forward, Forward) else Sketch(forward)


def _combined(rows: Array, combinations: Any) -> tuple[Array, Callable[[Array], Array]]:
    """``(combinations @ rows).T`` in the fewest columns, and what is then left to do."""
    if len(used := np.unique(combinations.indices)) >= combinations.shape[0]:
        return np.ascontiguousarray((combinations @ rows).T), lambda images: images
    rest = combinations[:, used].T.toarray()
    return np.ascontiguousarray(rows[used].T), lambda images: images @ rest
