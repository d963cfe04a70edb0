"""Simulated images: what receivers read of a solved body, as means over their voxels."""

from collections.abc import Callable

import numpy as np

from ..geometry.box import product_grid
from ..geometry.grid import Grid
from ..support.errors import InputError
from ..survey.readings import POTENTIAL, Readings
from ..survey.receivers import MU_0, Fields, MagneticField
from ..survey.setup import Setup
from ..tensors import Array, TensorField

Solved = Callable[[Array], tuple[Array, Array]]
"""Maps points to potentials ``(points, excitations)`` and their gradients."""
SAMPLES = {2: 3, 3: 2}
"""Along each axis of a voxel, unless that would make more than `MOST_SAMPLES` in all."""
MOST_SAMPLES = 2_200_000
POINTS_AT_ONCE = 200_000
LAYERS = 40


def _biot_savart(grid: Grid, currents: Array, thickness: float) -> Array:
    """``(cells, excitations)``: the sum over point currents at the other cells' centres.

    A sheet is cut into layers, and the field is the mean over them.
    """
    from scipy.signal import fftconvolve

    steps = np.meshgrid(*[np.arange(1.0 - n, n) for n in grid.shape], indexing="ij", sparse=True)
    offsets = [sum(edge * step for edge, step in zip(row, steps)) for row in grid.edges]
    squares = np.sum([offset**2 for offset in offsets], axis=0)
    squares[squares == 0] = np.inf
    if grid.dim == 3:
        sizes = squares**-1.5
    else:
        gaps = np.append(0, np.geomspace(grid.spacings.min() / 8, thickness, LAYERS * 8))
        middles = (gaps[1:] + gaps[:-1]) / 2
        shares = 2 * np.diff(gaps)
        sizes = sum(
            w * (1 - z / thickness) * (squares + z**2) ** -1.5 for z, w in zip(middles, shares)
        )
    x, y = (MU_0 / (4 * np.pi) * grid.cell_volume * offset * sizes for offset in offsets[:2])
    images = np.moveaxis(currents, 0, -1).reshape(*currents.shape[1:], *grid.shape)
    fields = [
        fftconvolve(y, image[0], "valid") - fftconvolve(x, image[1], "valid") for image in images
    ]
    return np.reshape(fields, (len(fields), -1)).T


def read(setup: Setup, tensor: TensorField, solved: Solved, readings: Readings) -> Array:
    """``(readings,)``, which must all be means over voxels or all be values at points."""
    body = setup.body
    voxel = np.zeros((setup.body.dim,) * 2) if readings.voxel is None else readings.voxel
    count = SAMPLES[body.dim] if voxel.any() else 1
    while count > 1 and count**body.dim * len(readings.sensors) > MOST_SAMPLES:
        count -= 1
    within = product_grid([(np.arange(count) + 0.5) / count - 0.5] * body.dim) @ voxel.T
    points = (readings.sensors[:, None] + within).reshape(-1, body.dim)

    def fields(at: Array) -> list[Fields]:
        potentials, gradients = solved(at)
        tensors = tensor(at)
        return [
            Fields(u, slope, tensors) for u, slope in zip(potentials.T, gradients.swapaxes(0, 1))
        ]

    def in_chunks(function: Callable[[Fields], Array], at: Array) -> Array:
        chunks = np.array_split(at, len(at) // POINTS_AT_ONCE + 1)
        return np.concatenate([np.stack([*map(function, fields(chunk))], 1) for chunk in chunks])

    values = np.zeros(len(readings))
    for receiver in readings.kinds:
        if not isinstance(receiver, MagneticField):
            image = sum(
                weight * in_chunks(receiver.value, points + offset)
                for offset, weight in zip(*receiver.footprint(body.dim))
            )
        elif receiver != MagneticField():
            raise InputError("readings: bz is simulated along z only, and these scans are tilted")
        elif not voxel.any():
            raise InputError("readings.voxel: a simulation of bz needs it")
        else:
            grid = Grid.covering(body.bounds, points[0], voxel / count)
            inside = body.holds(grid.centroids)
            currents = np.zeros((grid.size, len(setup.excitations), 2))
            currents[inside] = in_chunks(
                lambda at: -np.einsum("pab,pb->pa", at.tensor[:, :2], at.gradient),
                grid.centroids[inside],
            )
            cells = np.ravel_multi_index(grid.indices(points).astype(int).T, grid.shape, "clip")
            image = _biot_savart(grid, currents, body.thickness)[cells]
        means = np.reshape(image, (len(readings.sensors), len(within), -1)).mean(axis=1)
        rows = readings.component - POTENTIAL == readings.receivers.index(receiver)
        values[rows] = means[readings.sensor[rows], readings.excitation[rows]]
    return values
