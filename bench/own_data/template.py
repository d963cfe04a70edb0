"""``anisobench init``: an experiment file to start from, filled in with what some files show."""

import json
import os
import re
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from ...problems.files.experiment.ground import on_surface, surround_or_fill
from ...problems.files.meshes.reading import read_mesh
from ...problems.files.nifti import Scan, is_nifti
from ...problems.files.surveys.reading import names_electrodes, read_survey, survey_format, unread
from ...problems.files.tables.chosen import USUAL_COORDINATES, ChosenNames, Wanted
from ...problems.files.tables.columns import MAX_BYTES, Sheet, bare
from ...problems.files.tables.image import read_frames
from ...problems.files.tables.reading import read_sheet
from ...problems.geometry.box import product_grid
from ...problems.support.errors import InputError
from ...problems.support.text import require_file
from ...problems.tensors import Array

MESH_ENDINGS = (".msh", ".mesh", ".inp", ".bdf", ".nas", ".med", ".su2", ".vol")
WIDE_PICTURE = 16
"""A tall matrix with fewer columns is a table that lacks its header, and no picture."""
_READING = re.compile(r"(u|t|v|h|p|temp\w*|head|drawdown|potential|voltage|value)(_?\d+)?( ?@.*)?")
_OF_CURRENT = re.compile(r"(?:j[xyz]?|power|bz)_(\d{1,3})")
_BOOKKEEPING = re.compile(
    r"vtk\w+|point ?id|id|zone|time|.*:\d|n[xyz]|[xyz]_ref|(dud[xyz]|[fg])_\d+|a\d\d"
)
HEAD = """# An experiment for `anisobench solve`. Fill in the lines marked TODO, then check it with
# `anisobench solve THIS_FILE --dry-run`. Any consistent units will do.
format = 1
structure = "full"   # or "diagonal", "isotropic", "scaled", "fibres"
uniform = false      # true: one tensor for the whole body
"""
GROUND = """
[domain]
# TODO: the electrodes seem to lie on the ground or in boreholes. If not, give the body's outline.
{section}ground = true
"""
CONDITIONS = """
# TODO: what holds on the boundary in every excitation. It is insulated wherever nothing is said.
# [[condition]]
# on = {place}   # a side, "all", "outer", "cutouts", or {{ centre = [...], radius = ... }}
# potential = 0   # or "unknown"; or set flux, or current, or transfer and ambient
"""


def _toml(value: Any) -> str:
    """JSON's strings and lists of numbers are TOML's too."""
    if isinstance(value, np.ndarray):
        value = [float(f"{number:.12g}") for number in value]
    return json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")


def _box(points: Array, note: str) -> str:
    low = points.min(axis=0)
    high = points.max(axis=0)
    thickness = "# thickness = 1   # rates and currents are for this whole depth\n"
    return (
        f"\n[domain]\n# TODO: {note}\n# It may also be centre and radius, polygon, or mesh.\n"
        f"lower = {_toml(low)}\nupper = {_toml(high)}\n{thickness if len(low) == 2 else ''}"
    )


def _excitation(lines: Sequence[str], centre: Array) -> str:
    drive = (
        "# TODO: what drives it, such as one of these.\n# wells = "
        f"[{{ at = {_toml(centre)}, rate = -1 }}]\n"
        '# conditions = [{ on = "xmax", current = 1 }]\n# f = "1"\n'
    )
    return "\n[[excitation]]\n" + "".join(f"{line}\n" for line in lines) + drive


def _guessed(path: Path, header: Sequence[str]) -> tuple[ChosenNames, Sheet] | None:
    """The table with its first two columns as x and y, if those can be places."""
    if len(header) < 3 or names_electrodes(header):
        return None
    naming = ChosenNames({axis: Wanted([name]) for axis, name in zip("xy", header)})
    try:
        sheet = read_sheet(path, naming)
    except InputError:
        return None
    return (naming, sheet) if len(sheet.rows) > 1 else None


