"""``anisobench solve``: from a measurement file to a tensor file and a figure."""

import logging
from collections.abc import Callable
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np

from ..methods.checks.result import checked
from ..methods.registry import get_method
from ..methods.solving import solve
from ..problems.files.measurements import read_measurements
from ..problems.files.tables.reading import read_sheet
from ..problems.files.writing import FIELD_ENDINGS, require_writable, write_field
from ..problems.geometry import point_cloud
from ..problems.observations import Observations
from ..problems.support.errors import InputError
from ..problems.tensors import Array

GRID_POINTS = {2: 101, 3: 31}
MOST_GRID_POINTS = 5_000_000
OVERHANG = 0.02
"""Points may lie outside by this share of a side without a note, as the domain is inferred."""


def solve_file(
    file: Path,
    out: Path,
    method: str,
    options: dict[str, Any],
    *,
    at: Path | None,
    grid: int | None,
    figure: Path,
    seed: int,
    say: Callable[[str], None],
) -> None:
    from .reporting.figures.fields import save_solution

    solver = get_method(method, **options)
    require_writable(out, FIELD_ENDINGS)
    require_writable(figure, (".png", ".pdf", ".svg"))
    for source in (file, at):
        if source is not None and source.exists() and out.exists() and out.samefile(source):
            raise InputError(f"{out} is also an input; write the result to another file")
    data = read_measurements(file)
    points, cells = (
        (_wanted_points(at, data), None) if at else _grid(data, grid or GRID_POINTS[data.dim])
    )
    try:
        solution = solve(data, solver, seed=seed, say=say)
    except InputError as error:
        raise InputError(f"{file}: {error}") from None
    within = np.clip(points, data.domain.lower, data.domain.upper)
    std = None if solution.std is None else checked(solution.std, within, "standard deviation")
    write_field(out, points, checked(solution.tensor, within), std, cells)
    save_solution(figure, data, solution)
    say(f"Wrote {out} and {figure}.")


def _wanted_points(path: Path, data: Observations) -> Array:
    sheet = read_sheet(path, strict=False)
    points = sheet.positions()
    if points.shape[1] > data.dim and np.ptp(points[:, 2]) == 0:
        points = points[:, :2]
    if points.shape[1] != data.dim:
        raise InputError(f"{path}: the points are {points.shape[1]}D, the measurements {data.dim}D")
    outside = (np.abs(data.domain.to_reference(points)) > 1 + 2 * OVERHANG).any(axis=1)
    if outside.any():
        logging.getLogger("anisobench").warning(
            "%s: %d of %d points lie outside the measured region, the first in row %d. They get "
            "the tensor of the nearest point of that region.",
            *(path, outside.sum(), len(points), sheet.rows[outside][0]),
        )
    return points


def _grid(data: Observations, per_axis: int) -> tuple[Array, Array]:
    """The grid points in the domain, and the cells that they fill, in VTK's order of corners."""
    if per_axis**data.dim > MOST_GRID_POINTS:
        raise InputError(f"--grid {per_axis} gives more than {MOST_GRID_POINTS:,} points")
    points = data.domain.grid(per_axis)
    inside = point_cloud.inside(data, points)
    numbers = np.where(inside, np.cumsum(inside) - 1, -1).reshape((per_axis,) * data.dim)
    low, high = slice(None, -1), slice(1, None)
    face = [(low, low), (high, low), (high, high), (low, high)]
    corners = [
        (*corner, *depth) for depth in product((low, high), repeat=data.dim - 2) for corner in face
    ]
    cells = np.stack([numbers[corner].ravel() for corner in corners], axis=1)
    return points[inside], cells[(cells >= 0).all(axis=1)]
