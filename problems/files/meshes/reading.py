"""A body's mesh from a file, with its tagged boundaries and regions."""

from collections import defaultdict
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np

from ...geometry.simplices import Mesh, kd_tree
from ...support.errors import InputError
from ...support.text import require_file
from ...tensors import Array
from ..tables.columns import MAX_BYTES
from ..tables.point_data import data_item, is_vtk, read_with_meshio, vtk_mesh
from .cells import Block, simplices
from .gmsh import is_gmsh_4, read_gmsh_4

_TAGS = ("gmsh:physical", "medit:ref", "su2:tag", "CellEntityIds")


def _by_tag(tags: Array) -> dict[str, Array]:
    return {str(int(tag)): np.flatnonzero(tags.ravel() == tag) for tag in np.unique(tags)}


def _from_meshio(found: Any) -> tuple[Array, list[Block]]:
    blocks = []
    for index, cells in enumerate(found.cells):
        block = Block(cells.type, cells.data)
        for tags in (found.cell_data[key][index] for key in _TAGS if key in found.cell_data):
            block.groups.update(_by_tag(tags))
        for name, entry in found.field_data.items():
            if np.shape(entry) == (2,) and entry[1] == block.dim:
                block.groups[name] = block.groups.get(str(int(entry[0])), np.arange(0))
        sets = {n: s[index] for n, s in found.cell_sets.items() if not n.startswith("gmsh:")}
        block.groups.update({name: rows for name, rows in sets.items() if rows is not None})
        blocks.append(block)
    return np.asarray(found.points, dtype=float), blocks


def _from_xdmf(path: Path) -> tuple[Array, list[Block]]:
    """DOLFINx writes the mesh, each set of tags and each function as a grid of its own."""
    root = ElementTree.parse(path).getroot()
    blocks = []
    for grid in root.iter("Grid"):
        for topology in (item for item in grid.findall("Topology") if len(item)):
            kind = topology.get("TopologyType") or topology.get("Type", "")
            if kind.lower() == "mixed":
                return _from_meshio(read_with_meshio(path, ["xdmf"]))
            blocks.append(block := Block(kind, data_item(path, topology[0])))
            for tags in (a for a in grid.findall("Attribute") if a.get("Center") == "Cell"):
                values = data_item(path, tags[0])
                if values.size == len(block.nodes) and (values == values.round()).all():
                    block.groups.update(_by_tag(values))
    return data_item(path, next(item for item in root.iter("Geometry") if len(item))[0]), blocks


def _welded(points: Array, cells: list[Array]) -> Array:
    """``(points,)``: the vertex that stands for each.

    Some formats repeat a vertex for each cell or block. Twins that other cells already connect are
    the two sides of a slit, and stay apart.
    """
    from scipy import sparse
    from scipy.sparse.csgraph import connected_components

    def pieces(pairs: Array) -> Array:
        links = sparse.coo_array((np.ones(len(pairs)), pairs.T), (len(points),) * 2)
        return connected_components(links, directed=False)[1]

    piece = pieces(np.concatenate([np.c_[c[:, :-1].ravel(), c[:, 1:].ravel()] for c in cells]))
    twins = kd_tree(points).query_pairs(1e-10 * np.ptp(points, axis=0).max(), output_type="ndarray")
    same = pieces(twins[piece[twins[:, 0]] != piece[twins[:, 1]]])
    return np.unique(same, return_index=True)[1][same]


def _read(path: Path) -> tuple[Array, list[Block]]:
    """With as many coordinates as the cells have dimensions, and shared vertices."""
    require_file(path, MAX_BYTES)
    with path.open("rb") as file:
        start = file.read(4096)
    try:
        if is_gmsh_4(start) or b"<Xdmf" in start:
            points, blocks = (read_gmsh_4 if is_gmsh_4(start) else _from_xdmf)(path)
        else:
            points, blocks = _from_meshio((vtk_mesh if is_vtk(start) else read_with_meshio)(path))
        if (dim := max((block.dim for block in blocks), default=0)) < 2:
            raise InputError(
                "it has no triangles or solids. In Gmsh, put the body in a physical group too"
            )
        if np.ptp(points[:, dim:], axis=0).max(initial=0) > 1e-9 * np.ptp(points, axis=0).max():
            raise InputError("it is a surface that does not lie in a plane of constant z")
        number = _welded(points, [block.corners for block in blocks if block.dim == dim])
        return points[:, :dim], [Block(b.kind, number[b.corners], b.groups) for b in blocks]
    except InputError as error:
        raise error if str(path) in str(error) else type(error)(f"{path}: {error}") from None
    except Exception as error:  # each format has its own ways to be damaged
        raise InputError(f"{path}: the mesh is damaged or of another format ({error})") from error


def _groups(blocks: list[Block], dim: int) -> dict[str, Array]:
    parts: dict[str, list[Array]] = defaultdict(list)
    for block in (block for block in blocks if block.dim == dim):
        for name, rows in block.groups.items():
            if len(rows):
                parts[name].append(simplices(block.kind, block.nodes[rows]))
    return {name: np.concatenate(pieces) for name, pieces in parts.items()}


def read_regions(path: Path) -> dict[str, Array]:
    """The centroids of the cells with each tag."""
    points, blocks = _read(path)
    return {
        name: points[simplices].mean(axis=1)
        for name, simplices in _groups(blocks, points.shape[1]).items()
    }


def read_mesh(path: Path) -> Mesh:
    points, blocks = _read(path)
    dim = points.shape[1]
    cells = np.concatenate([simplices(b.kind, b.nodes) for b in blocks if b.dim == dim])
    if not len(cells):
        raise InputError(f"{path}: the mesh has no cells")
    # Gmsh 2.2 repeats a cell for each of its groups.
    mesh = Mesh.of_cells(
        points, np.unique(np.sort(cells, axis=1), axis=0), _groups(blocks, dim - 1)
    )
    if mesh.volumes.min() <= 1e-12 * mesh.volumes.mean():
        raise InputError(
            f"{path}: a cell has no volume, at {mesh.centroids[mesh.volumes.argmin()].tolist()}"
        )
    return mesh
