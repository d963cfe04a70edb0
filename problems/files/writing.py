"""Writing tables and tensor fields. A file is replaced only once the new one is whole."""

from importlib.util import find_spec
from pathlib import Path

import numpy as np

from ..support.errors import InputError, missing_extra
from ..support.outputs import require_no_input
from ..support.storage import replacing
from ..tensors import Array, entry_names, pack

TABLE_ENDINGS = (".csv", ".tsv", ".xlsx", ".npz", ".mat")
FIELD_ENDINGS = (*TABLE_ENDINGS, ".vtu")
_PACKAGES = {".xlsx": "openpyxl", ".vtu": "meshio"}
_XLSX_ROWS = 1_048_575


def require_writable(path: Path, endings: tuple[str, ...]) -> None:
    """Refuse an output that cannot be written. Call it before the work whose result goes there."""
    ending = ".nii.gz" if path.name.lower().endswith(".nii.gz") else path.suffix.lower()
    if ending not in endings:
        raise InputError(f"{path}: the name must end in one of {', '.join(endings)}")
    if ending in _PACKAGES and not find_spec(_PACKAGES[ending]):
        raise missing_extra(f"writing {ending}", _PACKAGES[ending], "files")
    if path.is_dir() or not path.parent.is_dir():
        raise InputError(
            f"{path}: {'is a folder' if path.is_dir() else 'its folder does not exist'}"
        )
    require_no_input(path)


def write_table(path: Path, columns: dict[str, Array]) -> None:
    require_writable(path, TABLE_ENDINGS)
    ending = path.suffix.lower()
    with replacing(path) as scratch, scratch.open("wb") as file:
        if ending == ".npz":
            np.savez(file, allow_pickle=False, **columns)
        elif ending == ".mat":
            from scipy.io import savemat

            savemat(file, columns, oned_as="column")
        else:
            import pandas as pd

            table = pd.DataFrame(columns)
            if ending != ".xlsx":
                table.to_csv(
                    file, index=False, sep="," if ending == ".csv" else "\t", lineterminator="\n"
                )
            elif len(table) > _XLSX_ROWS:
                raise InputError(f"{path}: xlsx holds at most {_XLSX_ROWS:,} rows")
            else:
                table.to_excel(file, index=False, engine="openpyxl")


def write_field(
    path: Path, points: Array, tensors: Array, std: Array | None, cells: Array | None, **more: Array
) -> None:
    """``cells``: for VTU, the corners of quadrilaterals or hexahedra; None for loose points.

    ``more``: further columns.
    """
    dim = points.shape[1]
    if path.suffix.lower() == ".vtu":
        return _write_vtu(path, points, tensors, std, cells, **more)
    columns = dict(zip("xyz", points.T)) | dict(zip(entry_names(dim), pack(tensors).T))
    if std is not None:
        columns |= {f"std_{name}": values for name, values in zip(entry_names(dim), pack(std).T)}
    write_table(path, columns | more)


def _write_vtu(
    path: Path, points: Array, tensors: Array, std: Array | None, cells: Array | None, **more: Array
) -> None:
    """VTK's tensors are 3 x 3, so 2D ones are padded with zeros."""
    import meshio

    lacking = 3 - points.shape[1]
    arrays = {
        name: np.pad(values, ((0, 0), (0, lacking), (0, lacking))).reshape(-1, 9)
        for name, values in (("conductivity", tensors), ("conductivity_std", std))
        if values is not None
    } | more
    if cells is None:
        block = ("vertex", np.arange(len(points))[:, None])
    else:
        block = ("quad" if lacking else "hexahedron", cells)
    with replacing(path) as scratch:
        mesh = meshio.Mesh(np.pad(points, ((0, 0), (0, lacking))), [block], point_data={**arrays})
        mesh.write(scratch, "vtu")
        # meshio cannot mark an array as the tensor that ParaView's filters pick up.
        marked = scratch.read_bytes().replace(
            b"<PointData>", b'<PointData Tensors="conductivity">', 1
        )
        scratch.write_bytes(marked)
