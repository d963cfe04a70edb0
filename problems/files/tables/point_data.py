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
from .paraview import at_time, without_invalid

_VTK_VERSION = re.compile(rb'(<VTKFile[^>]*? version=")2\.\d(")')


def is_vtk(start: bytes) -> bool:
    return start.startswith(b"# vtk DataFile") or b"<VTKFile" in start


def _sheet(path: Path, points: Array, arrays: Mapping[str, Array], naming: Naming) -> Sheet:
    columns = dict(zip("xyz", points.T))
    for name, array in arrays.items():
        parts = np.reshape(array, (len(points), -1)).T
        columns |= {name if len(parts) == 1 else f"{name}:{i}": p for i, p in enumerate(parts)}
    return sheet_from_arrays(path, without_invalid(columns), naming)


def read_with_meshio(path: Path, formats: list[str] | None = None) -> Any:
    """meshio's own `read` prints its errors and exits, so its readers are called directly."""
    try:
        import meshio
    except ImportError:
        raise missing_extra(f"reading {path.suffix}", "meshio", "files") from None
    formats = formats or meshio.extension_to_filetypes.get(path.suffix.lower(), [])
    # meshio reads these cells, but then does not know their dimension.
    meshio._mesh.topological_dimension.update(wedge15=3, pyramid13=3)  # pyright: ignore
    causes = []
    for name in sorted(formats, key=lambda name: name != "gmsh"):
        try:
            with contextlib.redirect_stderr(io.StringIO()):
                return getattr(meshio, name.partition("-")[0]).read(str(path))
        except Exception as error:
            causes.append(str(error) or f"it is no {name} file")
    cause = next(iter(causes), "its ending is not that of a mesh")
    raise InputError(f"{path}: meshio cannot read it ({cause})")


def vtk_mesh(path: Path) -> Any:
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
            return read_with_meshio(copy, ["vtu" if kind else "vtk"])
        except InputError as error:
            raise type(error)(str(error).replace(str(copy), str(path))) from None


def read_vtk(path: Path, naming: Naming) -> Sheet:
    mesh = vtk_mesh(path)
    return _sheet(path, mesh.points, mesh.point_data, naming)


def read_xdmf(path: Path, naming: Naming) -> Sheet:
    """DOLFINx keeps each function in a time series of its own, which meshio does not read.

    An array that is there for several times becomes ``name @ t=0.5`` and so on.
    """
    root = ElementTree.parse(path).getroot()
    geometries = [item for item in root.iter("Geometry") if len(item)]
    if not geometries or geometries[0].get("GeometryType", "XYZ") not in ("XY", "XYZ"):
        raise InputError(f"{path}: it lists no points; only unstructured XDMF grids are read")
    points, *others = (data_item(path, geometry[0]) for geometry in geometries)
    if not all(np.array_equal(points, other) for other in others):
        raise InputError(f"{path}: it holds several meshes; write the one that you need alone")
    series: dict[str, dict[float, Array]] = defaultdict(dict)
    times = {}
    for grid in root.iter("Grid"):
        times |= _listed_times(path, grid)
        time = next((float(t.get("Value", 0)) for t in grid.findall("Time")), times.get(grid, 0.0))
        for attribute in grid.findall("Attribute"):
            if attribute.get("Center", "Node") == "Node":
                series[attribute.get("Name", "")][time] = data_item(path, attribute[0])
    arrays = {
        name if len(steps) == 1 else at_time(name, time): values
        for name, steps in series.items()
        for time, values in steps.items()
    }
    return _sheet(path, points, arrays, naming)


def _listed_times(path: Path, grid: ElementTree.Element) -> dict[ElementTree.Element, float]:
    """Those of a series' grids: as it lists them, or else their numbers."""
    steps = grid.findall("Grid") if grid.get("CollectionType") == "Temporal" else []
    times = np.arange(len(steps), dtype=float)
    for listed in (item for item in grid.findall("Time") if len(item) and steps):
        given = data_item(path, listed[0]).ravel()
        times = given[0] + given[1] * times if listed.get("TimeType") == "HyperSlab" else given
    return dict(zip(steps, times.tolist(), strict=True))


def data_item(path: Path, item: ElementTree.Element) -> Array:
    shape = [int(n) for n in item.get("Dimensions", "-1").split()]
    text = (item.text or "").strip()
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
