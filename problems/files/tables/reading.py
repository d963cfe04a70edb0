"""Opening a table of any supported format."""

import zipfile
from collections.abc import Callable
from pathlib import Path

import numpy as np

from ...support.errors import InputError
from ...support.text import require_file
from . import arrays, point_data, tecplot, workbook
from .columns import MAX_BYTES, Naming, Sheet, StandardNames
from .delimited import read_delimited

STANDARD = StandardNames()


def _reader(path: Path) -> Callable[[Path, Naming], Sheet]:
    """By content, since files are often misnamed."""
    with path.open("rb") as file:
        start = file.read(4096)
    if start.startswith(b"PK\x03\x04"):
        with zipfile.ZipFile(path) as archive:
            names = archive.namelist()
        if "xl/workbook.xml" in names:
            return workbook.read_xlsx
        if any(name.endswith(".npy") for name in names):
            return arrays.read_npz
    if start.startswith(
        (b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b", b"\x93NUMPY", b"\x80", b"#!TDV")
    ):
        raise InputError(f"{path}: this format is not read; save it as CSV, xlsx, npz or .mat")
    if point_data.is_vtk(start):
        return point_data.read_vtk
    if b"<Xdmf" in start:
        return point_data.read_xdmf
    if tecplot.is_tecplot(start):
        return tecplot.read_tecplot
    is_mat = start.startswith(b"MATLAB") and start[126:128] in (b"IM", b"MI")
    is_mat |= start.startswith(b"# Created by Octave")
    return arrays.read_mat if is_mat or path.suffix.lower() == ".mat" else read_delimited


def read_sheet(path: str | Path, naming: Naming = STANDARD) -> Sheet:
    path = Path(path)
    require_file(path, MAX_BYTES)
    try:
        sheet = _reader(path)(path, naming)
    except InputError:
        raise
    except PermissionError as error:
        raise InputError(f"{path}: {error.strerror}") from None
    except Exception as error:  # each format's library has its own errors for a damaged file
        raise InputError(f"{path}: the file is damaged or of another format ({error})") from error
    distinct = {id(column): column for column in sheet.columns.values()}
    filled = np.any([np.isfinite(column) for column in distinct.values()], axis=0)
    if not filled.any():
        raise InputError(f"{path}: there is a header, but no rows of data")
    if not filled.all():
        kept = {key: column[filled] for key, column in distinct.items()}
        sheet.columns = {name: kept[id(column)] for name, column in sheet.columns.items()}
        sheet.rows = sheet.rows[filled]
    return sheet
