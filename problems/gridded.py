"""Observations as pictures on a regular grid, which is how learned methods take them."""

import numpy as np

from .geometry.box import Box, product_grid
from .support.errors import InputError
from .survey.observations import Observations
from .survey.readings import POTENTIAL, Readings
from .survey.receivers import NAMED, USUAL, MagneticField, Screen, WeightedPotentials
from .survey.setup import evaluate
from .tensors import Array

OFF_GRID = (Screen, WeightedPotentials, MagneticField)


def cell_centres(domain: Box, grid: int) -> Array:
    """``(grid ** dim, dim)``, with the last axis varying fastest."""
    return domain.lower + domain.sides * product_grid([(np.arange(grid) + 0.5) / grid] * domain.dim)


def _as_potentials(readings: Readings, excitations: int) -> Array:
    """``(sensors, excitations)``: those of least norm that have the differences which were read."""
    from scipy import sparse
    from scipy.sparse.linalg import lsqr

    shape = (len(readings.sensors), excitations)
    potentials_read = readings.take(readings.is_difference | readings.is_absolute_potential)
    paired = np.flatnonzero(potentials_read.is_difference)
    rows = np.append(np.arange(len(potentials_read)), paired)
    columns = (
        np.append(potentials_read.sensor, potentials_read.reference[paired]) * excitations
        + potentials_read.excitation[rows]
    )
    signs = np.append(np.ones(len(potentials_read)), -np.ones(len(paired)))
    matrix = sparse.csr_array((signs, (rows, columns)), (len(potentials_read), int(np.prod(shape))))
    potentials = np.full(shape, np.nan)
    potentials.flat[columns] = lsqr(matrix, potentials_read.value, atol=1e-10, btol=1e-10)[0][
        columns
    ]
    return potentials


def on_grid(data: Observations, grid: int = 64) -> dict[str, Array]:
    """With ``grid`` cells along each axis of the bounding box, x first. Gaps hold zeros.

    ``readings`` and ``mask``: ``(excitations, 1 + dim, *cells)``, the means in each cell of the
    potential and of its derivatives. ``offsets``: ``(dim, *cells)``, the mean place of a cell's
    sensors, from its centre and in cells. ``sources``: ``(excitations, *cells)``, the density of
    the sources, wells and electrodes. ``inside``: ``(*cells,)``. Each kind of image that was read
    adds its means ``(excitations, *cells)`` under its own name, such as ``jx`` or ``bz``.
    """
    domain = data.domain
    readings = data.measurements
    cells = (grid,) * data.dim
    centres = cell_centres(domain, grid)
    count = grid**data.dim

    def places(points: Array) -> Array:
        steps = ((points - domain.lower) / domain.sides * grid).astype(int).clip(0, grid - 1)
        return np.asarray(np.ravel_multi_index(tuple(steps.T), cells))

    def means(points: Array, values: Array) -> tuple[Array, Array]:
        """Of ``(points, ...)``, as ``(..., *cells)``, and where there are any."""
        series = values.reshape(len(points), -1).T
        at = places(points)
        sums, counts = (
            np.array([np.bincount(at, row, count) for row in part])
            for part in (np.nan_to_num(series), np.isfinite(series))
        )
        shape = (*values.shape[1:], *cells)
        return (sums / np.maximum(counts, 1)).reshape(shape), counts.reshape(shape) > 0

    potential, gradient = readings.on_grid(data.excitations)
    if readings.is_difference.any():
        potential = _as_potentials(readings, data.excitations)
    values, mask = means(readings.sensors, np.concatenate([potential[..., None], gradient], axis=2))
    used = readings.sensors[readings.sensors_in_use]
    inside = data.survey.body.holds(centres)
    offsets = means(used, (used - centres[places(used)]) / domain.sides * grid)[0]
    if experiment := data.experiment:
        setup = experiment.setup
        sources = np.array([evaluate(e.source, centres) for e in setup.excitations]) * inside
        for k, density in enumerate(sources):
            rates = [(well.at, well.rate) for well in data.survey.wells(k)] + [
                (ball.centre, float(condition.value))
                for ball, condition in data.survey.electrodes(k)
                if condition.kind in ("current", "electrode")
            ]
            for at, rate in rates:
                density[places(np.array([at]))] += (
                    rate * count / domain.volume / setup.body.thickness
                )
    else:
        sources = means(data.points, data.source)[0]
    if any(kind not in NAMED.values() for kind in readings.kinds if type(kind) in OFF_GRID):
        raise InputError(
            "readings along screens, tilted or weighted have no place on a grid of cells"
        )
    fields = {"readings": values, "offsets": offsets, "sources": sources.reshape(-1, *cells)}
    for name, kind in NAMED.items():
        if kind in readings.kinds and kind not in USUAL:
            of_kind = readings.take(
                readings.component - POTENTIAL == readings.receivers.index(kind)
            )
            image = np.full((len(of_kind.sensors), data.excitations), np.nan)
            image[of_kind.sensor, of_kind.excitation] = of_kind.value
            fields[name] = means(of_kind.sensors, image)[0]
    flags = {"mask": mask, "inside": inside.reshape(cells)}
    return {name: array.astype(np.float32) for name, array in fields.items()} | flags
