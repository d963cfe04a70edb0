"""A body's mesh from any file that meshio reads, with its tagged boundaries."""

from collections import defaultdict
from pathlib import Path
from typing import Any

import numpy as np

from ...geometry.simplices import Mesh
from ...support.errors import InputError
from ...support.text import require_file
from ...tensors import Array
from ..tables.columns import MAX_BYTES
from ..tables.point_data import read_with_meshio

_CORNERS = {"line": 2, "triangle": 3, "quad": 4, "tetra": 4}
_OTHER_SOLIDS = {
    "hexahedron": ["0123", "4567", "0154", "1265", "2376", "3047"],
    "wedge": ["012", "345", "0143", "1254", "2035"],
    "pyramid": ["0123", "014", "124", "234", "304"],
}
"""The faces of each, by its corners in VTK's order."""
_TAGS = ("gmsh:physical", "medit:ref", "su2:tag", "CellEntityIds")


def _triangles(polygons: Array) -> Array:
    """A fan from the lowest vertex, so that two cells cut their common face alike."""
    count = polygons.shape[1]
    turned = np.take_along_axis(
        polygons, (polygons.argmin(axis=1)[:, None] + np.arange(count)) % count, 1
    )
    return np.concatenate([turned[:, [0, i, i + 1]] for i in range(1, count - 1)])


def _simplices(kind: str, cells: Array) -> Array:
    """Curved cells lose their middle nodes. A solid is a cone from its lowest vertex."""
    kind = kind.rstrip("0123456789")
    if kind in _CORNERS:
        return _triangles(cells[:, :4]) if kind == "quad" else cells[:, : _CORNERS[kind]]
    if kind not in _OTHER_SOLIDS:
        raise InputError(f"cells of the type {kind} are not read")
    faces = [cells[:, [int(corner) for corner in face]] for face in _OTHER_SOLIDS[kind]]
    apex = np.min([face.min(axis=1) for face in faces], axis=0)
    cones = []
    for face in faces:
        away = (face != apex[:, None]).all(axis=1)
        cones.append(
            np.column_stack([np.tile(apex[away], face.shape[1] - 2), _triangles(face[away])])
        )
    return np.concatenate(cones)


def _groups(found: Any, dim: int) -> dict[str, Array]:
    """The tagged simplices of this dimension: by name, and by number too."""
    names = {
        int(v[0]): name
        for name, v in found.field_data.items()
        if np.shape(v) == (2,) and v[1] == dim
    }
    parts: dict[str, list[Array]] = defaultdict(list)
    for index, block in enumerate(found.cells):
        if block.dim != dim:
            continue
        chosen = {n: s[index] for n, s in found.cell_sets.items() if not n.startswith("gmsh:")}
        for tags in (found.cell_data[key][index] for key in _TAGS if key in found.cell_data):
            for tag in map(int, np.unique(tags)):
                rows = np.flatnonzero(tags == tag)
                chosen = {str(tag): rows, names.get(tag, str(tag)): rows} | chosen
        for name, rows in chosen.items():
            if rows is not None and len(rows):
                parts[name].append(_simplices(block.type, block.data[rows]))
    return {name: np.concatenate(facets) for name, facets in parts.items()}


def read_regions(path: Path) -> dict[str, Array]:
    """The centroids of the cells with each tag."""
    found = read_with_meshio(path)
    dim = max(block.dim for block in found.cells)
    points = np.asarray(found.points, dtype=float)[:, :dim]
    return {name: points[cells].mean(axis=1) for name, cells in _groups(found, dim).items()}


def read_mesh(path: Path) -> Mesh:
    require_file(path, MAX_BYTES)
    found = read_with_meshio(path)
    dim = max((block.dim for block in found.cells), default=0)
    if dim < 2:
        raise InputError(
            f"{path}: it has no triangles or solids. In Gmsh, put the body in a physical group too"
        )
    points = np.asarray(found.points, dtype=float)
    if np.ptp(points[:, dim:], axis=0).max(initial=0) > 1e-9 * np.ptp(points, axis=0).max():
        raise InputError(f"{path}: it is a surface that does not lie in a plane of constant z")
    try:
        cells = np.concatenate([_simplices(b.type, b.data) for b in found.cells if b.dim == dim])
        groups = _groups(found, dim - 1)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    # Some formats repeat a vertex for each cell, and Gmsh 2.2 a cell for each of its groups.
    points, number = np.unique(points[:, :dim], axis=0, return_inverse=True)
    number = number.ravel()
    cells = np.unique(np.sort(number[cells], axis=1), axis=0)
    mesh = Mesh.of_cells(points, cells, {name: number[facets] for name, facets in groups.items()})
    if mesh.volumes.min() <= 1e-12 * mesh.volumes.mean():
        raise InputError(
            f"{path}: a cell has no volume, at {mesh.centroids[mesh.volumes.argmin()].tolist()}"
        )
    return mesh
