"""Tables in xlsx, npz and MATLAB files. Nothing in them is ever unpickled or evaluated."""

import warnings
import zipfile
from collections.abc import Iterator
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np

from ...support.errors import InputError, missing_extra
from .columns import MAX_BYTES, Sheet, header_score, interpret, require_size
from .delimited import HEADER_WITHIN
from .numbers import sheet_from_rows


def _require_unpacked_size(path: Path) -> None:
    with zipfile.ZipFile(path) as archive:
        if sum(member.file_size for member in archive.infolist()) > MAX_BYTES:
            raise InputError(f"{path}: unpacks to more than the limit of {MAX_BYTES:,} bytes")


def read_xlsx(path: Path, strict: bool) -> Sheet:
    try:
        import openpyxl
    except ImportError:
        raise missing_extra("reading xlsx", "openpyxl", "files") from None
    _require_unpacked_size(path)
    with path.open("rb") as file, warnings.catch_warnings(action="ignore"):
        tables = []
        for sheet in openpyxl.load_workbook(file, read_only=True, data_only=True).worksheets:
            sheet.reset_dimensions()  # some writers state them wrongly
            top = list(islice(sheet.iter_rows(values_only=True), HEADER_WITHIN))
            scores = [header_score(row) for row in top]
            if any(scores):
                tables.append((sheet, scores.index(max(scores)), top[scores.index(max(scores))]))
        if len(tables) != 1:
            titles = ", ".join(sheet.title for sheet, *_ in tables)
            cause = (
                f"several sheets hold a table ({titles}); keep one"
                if tables
                else "no sheet has a header with x and y"
            )
            raise InputError(f"{path}: {cause}")
        sheet, index, header = tables[0]

        def rows() -> Iterator[tuple[int, list[str]]]:
            below = sheet.iter_rows(min_row=index + 2, max_col=len(header), values_only=True)
            for number, row in enumerate(below, index + 2):
                cells = ["" if cell is None else str(cell) for cell in row]
                if "".join(cells).strip() and not cells[0].startswith("# "):
                    yield number, cells

        return sheet_from_rows(str(path), *interpret(path, header, strict), rows())


def _sheet_from_arrays(path: Path, arrays: dict[str, Any], strict: bool) -> Sheet:
    """Row and column vectors, or grids of one shape as ``meshgrid`` makes them."""
    for name, array in list(arrays.items()):
        if getattr(getattr(array, "dtype", None), "names", None):
            arrays |= {field: array[field] for field in arrays.pop(name).dtype.names}
    names = list(arrays)
    places, ignored = interpret(path, names, strict)
    columns: dict[str, Any] = {}
    for name, place in places.items():
        values = np.squeeze(arrays[names[place]])
        if values.dtype.kind not in "fiub":
            raise InputError(f"{path}, variable {name}: holds {values.dtype}, not real numbers")
        columns[name] = values
    shape = columns["x"].shape
    require_size(path, columns["x"].size, len(columns))
    for name, values in columns.items():
        if values.shape != shape or not values.size:
            raise InputError(
                f"{path}, variable {name}: its shape is {values.shape}, but that of x is {shape}"
            )
    flat = {name: values.astype(float).ravel() for name, values in columns.items()}
    sheet = Sheet(str(path), flat, np.arange(1, len(flat["x"]) + 1), ignored)
    for name, values in flat.items():
        sheet.refuse(np.isinf(values), name, "the value is not finite")
    return sheet


def read_npz(path: Path, strict: bool) -> Sheet:
    _require_unpacked_size(path)
    arrays: dict[str, Any] = {}
    with np.load(path, allow_pickle=False) as archive:
        for name in archive.files:
            try:
                arrays[name] = archive[name]
            except ValueError:  # pickled objects, which matter only under a known name
                arrays[name] = np.array([None])
    return _sheet_from_arrays(path, arrays, strict)


def _unwrapped(path: Path, variables: dict[str, Any]) -> dict[str, Any]:
    """MATLAB users often keep their columns in one struct."""
    if header_score(list(variables)):
        return variables
    structs = [v for v in variables.values() if isinstance(v, dict) and header_score(list(v))]
    if len(structs) != 1:
        raise InputError(
            f"{path}: expected vectors named x, y, ..., or one struct of them. Save a MATLAB "
            "table T as table2struct(T, 'ToScalar', true)"
        )
    return structs[0]


def read_mat(path: Path, strict: bool) -> Sheet:
    from scipy.io import loadmat, whosmat

    with path.open("rb") as file:
        is_hdf5 = b"\x89HDF" in (file.read(4), file.read(512)[-4:])
    if is_hdf5:
        variables = _read_hdf5(path)
    else:
        require_size(path, 1, sum(int(np.prod(shape)) for _, shape, _ in whosmat(path)))
        variables = {k: v for k, v in loadmat(path, simplify_cells=True).items() if k[:2] != "__"}
    return _sheet_from_arrays(path, _unwrapped(path, variables), strict)


def _read_hdf5(path: Path) -> dict[str, Any]:
    try:
        import h5py
    except ImportError:
        raise missing_extra("reading MATLAB v7.3", "h5py", "files") from None
    cells = 0

    def contents(group: Any, depth: int) -> dict[str, Any]:
        nonlocal cells
        found = {}
        for name in group:
            if name.startswith("#") or not isinstance(group.get(name, getlink=True), h5py.HardLink):
                continue
            item = group[name]
            if isinstance(item, h5py.Dataset):
                cells += item.size
                require_size(path, 1, cells)
                elsewhere = item.external or item.is_virtual
                is_text = item.attrs.get("MATLAB_class") in (b"char", "char")
                found[name] = np.array(["text"]) if is_text or elsewhere else np.transpose(item[()])
            elif depth == 0:
                found[name] = contents(item, 1)
        return found

    with h5py.File(path, "r") as file:
        return contents(file, 0)
