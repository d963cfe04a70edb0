"""A camera's export: a bare matrix of readings, perhaps with axes, and with several frames."""

import csv
import logging
import re
from collections import Counter
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from ...geometry.box import Box
from ...support.errors import InputError
from ...support.text import decoded, require_file
from ...tensors import Array
from .axes import Picture, centres, coordinates, is_monotonic, with_leading_axes, with_spare_axes
from .columns import MAX_BYTES, Sheet, require_size, unit_of
from .numbers import is_cell, is_number, rounding_of, sheet_from_rows
from .units import size_of

LEAST_WIDTH = 4
MOST_FRAME_ROWS = 4096
ALIKE = 0.1
"""Frames differ from one another by less than this share of what shifted ones do."""
SEAM = 5
"""From one frame to the next, the values jump by so many times their usual change between rows."""
_log = logging.getLogger("anisobench")
_COMMENT = re.compile(r"%|#(?![A-Z])")
"""A cell such as #DIV/0! starts a row of the picture."""


def _split(lines: list[str], delimiter: str) -> list[list[str]]:
    if delimiter == " ":
        return [line.split() for line in lines]
    return list(csv.reader(lines, delimiter=delimiter, skipinitialspace=True))


Rows = list[tuple[int, list[str]]]
"""Each line's number, and its cells."""


def _is_remark(cells: list[str]) -> bool:
    """A comment, or a label on a line of its own, which a spreadsheet pads with empty cells."""
    return bool(_COMMENT.match(cells[0])) or not (is_cell(cells[0]) or any(cells[1:]))


def _matrix_rows(path: Path) -> Rows:
    """Lines of text and comments are passed over, before the matrix and between its frames."""
    require_file(path, MAX_BYTES)
    lines = decoded(path).replace("\0", "").split("\n")
    require_size(path, len(lines), 0)
    for delimiter in ("\t", ";", ",", "|", " "):
        try:
            split = _split(lines, delimiter)
        except csv.Error as error:
            raise InputError(f"{path}: {error}; is a quotation mark left open?") from None
        rows = [(n, c) for n, c in enumerate(split, 1) if len(c) > 1 or any(c)]
        first = next((n for n, cells in rows if sum(map(is_number, cells)) >= LEAST_WIDTH), None)
        if first:
            break
    else:
        raise InputError(f"{path}: it holds no matrix of numbers")
    rows = [(n, c) for n, c in rows if n >= first and not _is_remark(c)]
    if not rows:
        raise InputError(f"{path}: it holds no matrix of numbers")
    width = Counter(len(cells) for _, cells in rows).most_common(1)[0][0]
    rows = [(n, c) for n, c in rows if len(c) == width or (any(c) and is_cell(c[0]))]
    for number, cells in rows:
        if len(cells) != width:
            raise InputError(
                f"{path}, row {number}: {len(cells)} pixels, where others have {width}"
            )
    return rows


def _are_frames(pieces: list[Array]) -> bool:
    """All are equally high, though a recording may have cut the last one short."""
    heights = [len(piece) for piece in pieces]
    return len(pieces) > 1 and len({*heights[:-1]}) == 1 and heights[-1] <= heights[0] > 1


def _restarts(column: Array) -> Array:
    """Flags for the rows at which an axis in this first column starts anew."""
    starts = np.isclose(column, column[0], rtol=0, atol=0, equal_nan=True)
    starts[1:] &= ~starts[:-1]  # a rounded axis may repeat its first value
    height = 1 + starts[1:].argmax()
    repeats = np.array_equal(column[height:], column[:-height], equal_nan=True)
    return starts & (repeats and is_monotonic(column[height + 1 : 2 * height]))


def _holds_labels(rows: Rows, place: int) -> bool:
    """Whether this column has no number, and some text that is no gap."""
    column = [cells[place] for _, cells in rows]
    return not any(map(is_number, column)) and not all(map(is_cell, column))


