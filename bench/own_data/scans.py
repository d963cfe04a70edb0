"""A result as NIfTI files on the voxels of the scan, so that a viewer lays them over it."""

import re
from pathlib import Path

import numpy as np

from ...methods.parts.forward.ranks import RANKS
from ...methods.pipeline.checks.result import checked
from ...methods.pipeline.run import Solution
from ...problems.files.nifti import Scan, description_of, is_nifti
from ...problems.geometry.grid import Grid
from ...problems.survey.observations import Observations
from ...problems.tensors import Array, entry_names, pack

LABELS = ("tensor", "mrtrix", "conductivity", "std", "material", "ratio")
_OUR_DESCRIPTION = re.compile(
    r"conductivity|standard deviation|material|ratio|(a\d\d )+along the (scanner's|world) axes"
)


def stem_of(path: Path) -> Path:
    """Without its ending, which may be ``.nii.gz``."""
    return path.parent / (
        Path(path.stem).stem if path.name.lower().endswith(".nii.gz") else path.stem
    )


def companion(out: Path, label: str) -> Path:
    stem = stem_of(out).name
    return out.with_name(f"{stem}_{label}{out.name[len(stem) :]}")


def companions(out: Path, data: Observations) -> list[Path]:
    """Those that a result for these data may have."""
    is_absent = {
        "material": not (data.materials or data.inclusions),
        "ratio": data.measurements.baseline is None,
    }
    return [companion(out, label) for label in LABELS if not is_absent.get(label)]


def is_companion(path: Path) -> bool:
    """Whether its header is as `write_scans` leaves it."""
    return _OUR_DESCRIPTION.fullmatch(description_of(path)) is not None


def _as_mrtrix(tensors: Array) -> Array:
    """``(voxels, 6)``: the diagonal and then a12, a13, a23. 2D tensors are padded with zeros."""
    lacking = 3 - tensors.shape[1]
    whole = np.pad(tensors, ((0, 0), (0, lacking), (0, lacking)))
    return whole[:, [0, 1, 2, 0, 0, 1], [0, 1, 2, 1, 2, 2]]


def frame_for(data: Observations, inputs: list[Path], per_axis: int) -> Scan:
    """That of the first NIfTI input, or else of the readings' voxels, or else of an even grid."""
    for path in filter(is_nifti, inputs):
        return Scan.open(path)
    readings = data.measurements
    box = data.domain
    if readings.voxel is not None and readings.is_mean is not None:
        centre = readings.sensors[readings.sensor[readings.is_mean.argmax()]]
        if (grid := Grid.covering(box, centre, readings.voxel)).size < 50 * len(readings.sensors):
            return Scan.on(grid)
    return Scan.on(Grid(np.array(box.lower), np.diag(box.sides / per_axis), (per_axis,) * box.dim))


def write_scans(out: Path, frame: Scan, data: Observations, solution: Solution) -> list[Path]:
    """``out`` holds what was unknown: the scalar, or the tensor. Voxels outside the body are 0."""
    centres = frame.grid(data.dim).centroids
    inside = np.array_split(np.flatnonzero(data.survey.body.holds(centres)), RANKS.count)[
        RANKS.number
    ]
    tensors = checked(solution.tensor, centres[inside])
    order = " ".join(entry_names(data.dim))
    sizes = np.abs(np.linalg.det(tensors)) ** (1 / data.dim)
    is_scalar = all(zone.structure in ("isotropic", "scaled") for zone in data.regions)
    images: dict[str, tuple[Array, str]] = {
        "conductivity": (sizes, "conductivity"),
        "tensor": (pack(tensors), f"{order} along the world axes"),
        "mrtrix": (_as_mrtrix(tensors), "a11 a22 a33 a12 a13 a23 along the world axes"),
    }
    if solution.std is not None:
        std = checked(solution.std, centres[inside], "standard deviation")
        images["std"] = (
            std[:, 0, 0] / tensors[:, 0, 0] * sizes if is_scalar else pack(std),
            "standard deviation",
        )
    for name, field in (("material", solution.material), ("ratio", solution.ratio)):
        images |= {name: (field(centres[inside]), name)} if field else {}
    written = []
    for label, (values, description) in images.items():
        whole = np.zeros((len(centres), *values.shape[1:]), "f4")
        whole[inside] = values
        is_main = label == ("conductivity" if is_scalar else "tensor")
        written.insert(
            0 if is_main else len(written), path := out if is_main else companion(out, label)
        )
        whole = RANKS.sum(whole)
        if not RANKS.number:
            frame.write_alike(path, whole, description)
    return written
