"""The rows of totals and means that people add to a table."""

import logging
import re
from collections import deque
from collections.abc import Collection, Iterable, Iterator, Sequence

import numpy as np

from ...tensors import Array

MOST_SUMMARIES = 10
LEAST_SUMMED = 5
"""Among fewer rows, the last may be the sum of the others by chance, as in 0, 1, 2, 3."""
_LABEL = re.compile(
    r"((grand|sub) ?)?totals?|sums?|mean|average|avg|median|min(imum)?|max(imum)?|count"
    r"|sd|std|st(d|andard)?\.? ?dev(iation)?",
    re.I,
)
Row = tuple[int, Sequence[str]]
"""A line's number, and its cells."""


def note_summary(source: str, number: int) -> None:
    logging.getLogger("anisobench").warning(
        "%s: row %d sums up the others, and is left out", source, number
    )


def _label(cells: Sequence[str], texts: Collection[int]) -> str | None:
    for place, cell in enumerate(cells):
        if word := cell.strip(" :.").lower():
            return word if place not in texts and _LABEL.fullmatch(word) else None
    return None


def without_labelled_summaries(
    source: str, rows: Iterable[Row], texts: Collection[int]
) -> Iterator[Row]:
    """``texts``: the places of columns whose cells may be any name."""
    last: deque[Row] = deque()
    for row in rows:
        last.append(row)
        if len(last) > MOST_SUMMARIES:
            yield last.popleft()
    labels = [_label(cells, texts) for _, cells in last]
    end = len(last)
    # A label that recurs says what kind of reading its rows hold.
    while end > 1 and labels[end - 1] and labels.count(labels[end - 1]) == 1:
        end -= 1
    yield from list(last)[:end]
    for number, _ in list(last)[end:]:
        note_summary(source, number)


def row_of_totals(columns: Sequence[Array]) -> int | None:
    """The first row or one of the last, if it is the sum of all the others, whatever its label."""
    count = min(map(len, columns), default=0)
    if count <= LEAST_SUMMED:
        return None
    sums = np.array([np.nansum(column) for column in columns])
    for index in (0, *range(count)[-MOST_SUMMARIES:]):
        row = np.array([column[index] for column in columns])
        is_filled = np.isfinite(row)
        is_sum = np.isclose(sums - row, row, rtol=1e-3, atol=0)
        if np.count_nonzero(row[is_filled]) > 1 and is_sum[is_filled].all():
            return index
    return None
