"""The numbers or coordinates that some programs write along the edges of a picture."""

import logging
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ...support.errors import InputError
from ...tensors import Array
from .numbers import rounding_of

EVEN = 0.05
"""The steps of an axis differ by less than this share, apart from the rounding of its values."""


@dataclass(frozen=True)
class Picture:
    pixels: Array
    """``(rows, columns)``, as in the file."""
    axes: tuple[Array | None, Array | None] = (None, None)
    """What the file writes for each column, and for each row."""


def _steps(line: Array) -> Array:
    """From each value to the next, over any gaps. A line that is mostly gaps has none."""
    places = np.flatnonzero(np.isfinite(line))
    if len(places) <= len(line) / 2:
        return np.empty(0)
    return np.diff(line[places]) / np.diff(places)


def is_monotonic(line: Array) -> bool:
    """A value may repeat, as those of a coarsely rounded axis do."""
    moves = _steps(line)[_steps(line) != 0]
    return len(moves) > 1 and bool((moves > 0).all() or (moves < 0).all())


def _rounding(line: Array) -> float:
    """That of its largest values, which is the coarsest if all have equally many digits."""
    return rounding_of(np.unique(np.abs(line[np.isfinite(line)]))[-3:])


def _is_even(line: Array) -> bool:
    if not is_monotonic(line):
        return False
    steps = _steps(line)
    return bool(np.ptp(steps) < EVEN * np.abs(steps).mean() + _rounding(line))


def _stands_apart(line: Array, pixels: Array) -> bool:
    """From the lines of ``pixels`` that follow it."""
    following = pixels[np.isfinite(pixels).any(axis=1)][:2]
    if not is_monotonic(line) or len(following) < 2:
        return False
    gaps = np.abs(np.diff([line, *following], axis=0))
    gaps = gaps[:, np.isfinite(gaps).all(axis=0)]
    step = abs(_steps(line).mean())
    return gaps.size > 0 and bool(gaps[0].mean() > 3 * gaps[1].mean() + step / 2)


def _used(matrix: Array) -> Array:
    """The matrix without the empty rows and columns that a spreadsheet may add after it."""
    rows, columns = np.nonzero(np.isfinite(matrix))
    return matrix[: rows.max(initial=0) + 1, : columns.max(initial=0) + 1]


def with_leading_axes(path: Path, matrix: Array) -> Picture:
    """Axes in the first row and column show by an empty corner, or by standing apart."""
    used = _used(matrix)
    edges = used[0, 1:], used[1:, 0]
    apart = _stands_apart(edges[0], used[1:, 1:]), _stands_apart(edges[1], used[1:, 1:].T)
    has_both = bool(np.isnan(used[0, 0])) and all(map(_is_even, edges))
    if np.isnan(used[0, 0]) and all(apart) and not has_both:
        raise InputError(
            f"{path}: its first row and column are axes with uneven steps, so it has no one size "
            "of pixel. Save it as a table with the columns x, y and u"
        )
    top = int(has_both or (apart[0] and _is_even(edges[0])))
    column = used[top:, 0]
    left = int(has_both or (_is_even(column) and _stands_apart(column, used[top:, 1:].T)))
    axes = (matrix[0, left:] if top else None, matrix[top:, 0] if left else None)
    return Picture(matrix[top:, left:], axes)


def with_spare_axes(picture: Picture, counts: Array) -> Picture:
    """An even line at an edge is an axis too if a body of ``counts`` pixels has no room for it."""
    pixels = picture.pixels
    axes = list(picture.axes)
    for across in (0, 1):
        for end, inner in ((0, 1), (-1, -2)):
            size = pixels.shape[across]
            if abs(size - 1 - counts[1 - across]) > 0.25 or size < 2:
                break
            edge, neighbour = pixels.take([end, inner], across).swapaxes(0, across)
            length = _used(pixels).shape[1 - across]
            if _is_even(edge[:length]) and not _is_even(neighbour[:length]):
                pixels = np.delete(pixels, end, across)
                axes[across] = edge
                if (other := axes[1 - across]) is not None:
                    axes[1 - across] = np.delete(other, end)
    return Picture(pixels, (axes[0], axes[1]))


def _is_numbering(axis: Array) -> bool:
    """Cameras and data frames count pixels from the top left corner, whichever way y runs."""
    places = np.flatnonzero(np.isfinite(axis))
    values = axis[places]
    return bool((values % 1 == 0).all() and (np.abs(np.diff(values)) == np.diff(places)).all())


def coordinates(path: Path, name: str, axis: Array | None, has_unit: bool) -> Array | None:
    """The axis of ``name``, unless it only numbers the pixels. A note says which."""
    if axis is None or np.isfinite(axis).sum() < 2:
        return None
    is_numbering = _is_numbering(axis) and not has_unit
    meaning = f"values of {name}"
    if is_numbering:
        meaning = (
            "the numbers of pixels, with the top row first. If they are coordinates, write their "
            "unit in the corner, as in (mm)"
        )
    logging.getLogger("anisobench").warning(
        "%s: the even steps in its first or last %s are taken for an axis, and for %s",
        *(path, "row" if name == "x" else "column", meaning),
    )
    return None if is_numbering else axis


def centres(path: Path, name: str, axis: Array, pixel: float) -> Array:
    """The pixels' coordinates, from an axis that may be rounded, and in mm beside a body in m."""
    lines = np.flatnonzero(np.isfinite(axis))
    step = np.polyfit(lines, axis[lines], 1)[0]
    unit = 10 ** np.round(np.log10(pixel / abs(step)))
    if abs(unit * abs(step) / pixel - 1) > EVEN + _rounding(axis) / np.ptp(axis[lines]):
        raise InputError(
            f"{path}: its axis of {name} has steps of {abs(step):.4g}, but readings.pixel is "
            f"{pixel:g}. Correct that, or give readings.origin to use the axis's direction alone"
        )
    return unit * axis[lines].mean() + np.sign(step) * pixel * (np.arange(len(axis)) - lines.mean())
