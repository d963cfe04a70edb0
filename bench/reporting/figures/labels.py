"""Fitting users' labels, of any length, into the room that a figure has for them."""

import re
from collections.abc import Callable, Iterator, Sequence
from functools import lru_cache

from matplotlib.font_manager import FontProperties
from matplotlib.textpath import text_to_path

SMALL = 8
"""The font size of legends and headings, in points."""
LINE = 0.14
"""The height of a line of that size, in inches."""
MOST_LINES = 4
_BREAKS = (r"(?=\[)|(?<=[, ])", r"(?<==)|(?<=[a-z0-9]{2}-)", "")
"""Between a label's parts, or else within a part, or else anywhere."""


def shortened(label: str, most: int) -> str:
    return label if len(label) <= most else f"{label[: most // 2 - 1]}\u2026{label[-(most // 2) :]}"


def text_inches(text: str) -> float:
    font = FontProperties(size=SMALL)
    return text_to_path.get_text_width_height_descent(text, font, ismath=False)[0] / 72


def _pieces(text: str, fits: Callable[[str], bool], breaks: Sequence[str]) -> Iterator[str]:
    if not breaks or fits(text):
        yield text
    else:
        for part in re.split(breaks[0], text):
            yield from _pieces(part, fits, breaks[1:])


@lru_cache(maxsize=256)
def wrapped(label: str, inches: float) -> str:
    """In lines no wider than ``inches``. Of too many, the middle ones are left out."""

    def fits(text: str) -> bool:
        return text_inches(text) <= inches

    lines = [""]
    for piece in _pieces(re.sub(r"(?a)\s+", " ", shortened(label, 200)), fits, _BREAKS):
        if fits(lines[-1] + piece):
            lines[-1] += piece
        else:
            lines.append(piece)
    if len(lines) > MOST_LINES:
        lines[1 : 2 - MOST_LINES] = ["\u2026"]
    return "\n".join(line.strip() for line in lines)