def _is_picture(matrix: Array) -> bool:
    """As opposed to a table that lacks its header, and perhaps numbers its electrodes."""
    rows, columns = matrix.shape
    values = np.nan_to_num(matrix)
    is_whole = (values % 1 == 0).all(axis=0)
    has_numbering = (is_whole & (np.ptp(values, axis=0) > 0)).sum() > 2 and not is_whole.all()
    return rows > 1 and not has_numbering and (columns >= WIDE_PICTURE or rows <= 4 * columns)


class _Table:
    def __init__(self, path: Path) -> None:
        wanted = {
            axis: Wanted(names, "" if axis == "z" else f"readings.{axis}")
            for axis, names in USUAL_COORDINATES.items()
        }
        naming = ChosenNames(wanted | {"test": Wanted(["test", "excitation"])}, ("test",))
        self.is_guess = False
        """Whether no column has a usual name, so that the first two are taken as x and y."""
        try:
            sheet = read_sheet(path, naming)
        except InputError as error:
            if {"x", "y"} <= naming.found.keys() or not (guess := _guessed(path, naming.header)):
                raise error from None
            self.is_guess = True
            naming, sheet = guess
        if names_electrodes(naming.header) and "test" not in naming.found:
            raise InputError(f"{path}: its columns are those of four-electrode readings")
        self.header = naming.header
        axes = "xyz" if np.ptp(np.nan_to_num(sheet.columns.get("z", [0.0]))) > 0 else "xy"
        points = sheet.stacked(axes)
        self.points = points[np.isfinite(points).all(axis=1)]
        self.names = {
            key: name for key, name in naming.found.items() if key in axes or key == "test"
        }
        others = [n for n in sheet.ignored if not _BOOKKEEPING.fullmatch(bare(n))]
        self.columns = (
            [name for name in others if _READING.fullmatch(bare(name))] or others or sheet.ignored
        )
        if not self.columns:
            raise InputError(f"{path}: it holds places, but no column of readings")
        self.tests = [label for label in sheet.labels.get("test", []) if label]


def _from_tables(files: Sequence[Path], names: Sequence[str]) -> tuple[str, str, str]:
    tables = [_Table(path) for path in files]
    if len({table.points.shape[1] for table in tables}) > 1:
        raise InputError("some of the files are 2D, and others 3D")
    points = np.concatenate([table.points for table in tables])
    first = tables[0]
    centre = (points.min(axis=0) + points.max(axis=0)) / 2
    excitations = []
    lines = [f"file = {_toml(names[0])}"] if len(files) == 1 else []
    if first.is_guess:
        lines.append("# TODO: x and y are only a guess. Check them.")
    lines += [f"{key} = {_toml(name)}" for key, name in first.names.items()]
    lines += [
        f"# The columns: {_toml(first.header[:60])}",
        "# deviation = 0.001   # or relative_deviation; estimated if left out",
    ]
    for table, name in zip(tables, names):
        file_keys = [f"file = {_toml(name)}"] if len(files) > 1 else []
        columns = [f"u = {_toml(column)}" for column in table.columns]
        if numbers := {found[1] for found in map(_OF_CURRENT.fullmatch, table.columns) if found}:
            excitations += [file_keys] * len(numbers)  # these columns are found by their names
            lines += ["# voxel = 0.001   # TODO: its side, if the readings are means over voxels"]
        elif table.tests:
            excitations += [
                [*file_keys, f"name = {_toml(test)}", columns[0]] for test in table.tests
            ]
        else:
            excitations += [
                [*file_keys, column] for column in (columns if len(files) == 1 else columns[:1])
            ]
    domain = _box(points, "this is the box around the sensors. Give the body itself.")
    return (
        domain,
        "\n".join(dict.fromkeys(lines)),
        "".join(_excitation(lines, centre) for lines in excitations),
    )


