"""NIfTI files: their voxels in metres, and results in the same frame."""

import gzip
import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ..geometry.grid import Grid
from ..support.errors import InputError, missing_extra
from ..support.storage import write_atomically
from ..tensors import Array

ENDINGS = (".nii", ".nii.gz")
MAX_VOXELS = 50_000_000
MAX_VALUES = 400_000_000
_METRES = {"meter": 1.0, "micron": 1e-6}
"""Any other unit, and none, is taken for millimetres."""


def is_nifti(name: str | Path) -> bool:
    return str(name).lower().endswith(ENDINGS)


def _nibabel() -> Any:
    try:
        import nibabel
    except ImportError:
        raise missing_extra("a NIfTI file", "nibabel", "tissue") from None
    return nibabel


@dataclass(frozen=True)
class Scan:
    path: Path
    image: Any

    @classmethod
    def open(cls, path: Path) -> "Scan":
        """Reads the header alone."""
        nibabel = _nibabel()
        try:
            scan = cls(path, nibabel.load(path))
            affine = scan.affine
        except Exception as error:
            raise InputError(f"{path}: not a readable NIfTI file ({error})") from None
        if not (np.isfinite(affine).all() and np.linalg.cond(affine[:3, :3]) < 1e6):
            raise InputError(f"{path}: its header gives the voxels no size")
        if math.prod(scan.shape[:3]) > MAX_VOXELS or math.prod(scan.shape) > MAX_VALUES:
            raise InputError(f"{path}: more than {MAX_VOXELS:,} voxels or {MAX_VALUES:,} values")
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
        return np.diag([unit] * 3 + [1.0]) @ self.image.affine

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
        try:
            return self.image.get_fdata(caching="unchanged").reshape(*self.shape[:3], -1)
        except Exception as error:
            raise InputError(f"{self.path}: the volume is damaged ({error})") from None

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
