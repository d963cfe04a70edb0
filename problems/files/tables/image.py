"""A camera's export: a bare matrix of readings, whose first row is the top of the picture."""

import csv
import logging
import re
from collections import Counter
from pathlib import Path

import numpy as np

from ...support.errors import InputError
from ...support.text import decoded, require_file
from ...tensors import Array
from .columns import MAX_BYTES, Sheet, require_size
from .numbers import is_cell, is_number, sheet_from_rows

LEAST_WIDTH = 4
EVEN = 0.05
"""The steps of an axis differ by less than this share, which allows for rounded coordinates."""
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


def _is_even(line: Array) -> bool:
    steps = np.diff(line)
    return len(steps) > 1 and bool(np.ptp(steps) < EVEN * np.abs(steps).mean())


def _is_axis(line: Array, pixels: Array) -> bool:
    """Whether evenly spaced values stand apart from the lines of ``pixels`` that follow them."""
    following = pixels[np.isfinite(pixels).any(axis=1)][:2]
    if not _is_even(line) or len(following) < 2:
        return False
    gaps = np.abs(np.diff([line, *following], axis=0))
    gaps = gaps[:, np.isfinite(gaps).all(axis=0)]
    step = abs(line[1] - line[0])
    return gaps.size > 0 and bool(gaps[0].mean() > 3 * gaps[1].mean() + step / 2)


def _used(matrix: Array) -> Array:
    """The matrix without the empty rows and columns that a spreadsheet may add after it."""
    rows, columns = np.nonzero(np.isfinite(matrix))
    return matrix[: rows.max(initial=0) + 1, : columns.max(initial=0) + 1]


def _without_axes(path: Path, matrix: Array) -> Array:
    """Some programs number or measure the columns and the rows."""
    used = _used(matrix)
    has_both = bool(np.isnan(used[0, 0])) and _is_even(used[0, 1:]) and _is_even(used[1:, 0])
    top = has_both or _is_axis(used[0, 1:], used[1:, 1:])
    used = used[int(top) :]
    left = has_both or _is_axis(used[:, 0], used.T[1:])
    if passed := " and ".join(["row"] * top + ["column"] * left):
        _note_axis(path, f"first {passed}")
    return matrix[int(top) :, int(left) :]


def _note_axis(path: Path, where: str) -> None:
    logging.getLogger("anisobench").warning(
        "%s: the even steps in its %s are taken for an axis, and passed over. The first row of "
        "pixels is the top of the picture",
        *(path, where),
    )


def _without_spare_axes(path: Path, matrix: Array, counts: Array) -> Array:
    """An even line at an edge is an axis too if a body of ``counts`` pixels has no room for it."""
    for axis, name in enumerate(("row", "column")):
        for end, inner, place in ((0, 1, "first"), (-1, -2, "last")):
            if abs(matrix.shape[axis] - 1 - counts[1 - axis]) > 0.25 or matrix.shape[axis] < 2:
                break
            lines = _used(matrix).shape[1 - axis]
            edge = matrix.take(end, axis)[:lines]
            if _is_even(edge) and not _is_even(matrix.take(inner, axis)[:lines]):
                _note_axis(path, f"{place} {name}")
                matrix = np.delete(matrix, end, axis)
    return matrix


def _are_frames(pieces: list[Array]) -> bool:
    """All are equally high, though a recording may have cut the last one short."""
    heights = [len(piece) for piece in pieces]
    return len(pieces) > 1 and len({*heights[:-1]}) == 1 and heights[-1] <= heights[0] > 1


def read_frames(path: Path, body_rows: float = np.inf) -> list[Array]:
    """Each picture as ``(rows, columns)``. A label, or a break in the lines, starts the next.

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
    sheet = sheet_from_rows(str(path), places, [], rows, units_row=False)
    matrix = sheet.stacked(list(places))
    is_labelled = np.array([bool(first and cells[0].strip()) for _, cells in rows])
    ways = [
        np.split(matrix, 1 + np.flatnonzero(starts))
        for starts in (is_labelled[1:], np.diff(sheet.rows) > 1)
    ]
    filled = np.flatnonzero(np.isfinite(matrix).any(axis=1))
    pieces = np.split(matrix[filled], 1 + np.flatnonzero(np.diff(filled) > 1))
    if len(matrix) > body_rows + 0.25 and len(pieces[0]) > body_rows - 0.25:
        ways.append(pieces)
    frames = next(filter(_are_frames, ways), [matrix])
    return [_without_axes(path, frame) for frame in frames]


def _chosen(path: Path, frames: list[Array], number: int | None, body_rows: float) -> Array:
    """``body_rows``: the body's height in pixels."""
    is_one_picture = (
        len({f.shape[1] for f in frames}) == 1 and sum(map(len, frames)) < body_rows + 0.25
    )
    if number is None and (len(frames) == 1 or is_one_picture):
        return np.vstack(frames)
    if number is None or number > len(frames):
        raise InputError(
            f"{path}: it holds {len(frames)} frame(s) of {len(frames[0])} rows each. Choose one "
            f"with picture = 1{f' to {len(frames)}' * (len(frames) > 1)}, under [readings] or in "
            "each excitation"
        )
    if len(frames[number - 1]) < len(frames[0]) - 1:
        raise InputError(f"{path}: picture {number} is cut short. Choose an earlier one")
    return frames[number - 1]


def read_image(
    path: Path, pixel: Array, origin: Array, top: Array, frame: int | None = None
) -> Sheet:
    """``origin`` is the lower left corner of the picture. A reading lies at its pixel's centre.

    Empty margins are pixels, unless the picture reaches the body's ``top`` corner without them.
    ``frame`` counts from one.
    """
    counts = (top - origin) / pixel
    matrix = _chosen(path, read_frames(path, counts[1]), frame, counts[1])
    matrix = _without_spare_axes(path, matrix, counts)
    read = np.isfinite(matrix)
    if not read.any():
        raise InputError(f"{path}: it holds no matrix of numbers")
    left = read.any(axis=0).argmax()
    bottom = read.any(axis=1)[::-1].argmax()
    spare = np.abs(np.subtract(matrix.shape[::-1], [left, bottom]) - counts) < 0.25
    matrix = matrix[: len(matrix) - bottom * spare[1], left * spare[0] :]
    row, column = np.indices(matrix.shape).reshape(2, -1)
    x, y = (origin + pixel * np.stack([column + 0.5, len(matrix) - row - 0.5], axis=1)).T
    return Sheet(str(path), {"x": x, "y": y, "u": matrix.ravel()}, row + 1)