def _pictures(path: Path, rows: Rows, body_rows: float) -> list[Picture]:
    """A label, a break in the lines, or an axis that starts anew begins the next frame.

    So does a row of empty cells, if the matrix is higher than the ``body_rows``.
    """
    number, (corner, *header) = rows[0]
    is_text = corner[:1] != "#" and not is_cell(corner)
    is_named = is_text and any(is_number(cells[0]) for _, cells in rows)
    if is_named:
        rows = [(number, ["", *header]), *rows[1:]]  # the name of the axes, such as y/x
    has_labels = _holds_labels(rows, 0)
    has_closing_separator = not any(cells[-1].strip() for _, cells in rows)
    start = 1 if has_labels else 0
    stop = len(header) if has_closing_separator or _holds_labels(rows, -1) else len(header) + 1
    places = {str(i + 1): i for i in range(start, stop)}
    if not places:
        raise InputError(f"{path}: it holds no matrix of numbers")
    sheet = sheet_from_rows(str(path), places, [], rows, is_bare=True)
    matrix = sheet.stacked(list(places))
    if len(matrix) < 2:
        return [Picture(matrix)]
    is_labelled = np.array([has_labels and bool(cells[0].strip()) for _, cells in rows])
    if is_labelled[1:].all():
        _log.warning(
            "%s: its first column holds text, and is not read, so the first row is the top. If "
            "that column is an axis, leave only its numbers",
            path,
        )
    ways = [
        np.split(matrix, 1 + np.flatnonzero(starts))
        for starts in (is_labelled[1:], np.diff(sheet.rows) > 1, _restarts(matrix[:, 0])[1:])
    ]
    filled = np.flatnonzero(np.isfinite(matrix).any(axis=1))
    pieces = np.split(matrix[filled], 1 + np.flatnonzero(np.diff(filled) > 1))
    if len(matrix) > body_rows + 0.25 and len(pieces[0]) > body_rows - 0.25:
        ways.append(pieces)
    frames = next(filter(_are_frames, ways), [matrix])
    pictures = [with_leading_axes(path, frame) for frame in frames]
    if is_named and pictures[0].axes[0] is None:
        raise sheet.fault(0, "1", f"'{corner[:40]}' is not a number; leave a gap empty")
    return pictures


def _unlikeness(pixels: Array, shift: int, height: int) -> float:
    """One less the correlation of the first ``height`` rows with those ``shift`` further down."""
    later = pixels[shift : shift + height]
    pair = np.stack([pixels[: len(later)].ravel(), later.ravel()])
    pair = pair[:, np.isfinite(pair).all(axis=0)]
    if not pair.size or not np.ptp(pair, axis=1).all():
        return 1.0
    return max(1 - float(np.corrcoef(pair)[0, 1]), 1e-9)


def _has_seams(pixels: Array, height: int) -> bool:
    """Whether the values jump after every ``height`` rows."""
    changes = np.abs(np.diff(pixels, axis=0))
    is_compared = np.isfinite(changes)
    jumps = np.nansum(changes, axis=1) / is_compared.sum(axis=1).clip(1)
    usual = np.median(jumps) + rounding_of(pixels)
    return bool(jumps[height - 1 :: height].min() > SEAM * usual)


