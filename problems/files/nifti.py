"""NIfTI files: their voxels in metres, and results in the same frame."""

import gzip
import logging
import math
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

import numpy as np

from ..geometry.grid import Grid
from ..support.capacity import require_memory
from ..support.errors import InputError, missing_extra
from ..support.outputs import note_input
from ..support.storage import write_atomically
from ..tensors import Array

ENDINGS = (".nii", ".nii.gz")
MAX_VOXELS = 50_000_000
MAX_VALUES = 400_000_000
_METRES = {"meter": 1.0, "micron": 1e-6}
"""Any other unit, and none, is taken for millimetres."""
VectorFrame = Literal["ras", "lps"]
"""The axes of a vector's components: NIfTI's own, or those of ITK, with x and y reversed."""
_SCANNER = 1
_VECTOR = 1007
"""The codes of the scanner's own frame, and of the intent that marks a vector image."""
_log = logging.getLogger("anisobench")


def is_nifti(name: str | Path) -> bool:
    return str(name).lower().endswith(ENDINGS)


def _nibabel() -> Any:
    try:
        import nibabel
    except ImportError:
        raise missing_extra("a NIfTI file", "nibabel", "tissue") from None
    return nibabel


def description_of(path: Path) -> str:
    """The text in the header. The file does not count as an input."""
    try:
        return _nibabel().load(path).header["descrip"].item().decode()
    except Exception as error:
        raise InputError(f"{path}: not a readable NIfTI file ({error})") from None


