"""Conductivity from a diffusion-tensor volume: ``sigma = sigma_iso D / det(D)^(1/3)``."""

import logging
from pathlib import Path
from typing import Any, Literal

import numpy as np

from ..geometry.box import Box
from ..support.errors import InputError, missing_extra
from ..tensors import Array, map_eigenvalues, pack
from .nifti import Scan

MAX_EIGENVALUE_RATIO = 10.0
"""Noise gives some voxels eigenvalues near or below zero; they are raised to keep this ratio."""

Frame = Literal["voxel", "scanner", "fsl"]
"""The axes of the components. FSL's are the voxel axes, x reversed if they are right-handed."""
Program = Literal["dipy", "ants", "fsl", "mrtrix"]
CONVENTIONS: dict[Program, tuple[str, Frame]] = {
    "dipy": ("xx-xy-yy-xz-yz-zz", "voxel"),
    "ants": ("xx-xy-yy-xz-yz-zz", "voxel"),
    "fsl": ("xx-xy-xz-yy-yz-zz", "fsl"),
    "mrtrix": ("xx-yy-zz-xy-xz-yz", "scanner"),
}


def _principal(values: Array) -> Array:
    """The eigenvalues of the shape, from those of the diffusion. Empty voxels become isotropic."""
    largest = values[..., -1:]
    values = np.where(largest > 0, np.maximum(values, largest / MAX_EIGENVALUE_RATIO), 1.0)
    return values / np.cbrt(values.prod(axis=-1, keepdims=True))


def conductivity(diffusion: Array, isotropic: float) -> Array:
    """``(..., 3, 3)`` from diffusion tensors."""
    finite = np.nan_to_num(diffusion, posinf=0, neginf=0)
    return map_eigenvalues(finite, lambda values: isotropic * _principal(values))


def log_shape(diffusion: Array) -> Array:
    """The logarithm of `conductivity` with a determinant of one."""
    finite = np.nan_to_num(diffusion, posinf=0, neginf=0)
    return map_eigenvalues(finite, lambda values: np.log(_principal(values)))


def logarithms(diffusion: Array, isotropic: float, dim: int) -> Array:
    """``(*grid, entries)`` of log-conductivity; in 2D, the in-plane block of the middle slice."""
    if dim == 2:
        tensors = conductivity(diffusion[:, :, diffusion.shape[2] // 2], isotropic)[..., :2, :2]
    else:
        tensors = conductivity(diffusion, isotropic)
    return pack(map_eigenvalues(tensors, np.log))


def component_index(order: str) -> Array:
    """``(3, 3)``: each entry's place in an order such as ``xx-xy-yy-xz-yz-zz``."""
    names = ["".join(sorted(name.removeprefix("d"))) for name in order.lower().split("-")]
    if sorted(names) != ["xx", "xy", "xz", "yy", "yz", "zz"]:
        raise InputError(
            f"name the program that wrote the file, as program={' or '.join(CONVENTIONS)}, or "
            "state the file's component order and frame, as order=xx-xy-yy-xz-yz-zz,frame=voxel"
            + (f"; '{order}' is no order" if order else "")
        )
    return np.array([[names.index("".join(sorted(a + b))) for b in "xyz"] for a in "xyz"])


def convention(
    path: Path, program: Program | None, order: str, frame: Frame | None
) -> tuple[str, Frame]:
    """The order and frame of a file's components. What the user states overrides the program's."""
    order = order or (CONVENTIONS[program][0] if program else "")
    index = component_index(order)
    if frame is not None:
        return order, frame
    scan = _open_volume(path)
    author: Any = program or next(
        (n for n, (o, _) in CONVENTIONS.items() if (component_index(o) == index).all()), "dipy"
    )
    # Only MRtrix writes its order. FSL's is the plain upper triangle, which anyone might write.
    is_signed = program or b"fsl" in bytes(scan.image.header["descrip"]).lower()
    usual = CONVENTIONS[author][1]
    frame = "voxel" if author == "fsl" and not is_signed else usual
    log = logging.getLogger("anisobench")
    if not program and not np.allclose(_to_voxel_axes(scan.affine, usual), np.eye(3)):
        log.warning(
            "%s: the components are taken in the frame '%s'. Give program= or frame= to be sure.",
            *(path, frame),
        )
    if author == "dipy" and np.linalg.det(scan.affine[:3, :3]) > 0:
        log.warning(
            "%s: the components are taken along the voxel axes. If DIPY was given b-vectors from "
            'FSL or BIDS, a12 and a13 then have the wrong sign: set frame = "fsl". Otherwise, '
            'frame = "voxel" ends this note.',
            path,
        )
    return order, frame


def _to_voxel_axes(affine: Array, frame: Frame) -> Array:
    """``(3, 3)``: the orthogonal matrix that takes a vector from ``frame`` to the voxel axes."""
    if frame == "scanner":
        left, _, right = np.linalg.svd(affine[:3, :3] / np.linalg.norm(affine[:3, :3], axis=0))
        return (left @ right).T
    mirrored = frame == "fsl" and np.linalg.det(affine[:3, :3]) > 0
    return np.diag([-1.0 if mirrored else 1.0, 1.0, 1.0])


def _open_volume(path: Path) -> Scan:
    scan = Scan.open(path)
    if (shape := scan.shape)[3:] not in ((6,), (1, 6)) or min(shape[:3]) < 2:
        raise InputError(f"{path}: expected a volume of 6 tensor components, found shape {shape}")
    return scan


def volume_box(path: Path, dim: int) -> Box:
    """The box from the first voxel centre to the last, along the voxel axes."""
    image = _open_volume(path).image
    sides = (np.array(image.shape[:dim]) - 1.0) * image.header.get_zooms()[:dim]
    return Box((0.0,) * dim, tuple(sides.tolist()))


def read_diffusion(path: Path, order: str, frame: Frame = "voxel") -> Array:
    """``(*voxels, 3, 3)``, along the voxel axes."""
    image = _open_volume(path)
    components = image.volumes()
    diffusion = components[..., component_index(order)]
    filled = diffusion[np.isfinite(components).all(axis=-1) & components.any(axis=-1)]
    if (
        not len(filled)
        or np.mean(np.linalg.eigvalsh(filled[:: len(filled) // 20_000 + 1])[:, 0] > 0) < 0.5
    ):
        raise InputError(f"{path}: most voxels are not positive definite in the order {order}")
    turn = _to_voxel_axes(image.affine, frame)
    return turn @ diffusion @ turn.T


def read_shape(path: Path, order: str, frame: Frame) -> tuple[Array, Array]:
    """The logarithms ``(*voxels, 3, 3)`` along the scanner's axes, and the affine in metres."""
    image = _open_volume(path)
    turn = _to_voxel_axes(image.affine, "scanner")
    return log_shape(turn.T @ read_diffusion(path, order, frame) @ turn), image.affine


def dipy_diffusion() -> Array:
    """Tensors fitted to ``small_64D``, a 10 x 10 x 10 block of a brain scan shipped with DIPY."""
    try:
        from dipy.core.gradients import gradient_table
        from dipy.data import get_fnames
        from dipy.io.gradients import read_bvals_bvecs
        from dipy.io.image import load_nifti_data
        from dipy.reconst.dti import TensorModel
    except ImportError:
        raise missing_extra("the built-in tissue problem", "dipy", "tissue") from None
    files: Any = get_fnames(name="small_64D")
    strengths, directions = read_bvals_bvecs(files[1], files[2])
    model = TensorModel(gradient_table(strengths, bvecs=directions))
    return model.fit(load_nifti_data(files[0])).quadratic_form
