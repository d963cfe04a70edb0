"""Gmsh's format 4.1. meshio keeps only the first group of an entity, and needs one for each."""

import re
from pathlib import Path

import numpy as np

from ...tensors import Array
from .cells import Block

_TYPES = {
    "vertex": {15: 1},
    "line": {1: 2, 8: 3, 26: 4},
    "triangle": {2: 3, 9: 6, 20: 9, 21: 10},
    "quad": {3: 4, 10: 9, 16: 8, 36: 16, 39: 12},
    "tetra": {4: 4, 11: 10, 29: 20},
    "hexahedron": {5: 8, 12: 27, 17: 20, 92: 64},
    "wedge": {6: 6, 13: 18, 18: 15, 90: 40},
    "pyramid": {7: 5, 14: 14, 19: 13, 118: 30},
}
"""For each of Gmsh's numbers, how many nodes such a cell has. Its corners come first."""
_KINDS = {code: (kind, size) for kind, sizes in _TYPES.items() for code, size in sizes.items()}


def is_gmsh_4(start: bytes) -> bool:
    return bool(re.search(rb"\$MeshFormat\s+4\.1\s", start))


class _Section:
    """Its numbers in turn. Text and binary files have the same ones."""

    def __init__(self, content: bytes, name: bytes, is_binary: bool) -> None:
        found = re.search(rb"\$%s\r?\n(.*?)\$End%s" % (name, name), content, re.DOTALL)
        self.body = found[1] if found else b""
        self._place = 0
        self._numbers = None if is_binary else np.array(self.body.split(), dtype=float)

    def take(self, kind: str, count: int = 1) -> Array:
        count = int(count)
        start = self._place
        if self._numbers is None:
            self._place += count * np.dtype(kind).itemsize
            values = np.frombuffer(self.body[start : self._place], kind)
        else:
            self._place += count
            values = self._numbers[start : self._place].astype(kind)
        if len(values) != count:
            raise ValueError("it ends too early")
        return values


def _physical_tags(section: _Section) -> dict[tuple[int, int], Array]:
    tags = {}
    for dim, count in enumerate(section.take("i8", 4) if section.body else ()):
        for _ in range(count):
            entity = int(section.take("i4")[0])
            section.take("f8", 6 if dim else 3)
            tags[dim, entity] = np.abs(section.take("i4", section.take("i8")[0]))
            section.take("i4", section.take("i8")[0] if dim else 0)
    return tags


def read_gmsh_4(path: Path) -> tuple[Array, list[Block]]:
    content = path.read_bytes()
    is_binary = bool(re.search(rb"\$MeshFormat\s+4\.1\s+1\s", content[:4096]))
    listed = _Section(content, b"PhysicalNames", is_binary=True).body.decode(errors="replace")
    names = {(int(d), int(t)): name for d, t, name in re.findall(r'(\d) (\d+) "(.*)"', listed)}
    tags = _physical_tags(_Section(content, b"Entities", is_binary))
    nodes = _Section(content, b"Nodes", is_binary)
    numbers = []
    points = []
    for _ in range(nodes.take("i8", 4)[0]):
        dim, _, is_parametric = nodes.take("i4", 3)
        count = nodes.take("i8")[0]
        width = 3 + int(dim * is_parametric)
        numbers.append(nodes.take("i8", count))
        points.append(nodes.take("f8", count * width).reshape(-1, width)[:, :3])
    order = np.argsort(number := np.concatenate(numbers))
    elements = _Section(content, b"Elements", is_binary)
    blocks = []
    for _ in range(elements.take("i8", 4)[0]):
        dim, entity, code = elements.take("i4", 3).tolist()
        count = elements.take("i8")[0]
        if code not in _KINDS:
            raise ValueError(f"cells of Gmsh's type {code} are not read")
        kind, size = _KINDS[code]
        cells = elements.take("i8", count * (size + 1)).reshape(-1, size + 1)[:, 1:]
        entity_tags = tags.get((dim, entity), np.arange(0)).tolist()
        groups = {
            n: np.arange(count) for t in entity_tags for n in (str(t), names.get((dim, t), str(t)))
        }
        blocks.append(Block(kind, order[np.searchsorted(number[order], cells)], groups))
    return np.concatenate(points), blocks
