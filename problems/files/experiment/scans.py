"""A scanner's NIfTI files in an experiment: the body's mask, and images of readings."""

import logging
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from ...geometry.body import Body
from ...geometry.grid import Mask
from ...support.capacity import require_memory
from ...support.errors import InputError
from ...support.omissions import left_out
from ...survey.consistency import extent
from ...survey.readings import COMPONENTS, NO_REFERENCE, Readings
from ...survey.receivers import NAMED, MagneticField, Receiver
from ..nifti import Scan, VectorFrame

LEAST_COVER = 0.03
"""A scan that spans less of the body's longest side is in another unit than the body."""
BYTES_A_READING = 70
REVERSED_IN_LPS = ("jx", "jy", "dudx", "dudy")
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
    left_out(
        path, {"do not touch the main body": pieces[pieces > 0] != 1 + sizes.argmax()}, "voxels"
    )
    return Mask.of(grid, pieces == 1 + sizes.argmax())


def _receivers(scan: Scan, names: Sequence[str], dim: int) -> tuple[Receiver, ...]:
    """The named ones, with ``bz`` along the scanner's own z axis."""
    field = MagneticField(scan.scanner_z()) if "bz" in names else MagneticField()
    if field != MagneticField():
        if dim == 2 and any(field.direction[:2]):
            raise InputError(f"{scan.path}: by its qform, the slice is not across the scanner's z")
        _log.warning(
            "%s: places are taken from its sform, and bz along the scanner's z axis, which its "
            "qform shows to point along %s there",
            *(scan.path, np.round(field.direction, 3).tolist()),
        )
    return tuple((NAMED | {"bz": field}).values())


def read_scan(
    path: Path,
    contents: Sequence[tuple[int, str]],
    body: Body,
    missing: Sequence[float],
    frame: VectorFrame | None = None,
) -> Readings:
    """``contents``: the excitation and the quantity of each of the file's volumes."""
    scan = Scan.open(path)
    grid = scan.grid(body.dim)
    remedy = "Crop the image, or average it over larger voxels"
    require_memory(BYTES_A_READING * (1 + len(contents)) * grid.size, f"reading {path}", remedy)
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
    values = values.reshape(grid.size, -1).T
    causes = {
        "lie outside the body": np.broadcast_to(~inside, values.shape),
        "are missing": ~np.isfinite(values) | scan.equal_to(values, missing),
    }
    is_read = ~left_out(path, causes)[:, inside]
    values = values[:, inside]
    names = [name for _, name in contents]
    is_reversed = np.isin(names, REVERSED_IN_LPS)
    if frame and not is_reversed.any() and not {"jz", "dudz"} & {*names}:
        _log.warning("%s: it holds no component of a vector, so readings.frame is not used", path)
    if is_reversed.any() and (frame or scan.vector_frame()) == "lps":
        values[is_reversed] *= -1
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
        _receivers(scan, names, body.dim),
        voxel=grid.edges,
        is_mean=np.ones(len(sensor), bool),
    )