@dataclass(frozen=True)
class Scan:
    path: Path
    image: Any

    @classmethod
    def open(cls, path: Path) -> "Scan":
        """Reads the header alone."""
        nibabel = _nibabel()
        note_input(path)
        try:
            scan = cls(path, nibabel.load(path))
            affine = scan.affine
        except Exception as error:
            raise InputError(f"{path}: not a readable NIfTI file ({error})") from None
        if not (np.isfinite(affine).all() and np.linalg.cond(affine[:3, :3]) < 1e6):
            raise InputError(f"{path}: its header gives the voxels no size")
        if math.prod(scan.shape[:3]) > MAX_VOXELS or math.prod(scan.shape) > MAX_VALUES:
            raise InputError(f"{path}: more than {MAX_VOXELS:,} voxels or {MAX_VALUES:,} values")
        if min(scan.shape) < 1:
            raise InputError(f"{path}: its header gives it no voxels")
        if not scan.has_frame:
            _log.warning(
                "%s has neither a qform nor an sform, so the centre of voxel i lies at i times the "
                "voxel's size, as the NIfTI standard says",
                path,
            )
        return scan

    @classmethod
    def on(cls, grid: Grid) -> "Scan":
        """An empty one, for lengths that are taken as metres."""
        affine = np.diag([*[grid.spacings.min()] * 3, 1e-3])
        dim = grid.dim
        affine[:dim, :dim] = grid.edges
        affine[:dim, 3] = grid.places(np.full(dim, 0.5))
        empty = np.zeros((*grid.shape, 1)[:3], "u1")
        image = _nibabel().Nifti1Image(empty, 1e3 * affine)
        image.header.set_xyzt_units("mm")
        return cls(Path(), image)

    @property
    def shape(self) -> tuple[int, ...]:
        """With at least three axes."""
        shape = tuple(map(int, self.image.shape))
        return shape + (1,) * (3 - len(shape))

    @property
    def affine(self) -> Array:
        """``(4, 4)``: from a voxel's indices to its centre, in metres."""
        unit = _METRES.get(self.image.header.get_xyzt_units()[0], 1e-3)
        plain = np.diag([*self.image.header["pixdim"][1:4], 1.0])
        # Without a frame, nibabel would centre and mirror the image, as Analyze did.
        return np.diag([unit] * 3 + [1.0]) @ (self.image.affine if self.has_frame else plain)

    @property
    def has_frame(self) -> bool:
        return bool(self.image.header["qform_code"] or self.image.header["sform_code"])

    def scanner_z(self) -> tuple[float, ...]:
        """The direction of the main field in the coordinates of `affine`.

        A registered image has those of an atlas in its sform, and keeps the scanner's in its qform.
        """
        header = self.image.header
        direction = np.array([0.0, 0.0, 1.0])
        if header["qform_code"] == _SCANNER and header["sform_code"] > _SCANNER:
            try:
                to_atlas = header.get_sform()[:3, :3] @ np.linalg.inv(header.get_qform()[:3, :3])
                left, _, right = np.linalg.svd(to_atlas)
            except Exception as error:
                raise InputError(f"{self.path}: its qform is damaged ({error})") from None
            direction = (left @ right)[:, 2].round(4) + 0.0
            direction /= np.linalg.norm(direction)
        return tuple(direction.tolist())

    def vector_frame(self) -> VectorFrame:
        """That which the header suggests. ITK marks a vector image, and zeroes its unused sizes."""
        header = self.image.header
        if header["intent_code"] != _VECTOR:
            return "ras"
        frame = "ras" if header["pixdim"][5:].any() else "lps"
        _log.warning(
            '%s is a vector image%s, so its components are taken as %s. readings.frame = "ras" or '
            '"lps" decides that',
            *(self.path, " as ITK writes them" * (frame == "lps"), frame.upper()),
        )
        return frame

    def equal_to(self, values: Array, numbers: Sequence[float]) -> Array:
        """Flags for the ``values`` that are stored as one of these numbers would be."""
        flags = np.isin(values.astype("f4"), np.array(numbers, "f4"))
        stored = self.image.dataobj
        if self.image.get_data_dtype().kind in "iu" and (stored.slope, stored.inter) != (1, 0):
            for number in numbers:
                flags |= np.abs(values - number) <= 0.501 * abs(stored.slope)
        return flags

    def grid(self, dim: int) -> Grid:
        affine = self.affine
        if dim == 2 and (
            self.shape[2] > 1 or abs(affine[2, :2]).max() > 1e-4 * abs(affine[:2, :2]).max()
        ):
            raise InputError(
                f"{self.path}: the domain is 2D, so it must hold one slice at a constant z"
            )
        edges = affine[:dim, :dim]
        return Grid(affine[:dim, 3] - edges.sum(axis=1) / 2, edges, self.shape[:dim])

    def volumes(self) -> Array:
        """``(*voxels, volumes)``, with the header's scaling applied."""
        if self.image.get_data_dtype().kind not in "iuf":
            raise InputError(f"{self.path}: its voxels hold complex numbers or colours")
        remedy = "Crop the image, or average it over larger voxels"
        require_memory(20 * math.prod(self.shape), f"reading {self.path}", remedy)
        try:
            values = self.image.get_fdata(caching="unchanged").reshape(*self.shape[:3], -1)
        except Exception as error:
            raise InputError(f"{self.path}: the volume is damaged ({error})") from None
        if self.image.get_data_dtype().kind in "iu":  # an intercept moves zero off its place
            values[self.equal_to(values, [0])] = 0
        return values

    def write_alike(self, path: Path, values: Array, description: str) -> None:
        """``values``: ``(voxels,)`` or ``(voxels, volumes)``, stored with this scan's frame."""
        header = self.image.header
        shaped = values.reshape(*self.shape[:3], *values.shape[1:])
        image = _nibabel().Nifti1Image(shaped.astype("f4"), self.image.affine)
        image.set_qform(*header.get_qform(coded=True))
        image.set_sform(*header.get_sform(coded=True))
        image.header.set_zooms((*header.get_zooms(), 1.0)[:3] + (1.0,) * (shaped.ndim - 3))
        image.header.set_xyzt_units(header.get_xyzt_units()[0])
        image.header["descrip"] = description
        content = image.to_bytes()
        is_packed = path.suffix.lower() == ".gz"
        write_atomically(path, gzip.compress(content, 1, mtime=0) if is_packed else content)
