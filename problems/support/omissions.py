"""The one place that tells the user what of a file was left out, and why."""

import logging
from collections.abc import Mapping, Sequence

import numpy as np

from ..tensors import Array

MOST_NAMED = 20


def left_out(source: object, causes: Mapping[str, Array], things: str = "readings") -> Array:
    """Flags for what any cause leaves out. Each cause is counted in a note.

    ``causes``: by the rest of the sentence "these readings ...", flags of one shape. A reading
    counts under the first cause that flags it.
    """
    flags = np.zeros(np.shape(next(iter(causes.values()))), bool)
    for cause, found in causes.items():
        if count := np.count_nonzero(found & ~flags):
            logging.getLogger("anisobench").warning(
                "%s: %d of %d %s %s, and are left out", source, count, flags.size, things, cause
            )
        flags |= found
    return flags


def note_unused(source: object, columns: Sequence[str]) -> None:
    if columns:
        more = f", and {len(columns) - MOST_NAMED} more" if len(columns) > MOST_NAMED else ""
        logging.getLogger("anisobench").warning(
            "%s: ignored the columns %s%s", source, ", ".join(columns[:MOST_NAMED]), more
        )
