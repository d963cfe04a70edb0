"""A scanner's NIfTI files in an experiment: the body's mask, and images of readings."""

import logging
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from ...geometry.body import Body
from ...geometry.grid import Mask
from ...support.errors import InputError
from ...survey.consistency import extent
from ...survey.readings import COMPONENTS, NO_REFERENCE, Readings
from ...survey.receivers import NAMED
from ..nifti import Scan

LEAST_COVER = 0.03
"""A scan that spans less of the body's longest side is in another unit than the body."""
_log = logging.getLogger("anisobench")


def read_mask(path: Path) -> Mask:
    """One slice gives a 2D body. Of several pieces, the largest is the body."""
    from scipy.ndimage import label

    scan = Scan.open(path)
    grid = scan.grid(2 if scan.shape[2] == 1 else 3)
    values = scan.volumes()
    if values.shape[3] > 1:
        raise InputError(f"domain.mask: {path} holds {values.shape[3]} volumes, and a mask is one")
    pieces = np.asarray(label(np.nan_to_num(values).reshape(grid.shape) != 0)[0])  # pyright: ignore[reportIndexIssue]
    if not len(sizes := np.bincount(pieces.ravel())[1:]):
        raise InputError(f"domain.mask: every voxel of {path} is zero")
    if stray := sizes.sum() - sizes.max():
        _log.warning("%s: %d voxels do not touch the main body, and are left out", path, stray)
    return Mask.of(grid, pieces == 1 + sizes.argmax())


def read_scan(
    path: Path, contents: Sequence[tuple[int, str]], body: Body, missing: Sequence[float]
) -> Readings:
    """``contents``: the excitation and the quantity of each of the file's volumes."""
    scan = Scan.open(path)
    grid = scan.grid(body.dim)
    values = scan.volumes()
    if values.shape[3] != len(contents):
        expected = ", ".join(f"{name} of excitation {k + 1}" for k, name in contents)
        raise InputError(
            f"{path}: it holds {values.shape[3]} volume(s), where {len(contents)} are expected "
            f"({expected}). Check readings.quantity, and write {{k}} in readings.file for a file "
            "for each excitation"
        )
    inside = body.holds(centres := grid.centroids)
    if not inside.any() or np.ptp(centres, axis=0).max() < LEAST_COVER * body.bounds.sides.max():
        ends = [f"{pick(centres, axis=0).round(6).tolist()}" for pick in (np.min, np.max)]
        raise InputError(
            f"{path}: its voxels lie between {' and '.join(ends)} in metres, which does not fit "
            f"the body, {extent(body)}. With NIfTI files, all lengths are in metres"
        )
    values = values.reshape(grid.size, -1)[inside].T
    is_read = np.isfinite(values) & ~np.isin(values.astype("f4"), np.array(missing, "f4"))
    for k, name in (content for content, row in zip(contents, is_read) if not row.any()):
        raise InputError(f"excitation.{k + 1}: {path} holds no {name} for it inside the body")
    volume, sensor = is_read.nonzero()
    return Readings(
        centres[inside],
        sensor,
        np.array([k for k, _ in contents])[volume],
        np.array([COMPONENTS[name] for _, name in contents])[volume],
        np.full(len(sensor), NO_REFERENCE),
        values[is_read],
        np.full(len(sensor), np.nan),
        tuple(NAMED.values()),
        voxel=grid.edges,
        is_mean=np.ones(len(sensor), bool),
    )
