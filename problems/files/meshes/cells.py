"""Cells of any shape, as files hold them, and their division into simplices."""

import re
from dataclasses import dataclass, field

import numpy as np

from ...support.errors import InputError
from ...tensors import Array

_SHAPES = {
    "vertex": (0, 1),
    "line": (1, 2),
    "triangle": (2, 3),
    "quad": (2, 4),
    "tetra": (3, 4),
    "pyramid": (3, 5),
    "wedge": (3, 6),
    "hexahedron": (3, 8),
}
"""The dimension of each, and its corners. They come before the nodes of a curved cell."""
_OTHER_SOLIDS = {
    "hexahedron": ["0123", "4567", "0154", "1265", "2376", "3047"],
    "wedge": ["012", "345", "0143", "1254", "2035"],
    "pyramid": ["0123", "014", "124", "234", "304"],
}
"""The faces of each, by its corners in VTK's order."""


@dataclass(frozen=True)
class Block:
    name: str
    """That of the shape, in any program's spelling."""
    nodes: Array
    groups: dict[str, Array] = field(default_factory=dict)
    """The rows with each tag: by its name, and by its number too."""

    @property
    def kind(self) -> str:
        name = re.sub(r"curve|polyline|edge(?<!wedge)", "line", self.name.lower())
        for kind in (kind for kind in _SHAPES if kind in name.replace("prism", "wedge")):
            return kind
        raise InputError(f"cells of the type {self.name} are not read")

    @property
    def dim(self) -> int:
        return _SHAPES[self.kind][0]

    @property
    def corners(self) -> Array:
        return self.nodes[:, : _SHAPES[self.kind][1]].astype(int)


def _triangles(polygons: Array) -> Array:
    """A fan from the lowest vertex, so that two cells cut their common face alike."""
    count = polygons.shape[1]
    turned = np.take_along_axis(
        polygons, (polygons.argmin(axis=1)[:, None] + np.arange(count)) % count, 1
    )
    return np.concatenate([turned[:, [0, i, i + 1]] for i in range(1, count - 1)])


def simplices(kind: str, cells: Array) -> Array:
    """From the corners of cells. A solid is a cone from its lowest vertex."""
    if kind not in _OTHER_SOLIDS:
        return _triangles(cells) if kind == "quad" else cells
    faces = [cells[:, [int(corner) for corner in face]] for face in _OTHER_SOLIDS[kind]]
    apex = np.min([face.min(axis=1) for face in faces], axis=0)
    cones = []
    for face in faces:
        away = (face != apex[:, None]).all(axis=1)
        cones.append(
            np.column_stack([np.tile(apex[away], face.shape[1] - 2), _triangles(face[away])])
        )
    return np.concatenate(cones)
