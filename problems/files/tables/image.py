"""A camera's export: a bare matrix of readings, perhaps with axes, and with several frames."""

import csv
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
from .columns import MAX_BYTES, Sheet, require_size
from .numbers import is_cell, is_number, sheet_from_rows

LEAST_WIDTH = 4
MOST_FRAME_ROWS = 4096
ALIKE = 0.1
"""Frames differ from one another by less than this share of what shifted ones do."""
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
    height = 1 + starts[1:].argmax()
    repeats = np.array_equal(column[height:], column[:-height], equal_nan=True)
    return starts & (repeats and is_monotonic(column[height + 1 : 2 * height]))


def _pictures(path: Path, body_rows: float) -> list[Picture]:
    """A label, a break in the lines, or an axis that starts anew begins the next frame.

    So does a row of empty cells, if the matrix is higher than the ``body_rows``.
    """
    rows = _matrix_rows(path)
    corner, *header = rows[0][1]
    if corner[:1] != "#" and not is_cell(corner) and any(is_number(c[0]) for _, c in rows):
        rows[0] = (rows[0][0], ["", *header])  # the name of the axes, such as y/x
    width = len(rows[0][1])
    # A column of labels has some text that is neither a number nor a gap.
    labels = [any(not is_cell(cells[i]) for _, cells in rows) for i in (0, -1)]
    is_text = [not any(is_number(cells[i]) for _, cells in rows) for i in (0, -1)]
    first, last = (int(a and b) for a, b in zip(labels, is_text))
    last = last or int(not any(cells[-1].strip() for _, cells in rows))  # a closing separator
    places = {str(i + 1): i for i in range(first, width - last)}
    if not places:
        raise InputError(f"{path}: it holds no matrix of numbers")
    sheet = sheet_from_rows(str(path), places, [], rows, is_bare=True)
    matrix = sheet.stacked(list(places))
    if len(matrix) < 2:
        return [Picture(matrix)]
    is_labelled = np.array([bool(first and cells[0].strip()) for _, cells in rows])
    ways = [
        np.split(matrix, 1 + np.flatnonzero(starts))
        for starts in (is_labelled[1:], np.diff(sheet.rows) > 1, _restarts(matrix[:, 0])[1:])
    ]
    filled = np.flatnonzero(np.isfinite(matrix).any(axis=1))
    pieces = np.split(matrix[filled], 1 + np.flatnonzero(np.diff(filled) > 1))
    if len(matrix) > body_rows + 0.25 and len(pieces[0]) > body_rows - 0.25:
        ways.append(pieces)
    frames = next(filter(_are_frames, ways), [matrix])
    return [with_leading_axes(path, frame) for frame in frames]


def read_frames(path: Path) -> list[Array]:
    """Each picture as ``(rows, columns)``, as far as the file alone tells them apart."""
    return [picture.pixels for picture in _pictures(path, np.inf)]


def _unlikeness(pixels: Array, shift: int, height: int) -> float:
    """One less the correlation of the first ``height`` rows with those ``shift`` further down."""
    later = pixels[shift : shift + height]
    pair = np.stack([pixels[: len(later)].ravel(), later.ravel()])
    pair = pair[:, np.isfinite(pair).all(axis=0)]
    if not pair.size or not np.ptp(pair, axis=1).all():
        return 1.0
    return max(1 - float(np.corrcoef(pair)[0, 1]), 1e-9)


def _frame_height(pixels: Array, counts: Array) -> int:
    """Where nothing parts the frames, a matrix is too high for a body of ``counts`` pixels.

    It then holds the body's own size several times, or else it repeats itself.
    """
    rows, columns = pixels.shape
    least = max(int(np.ceil(min(counts[1], rows) - 0.25)), 2)
    if rows % least == 0 and np.abs(counts - [columns, least]).max() < 0.25:
        return least
    sample = pixels[:, :: max(columns // 16, 1)]
    heights = range(least, min(2 * rows // 3, MOST_FRAME_ROWS) + 1)
    misses = {height: _unlikeness(sample, height, height) for height in heights}
    closest = min(misses.values(), default=1.0)
    for height, miss in misses.items():
        if miss <= 2 * closest and miss < ALIKE * min(_unlikeness(sample, height // 2, height), 1):
            return height
    return rows


def _unmarked_frames(picture: Picture, counts: Array) -> list[Picture]:
    if picture.axes[1] is not None:
        return [picture]
    pixels = picture.pixels
    height = _frame_height(pixels, counts)
    return [Picture(pixels[n : n + height], picture.axes) for n in range(0, len(pixels), height)]


def _chosen(path: Path, frames: list[Picture], number: int | None, body_rows: float) -> Picture:
    """``body_rows``: the body's height in pixels."""
    heights, widths = zip(*(frame.pixels.shape for frame in frames))
    if len(frames) == 1 and number in (None, 1):
        return frames[0]
    has_rows_axis = any(frame.axes[1] is not None for frame in frames)
    is_one_picture = len({*widths}) == 1 and sum(heights) < body_rows + 0.25 and not has_rows_axis
    if number is None and is_one_picture:
        return Picture(np.vstack([frame.pixels for frame in frames]), frames[0].axes)
    if number is None or number > len(frames):
        raise InputError(
            f"{path}: it holds {len(frames)} frame(s) of {heights[0]} rows each. Choose one "
            f"with picture = 1{f' to {len(frames)}' * (len(frames) > 1)}, under [readings] or in "
            "each excitation"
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
    frames = _pictures(path, counts[1])
    if len(frames) == 1 and frames[0].pixels.size:
        frames = _unmarked_frames(frames[0], counts)
    picture = with_spare_axes(_chosen(path, frames, frame, counts[1]), counts)
    read = np.isfinite(picture.pixels)
    if not read.any():
        raise InputError(f"{path}: it holds no matrix of numbers")
    lines = []
    for k, name in enumerate("xy"):
        axis = coordinates(path, name, picture.axes[k])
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
