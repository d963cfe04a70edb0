"""The points of VTK and XDMF files, with their arrays as columns.

A vector ``v`` becomes ``v:0, v:1, v:2``, as in the tables that ParaView saves.
"""

import contextlib
import io
import re
import tempfile
from collections import defaultdict
from collections.abc import Mapping
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np

from ...support.errors import InputError, missing_extra
from ...tensors import Array
from .arrays import sheet_from_arrays
from .columns import Naming, Sheet, require_size

_VTK_VERSION = re.compile(rb'(<VTKFile[^>]*? version=")2\.\d(")')


def is_vtk(start: bytes) -> bool:
    return start.startswith(b"# vtk DataFile") or b"<VTKFile" in start


def _sheet(path: Path, points: Array, arrays: Mapping[str, Array], naming: Naming) -> Sheet:
    columns = dict(zip("xyz", points.T))
    for name, array in arrays.items():
        parts = np.reshape(array, (len(points), -1)).T
        columns |= {name if len(parts) == 1 else f"{name}:{i}": p for i, p in enumerate(parts)}
    return sheet_from_arrays(path, columns, naming)


def read_with_meshio(path: Path, formats: list[str] | None = None) -> Any:
    """meshio's own `read` prints its errors and exits, so its readers are called directly."""
    try:
        import meshio
    except ImportError:
        raise missing_extra(f"reading {path.suffix}", "meshio", "files") from None
    formats = formats or meshio.extension_to_filetypes.get(path.suffix.lower(), [])
    cause = "its ending is not that of a mesh"
    for name in sorted(formats, key=lambda name: name != "gmsh"):
        try:
            with contextlib.redirect_stderr(io.StringIO()):
                return getattr(meshio, name.partition("-")[0]).read(str(path))
        except Exception as error:
            cause = str(error) or f"it is no {name} file"
    raise InputError(f"{path}: meshio cannot read it ({cause})")


def read_vtk(path: Path, naming: Naming) -> Sheet:
    content = path.read_bytes()
    kind = re.search(rb'<VTKFile[^>]*? type="(\w+)"', content[:4096])
    if kind and kind[1] != b"UnstructuredGrid":
        raise InputError(
            f"{path}: it holds a VTK {kind[1].decode()}. Name a single .vtu file, or save the "
            "points as CSV with ParaView's Save Data"
        )
    with tempfile.TemporaryDirectory() as folder:
        # Versions 2.x only renumber the nodes of curved cells, but meshio refuses them.
        (copy := Path(folder) / path.name).write_bytes(_VTK_VERSION.sub(rb"\g<1>1.0\2", content, 1))
        try:
            mesh = read_with_meshio(copy, ["vtu" if kind else "vtk"])
        except InputError as error:
            raise type(error)(str(error).replace(str(copy), str(path))) from None
    return _sheet(path, mesh.points, mesh.point_data, naming)


def read_xdmf(path: Path, naming: Naming) -> Sheet:
    """DOLFINx keeps each function in a time series of its own, which meshio does not read.

    An array that is there for several times becomes ``name @ t=0.5`` and so on.
    """
    root = ElementTree.parse(path).getroot()
    geometries = [item for item in root.iter("Geometry") if len(item)]
    if not geometries or geometries[0].get("GeometryType", "XYZ") not in ("XY", "XYZ"):
        raise InputError(f"{path}: it lists no points; only unstructured XDMF grids are read")
    points, *others = (_data_item(path, geometry[0]) for geometry in geometries)
    if not all(np.array_equal(points, other) for other in others):
        raise InputError(f"{path}: it holds several meshes; write the one that you need alone")
    series: dict[str, dict[str, Array]] = defaultdict(dict)
    for grid in root.iter("Grid"):
        time = next((item.get("Value", "") for item in grid.findall("Time")), "")
        for attribute in grid.findall("Attribute"):
            if attribute.get("Center", "Node") == "Node":
                series[attribute.get("Name", "")][time] = _data_item(path, attribute[0])
    arrays = {
        name if len(steps) == 1 else f"{name} @ t={time}": values
        for name, steps in series.items()
        for time, values in steps.items()
    }
    return _sheet(path, points, arrays, naming)


def _data_item(path: Path, item: ElementTree.Element) -> Array:
    shape, text = [int(n) for n in item.get("Dimensions", "-1").split()], (item.text or "").strip()
    require_size(path, shape[0], int(np.prod(shape[1:])))
    if item.get("Format", "XML") == "XML":
        return np.array(text.split(), dtype=float).reshape(shape)
    if item.get("Format") != "HDF":
        raise InputError(f"{path}: its arrays are raw binary; write them as HDF5 or XML")
    try:
        import h5py
    except ImportError:
        raise missing_extra("reading XDMF", "h5py", "files") from None
    name, _, dataset = text.rpartition(":")
    if not (path.parent / name).is_file():
        raise InputError(f"{path}: its arrays are in {name}, which is not beside it")
    with h5py.File(path.parent / name, "r") as file:
        return np.array(file[dataset], dtype=float).reshape(shape)