def _from_images(frames: Sequence[Array], names: Sequence[str]) -> tuple[str, str, str]:
    shape = frames[0].shape
    corners = np.array([[0.0, 0.0], shape[::-1]])
    readings = (
        "pixel = 1   # TODO: the side of one pixel\n# origin = [0, 0]   # the picture's lower left "
        "corner, if it is not the body's"
    )
    if len(frames) > 1:
        readings += f"\n# picture = 1   # TODO: which of the {len(frames)} frames"
    excitations = "".join(_excitation([f"file = {_toml(name)}"], corners[1] / 2) for name in names)
    return (
        _box(
            corners,
            f"this is the picture, of {shape[1]} x {shape[0]} pixels. Give the body, in the unit "
            "of pixel.",
        ),
        readings,
        excitations,
    )


def _from_scans(path: Path, names: Sequence[str]) -> tuple[str, str, str]:
    scan = Scan.open(path)
    grid = scan.grid(dim := 2 if scan.shape[2] == 1 else 3)
    corners = grid.places(product_grid([np.array([0, count]) for count in grid.shape]))
    note = 'this is the scan, in metres. Give the body itself, or else mask = "mask.nii.gz" alone.'
    readings = '# TODO: quantity = "bz"   # or "j", "power", or ' + _toml(["jx", "jy", "jz"][:dim])
    files = [_excitation([f"file = {_toml(name)}"], corners.mean(axis=0)) for name in names]
    return _box(corners, note), readings, "".join(files)


def _from_survey(path: Path, name: str) -> tuple[str, str, str]:
    survey = read_survey(path)
    electrodes = survey.readings.sensors
    domain = _box(electrodes, "this is the box around the electrodes. Give the body itself.")
    if electrodes.shape[1] == 2 and not surround_or_fill(electrodes):
        domain = GROUND.format(section='section = "profile"   # unchanged across the line\n')
    elif electrodes.shape[1] == 3 and (on_surface(electrodes) or electrodes[:, 2].max() <= 0):
        domain = GROUND.format(section="")
    counts = (
        f"{len(survey.readings)} readings, with {len(survey.pairs)} pairs of current electrodes"
    )
    return (
        domain,
        f"file = {_toml(name)}   # {counts}, so no [[excitation]]",
        "",
    )


def _from_readings(files: Sequence[Path], names: Sequence[str]) -> tuple[str, str, str]:
    """The tables ``[domain]``, ``[readings]`` and ``[[excitation]]``."""
    if not files:
        return "", '# TODO: file = "readings.csv"', _excitation([], np.zeros(2))
    if is_nifti(files[0]):
        return _from_scans(files[0], names)
    if survey_format(files[0]):
        if len(files) > 1:
            raise InputError(f"{files[0]} is a whole survey, and must be the only file of readings")
        return _from_survey(files[0], names[0])
    try:
        return _from_tables(files, names)
    except InputError as error:
        with suppress(InputError):
            if _is_picture((frames := read_frames(files[0]))[0]):
                return _from_images(frames, names)
        raise unread(error) from None


def experiment_template(files: Sequence[Path], folder: Path) -> str:
    for path in files:
        require_file(path, MAX_BYTES)
    names = {path: Path(os.path.relpath(path, folder)).as_posix() for path in files}
    meshes = [path for path in files if path.suffix.lower() in MESH_ENDINGS]
    others = [path for path in files if path not in meshes]
    domain, readings, excitations = _from_readings(others, [names[path] for path in others])
    place = "xmin"
    for path in meshes[:1]:
        groups = list(read_mesh(path).groups)
        domain = (
            f"\n[domain]\nmesh = {_toml(names[path])}   # its boundary groups: {_toml(groups)}\n"
        )
        place = next((name for name in groups if not name.isdecimal()), place)
    return (
        f"{HEAD}{domain}\n[readings]\n{readings}\n"
        f"{CONDITIONS.format(place=_toml(place))}{excitations}"
    )
