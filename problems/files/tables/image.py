"""A camera's export: a bare matrix of readings, whose first row is the top of the picture."""

import csv
import re
from collections import Counter
from pathlib import Path

import numpy as np

from ...support.errors import InputError
from ...support.text import decoded, require_file
from ...tensors import Array
from .columns import MAX_BYTES, Sheet
from .numbers import is_cell, is_number, sheet_from_rows

LEAST_WIDTH = 4
_COMMENT = re.compile(r"%|#(?![A-Z])")
"""A cell such as #DIV/0! starts a row of the picture."""


def _split(lines: list[str], delimiter: str) -> list[list[str]]:
    if delimiter == " ":
        return [line.split() for line in lines]
    return list(csv.reader(lines, delimiter=delimiter, skipinitialspace=True))


def read_matrix(path: Path) -> Array:
    """``(rows, columns)``. Lines of text above it, and a label before its rows, are passed over."""
    require_file(path, MAX_BYTES)
    lines = decoded(path).replace("\0", "").split("\n")
    for delimiter in ("\t", ";", ",", "|", " "):
        rows = [(n, c) for n, c in enumerate(_split(lines, delimiter), 1) if len(c) > 1 or any(c)]
        numeric = [n for n, cells in rows if sum(map(is_number, cells)) >= LEAST_WIDTH]
        if numeric:
            break
    else:
        raise InputError(f"{path}: it holds no matrix of numbers")
    width = Counter(len(cells) for n, cells in rows if n >= numeric[0]).most_common(1)[0][0]
    rows = [
        (n, c)
        for n, c in rows
        if n >= numeric[0] and not _COMMENT.match(c[0]) and (any(c) or len(c) == width)
    ]
    for number, cells in rows:
        if len(cells) != width:
            raise InputError(
                f"{path}, row {number}: {len(cells)} pixels, where others have {width}"
            )
    # A column of labels has some text that is neither a number nor a gap.
    labels = [any(not is_cell(cells[i]) for _, cells in rows) for i in (0, -1)]
    is_text = [not any(is_number(cells[i]) for _, cells in rows) for i in (0, -1)]
    first, last = (int(a and b) for a, b in zip(labels, is_text))
    last = last or int(not any(cells[-1].strip() for _, cells in rows))  # a closing separator
    places = {str(i + 1): i for i in range(first, width - last)}
    matrix = sheet_from_rows(str(path), places, [], rows, units_row=False).stacked(list(places))
    # Some programs number the columns and the rows, and leave the corner empty or zero.
    top = int(_counts_up(matrix[0, 1:]) and not _counts_up(matrix[1:2, 1:].ravel()))
    left = int(_counts_up(matrix[top:, 0]) and not _counts_up(matrix[top:, 1]))
    return matrix[top:, left:]


def _counts_up(values: Array) -> bool:
    return (
        len(values) > LEAST_WIDTH and values[0] in (0, 1, 2) and bool((np.diff(values) == 1).all())
    )


def read_image(path: Path, pixel: Array, origin: Array, top: Array) -> Sheet:
    """``origin`` is the lower left corner of the picture. A reading lies at its pixel's centre.

    Empty margins are pixels, unless the picture reaches the body's ``top`` corner without them.
    """
    matrix = read_matrix(path)
    counts = (top - origin) / pixel
    read = np.isfinite(matrix)
    left = read.any(axis=0).argmax()
    bottom = read.any(axis=1)[::-1].argmax()
    spare = np.abs(np.subtract(matrix.shape[::-1], [left, bottom]) - counts) < 0.25
    matrix = matrix[: len(matrix) - bottom * spare[1], left * spare[0] :]
    row, column = np.indices(matrix.shape).reshape(2, -1)
    x, y = (origin + pixel * np.stack([column + 0.5, len(matrix) - row - 0.5], axis=1)).T
    return Sheet(str(path), {"x": x, "y": y, "u": matrix.ravel()}, row + 1)
