"""The key ``screen``: potentials that are means along the screens of observation wells."""

from dataclasses import replace

import numpy as np

from ...geometry.body import Body
from ...support.errors import InputError
from ...survey.consistency import extent, outside
from ...survey.readings import POTENTIAL, Readings
from ...survey.receivers import Screen
from ...tensors import Array
from ..tables.columns import Sheet

MOST_LENGTHS = 200
"""Each distinct length is a receiver of its own."""


def with_screens(
    readings: Readings, sheet: Sheet, rows: Array, screen: float | str, body: Body
) -> Readings:
    """``rows``: each reading's in the sheet. ``screen``: a length, or the name of a column."""
    if readings.is_difference.any() or readings.voxel is not None:
        raise InputError("readings.screen: it cannot go with a reference, or with voxels")
    if not (readings.component == POTENTIAL).any():
        raise InputError("readings.screen: it is for potentials, and none is read")
    if isinstance(screen, str):
        sheet.refuse(sheet.columns["screen"] < 0, "screen", "a length cannot be negative")
        lengths = np.nan_to_num(sheet.columns["screen"][rows])
    else:
        lengths = np.full(len(rows), screen)
    lengths = np.where(readings.component == POTENTIAL, lengths, 0)
    half = np.outer(lengths / 2, np.eye(body.dim)[-1])
    sticks_out = outside(body, readings.points - half) | outside(body, readings.points + half)
    if sticks_out.any():
        first = sticks_out.argmax()
        raise InputError(
            f"{sheet.source}, row {sheet.rows[rows[first]]}: a screen of length {lengths[first]:g} "
            f"about {readings.points[first].tolist()} reaches beyond the body, {extent(body)}. A "
            "sensor's place is the middle of its screen"
        )
    distinct = np.unique(lengths[lengths > 0])
    if len(distinct) > MOST_LENGTHS:
        raise InputError(f"readings.screen: round the lengths to at most {MOST_LENGTHS} values")
    added = len(readings.receivers) + POTENTIAL + np.searchsorted(distinct, lengths)
    return replace(
        readings,
        receivers=(*readings.receivers, *map(Screen, distinct.tolist())),
        component=np.where(lengths > 0, added, readings.component),
    )
