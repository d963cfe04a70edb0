"""A simulated experiment as the files that a user would have: its set-up, and its readings."""

import os
import re
import tomllib
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import tomli_w

from ...geometry.grid import Grid
from ...simulation.experiment_problem import ExperimentProblem
from ...support.outputs import OwnFiles, is_newer, starts_like
from ...support.storage import write_atomically
from ...support.text import validated
from ...survey.observations import Observations
from ...survey.readings import COMPONENTS, POTENTIAL, Readings
from ...tensors import Array
from ..nifti import Scan, description_of
from ..writing import write_table
from .loading import named_files
from .readings_file import beside
from .schema import ExperimentFile

HEADING = "# A simulated experiment, for anisobench solve.\n"
_SIMULATED_TABLE = rb"(test,)?x,y,.*\d{9}(e[-+]\d+)?\n"
"""Our header, and readings with more digits than an instrument gives."""
_SHAPE = "DIPY's order"


def earlier_companions(path: Path) -> list[Path]:
    """The files of readings that an earlier export to ``path`` has written beside it."""
    with suppress(OSError, ValueError):
        text = path.read_text("utf-8")
        file = validated(tomllib.loads(text), ExperimentFile)
        written = re.compile(rf"{re.escape(path.stem)}(\.csv|-(dti|[a-z]+_\d+)\.nii\.gz)")
        if text.startswith(HEADING):
            return [path.with_name(name) for name in named_files(file) if written.fullmatch(name)]
    return []


def own_files(path: Path, named: list[Path]) -> OwnFiles:
    """Those of an export to ``path``."""

    def is_recognised(file: Path) -> bool:
        if file not in earlier_companions(path) or is_newer(file, path):
            return False
        if file.suffix == ".csv":
            return starts_like(file, _SIMULATED_TABLE)
        return description_of(file).endswith((", simulated", _SHAPE))

    return OwnFiles(path.parent, "an export", is_recognised, named)


def _is_scan(data: Observations) -> bool:
    return data.measurements.voxel is not None and data.dim == 3


def _scan_beside(path: Path, label: str) -> Path:
    return path.with_name(f"{path.stem}-{label}.nii.gz")


def companions(data: Observations, path: Path) -> list[Path]:
    """The files that `write_experiment` writes beside ``path``."""
    if not _is_scan(data):
        return [path.with_suffix(".csv")]
    labels = [f"{quantity}_{k + 1}" for k, quantity in _images(data.measurements)]
    if data.shape and not data.shape.is_direction:
        labels.append("dti")
    return [_scan_beside(path, label) for label in labels]


def _images(readings: Readings) -> dict[tuple[int, str], Array]:
    """By excitation and quantity: the value at each sensor."""
    images = {}
    series = readings.excitation * len(COMPONENTS) + readings.component - POTENTIAL
    for number in np.flatnonzero(np.bincount(series)).tolist():
        k, kind = divmod(number, len(COMPONENTS))
        image = images[k, list(COMPONENTS)[kind]] = np.full(len(readings.sensors), np.nan)
        image[readings.sensor[series == number]] = readings.value[series == number]
    return images


def _write_scans(data: Observations, path: Path) -> dict[str, Any]:
    """The images, and any shape as a diffusion tensor. Returns the keys that name them."""
    readings: Any = data.measurements
    grid = Grid.covering(data.domain, readings.sensors[0], readings.voxel)
    images = _images(readings)
    cells = np.ravel_multi_index(grid.indices(readings.sensors).astype(int).T, grid.shape)
    frame = Scan.on(grid)
    name = _scan_beside(path, "{quantity}_{k}").name
    for (k, quantity), image in images.items():
        whole = np.full(grid.size, np.nan)
        whole[cells] = image
        file = _scan_beside(path, f"{quantity}_{k + 1}")
        frame.write_alike(file, whole, f"{quantity}, simulated")
    stated: dict[str, Any] = {"readings": {"file": name, "quantity": [*{q: 0 for _, q in images}]}}
    if data.shape and not data.shape.is_direction:
        tensors = data.shape.tensors(grid.centroids)[:, *np.tril_indices(3)]
        dti = _scan_beside(path, "dti")
        frame.write_alike(dti, 7e-4 * tensors, _SHAPE)
        stated["structure"] = data.structure
        stated["shape"] = {"file": dti.name, "program": "dipy", "frame": "voxel"}
    return stated


def write_experiment(problem: ExperimentProblem, data: Observations, path: Path) -> Path:
    """Returns the table of readings, which lies beside the experiment file."""
    readings = data.measurements
    axes = "xyz"[: data.dim]
    table = path.with_suffix(".csv")
    columns = {}
    stated: dict[str, Any] = {"readings": {"file": table.name}}
    if _is_scan(data):
        stated = _write_scans(data, path)
        table = path.with_name(stated["readings"]["file"])
    elif "screens" in data.features:
        columns = {"test": readings.excitation + 1, **dict(zip(axes, readings.points.T))}
        columns |= {"screen": readings.screens, "u": readings.value}
        stated["readings"]["screen"] = "screen"
    elif readings.voxel is not None or not readings.is_usual.all():
        columns = dict(zip(axes, readings.sensors.T))
        columns |= {f"{name}_{k + 1}": image for (k, name), image in _images(readings).items()}
        if readings.voxel is not None:
            stated["readings"]["voxel"] = readings.voxel.diagonal().tolist()
    elif readings.is_difference.any():
        columns = {"test": readings.excitation + 1, **dict(zip(axes, readings.points.T))}
        references = np.where(
            readings.is_difference[:, None], readings.sensors[readings.reference], np.nan
        )
        columns |= {f"{axis}_ref": values for axis, values in zip(axes, references.T)}
        columns["u"] = readings.value
    else:
        columns = dict(zip(axes, readings.sensors.T))
        columns |= {f"u_{k}": u for k, u in enumerate(readings.on_grid(data.excitations)[0].T, 1)}
    keys: dict[str, Any] = {"format": 1, **problem.keys, **stated}
    tables = keys.get("excitation") or [{} for _ in problem.planned.setup.excitations]
    keys["excitation"] = [
        {k: v for k, v in given.items() if k in ("f", "conditions")}
        | (
            {
                "wells": [
                    {"at": w.at, "rate": w.rate} | ({"radius": w.radius} if w.radius else {})
                    for w in planned.wells
                ]
            }
            if planned.wells
            else {}
        )
        for given, planned in zip(tables, problem.planned.setup.excitations)
    ]
    if problem.withheld_boundary:
        keys["condition"] = [
            c | {"potential": "unknown"} if "potential" in c else c for c in keys["condition"]
        ]
    for heading, key in (("domain", "mesh"), ("domain", "mask"), ("shape", "file")):
        if heading not in stated and (name := keys.get(heading, {}).get(key)):
            moved = os.path.relpath(beside(problem.folder, name), path.parent)
            keys[heading] = keys[heading] | {key: Path(moved).as_posix()}
    if columns:
        write_table(table, columns)
    write_atomically(path, HEADING + tomli_w.dumps(keys))
    return table