def _repeat_height(pixels: Array, least: int) -> int | None:
    """The fewest rows, from ``least`` on, after which the picture comes again."""
    heights = range(least, min(2 * len(pixels) // 3, MOST_FRAME_ROWS) + 1)
    misses = {height: _unlikeness(pixels, height, height) for height in heights}
    closest = min(misses.values(), default=1.0)
    for height, miss in misses.items():
        if miss <= 2 * closest and miss < ALIKE * min(_unlikeness(pixels, height // 2, height), 1):
            return height
    return None


def _frame_height(pixels: Array, counts: Array) -> int:
    """Where nothing in the file parts the frames. ``counts``: the body's size in pixels.

    A matrix that is too high for the body needs one sign of frames: it holds the body's size
    several times, repeats itself, or has seams. One that the body has room for needs the last two.
    """
    rows, columns = pixels.shape
    least = max(int(np.ceil(min(counts[1], rows) - 0.25)), 2)
    if rows % least == 0 and np.abs(counts - [columns, least]).max() < 0.25:
        return least
    sample = pixels[:, :: max(columns // 16, 1)]
    for height in range(LEAST_WIDTH, rows // 2 + 1):
        is_seamed = rows % height == 0 and _has_seams(sample, height)
        if is_seamed and (height >= least or _unlikeness(sample, height, height) < ALIKE):
            return height
    return _repeat_height(sample, least) or rows


def _frames(path: Path, rows: Rows, counts: Array) -> list[Picture]:
    pictures = _pictures(path, rows, counts[1])
    pixels, axes = pictures[0].pixels, pictures[0].axes
    if len(pictures) > 1 or not pixels.size or axes[1] is not None:
        return pictures
    height = _frame_height(pixels, counts)
    return [Picture(pixels[n : n + height], axes) for n in range(0, len(pixels), height)]


def read_frames(path: Path) -> list[Array]:
    """Each picture as ``(rows, columns)``, as far as the file alone tells them apart."""
    return [frame.pixels for frame in _frames(path, _matrix_rows(path), np.full(2, np.inf))]


def _chosen(path: Path, frames: list[Picture], number: int | None, body_rows: float) -> Picture:
    """``body_rows``: the body's height in pixels."""
    heights, widths = zip(*(frame.pixels.shape for frame in frames))
    if len(frames) == 1 and number in (None, 1):
        return frames[0]
    has_rows_axis = any(frame.axes[1] is not None for frame in frames)
    is_one_picture = len({*widths}) == 1 and sum(heights) < body_rows + 0.25 and not has_rows_axis
    if number is None and is_one_picture:
        pixels = np.vstack([frame.pixels for frame in frames])
        if not _has_seams(pixels, heights[0]):
            return Picture(pixels, frames[0].axes)
    if number is None or number > len(frames):
        choices = f"1 to {len(frames)}" if len(frames) > 1 else "1"
        raise InputError(
            f"{path}: it holds {len(frames)} frame(s) of {heights[0]} rows each. Choose one "
            f"with picture = {choices}, under [readings] or in each excitation"
        )
    if heights[number - 1] < heights[0] - 1:
        raise InputError(f"{path}: picture {number} is cut short. Choose an earlier one")
    return frames[number - 1]


def _numbered(is_read: Array, is_rising: bool, count: float) -> Array:
    """Each line's number from the corner. An empty margin counts, unless ``count`` lacks room."""
    numbers = np.arange(len(is_read))[:: 1 if is_rising else -1]
    margin = numbers[is_read].min()
    return numbers - margin if abs(len(numbers) - margin - count) < 0.25 else numbers


def read_image(
    path: Path, pixel: Array, body: Box, origin: Sequence[float] | None, frame: int | None = None
) -> Sheet:
    """A reading lies at its pixel's centre. ``frame`` counts from one.

    ``origin`` is the lower left corner of the picture, by default that of the ``body``. A picture
    of another size than the body lies where its axes say.
    """
    corner = np.array(origin or body.lower)
    pixel = np.broadcast_to(pixel, 2)
    counts = (body.upper - corner) / pixel
    rows = _matrix_rows(path)
    first_cell = rows[0][1][0]
    has_unit = size_of(unit_of(first_cell) or first_cell, "length") is not None
    frames = _frames(path, rows, counts)
    picture = with_spare_axes(_chosen(path, frames, frame, counts[1]), counts)
    read = np.isfinite(picture.pixels)
    if not read.any():
        raise InputError(f"{path}: it holds no matrix of numbers")
    if len(read) >= 2 * counts[1] and picture.axes[1] is None and frame is None:
        _log.warning(
            "%s: its %d rows are read as one frame, although the body is only %.0f pixels high. If "
            "they are several frames, put a blank line between those",
            *(path, len(read), counts[1]),
        )
    lines = []
    for k, name in enumerate("xy"):
        axis = coordinates(path, name, picture.axes[k], has_unit)
        is_rising = name == "x" if axis is None else np.nansum(np.diff(axis)) > 0
        numbers = _numbered(read.any(axis=k), is_rising, counts[k])
        fills_body = abs(numbers[read.any(axis=k)].max() + 1 - counts[k]) < 0.25
        if axis is None or origin or fills_body:
            lines.append(corner[k] + pixel[k] * (numbers + 0.5))
        else:
            lines.append(centres(path, name, axis, pixel[k]))
    x, y = (grid.ravel() for grid in np.meshgrid(*lines))
    row = np.indices(read.shape)[0].ravel()
    return Sheet(str(path), {"x": x, "y": y, "u": picture.pixels.ravel()}, row + 1)
