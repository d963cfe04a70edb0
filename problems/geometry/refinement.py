"""Refining a mesh by splitting edges, in two dimensions or three."""

from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any

import numpy as np

from ..tensors import Array
from .box import Box
from .shapes import Ball, Shape, bounding_box, outline
from .simplices import Mesh, edge_ends, edge_keys, kd_tree, local_edges

MOST_ROUNDS = 40
SHAPES_AT_ONCE = 32
NEAREST_BALLS = 8
"""The size of a cell heeds so many."""
GRAZING = 1e-3
"""A surface that crosses an edge within this share of it from an end passes through that end."""


def _lengths(mesh: Mesh, keys: Array, stretch: Array | None = None) -> Array:
    ends = (mesh.vertices if stretch is None else mesh.vertices @ stretch)[edge_ends(keys)]
    return np.linalg.norm(ends[..., 1, :] - ends[..., 0, :], axis=-1)


def _order(mesh: Mesh, keys: Array, stretch: Array | None) -> Array:
    """Each edge's rank by length. Rounding keeps ties, so that units cannot change the mesh."""
    extent = max(np.ptp(column) for column in mesh.vertices.T)
    rounded = np.round(np.log(_lengths(mesh, keys, stretch) / extent), 6)
    return np.argsort(np.argsort(rounded, kind="stable"))


def split_edges(mesh: Mesh, keys: Array, points: Array, stretch: Array | None = None) -> Mesh:
    """Put ``points`` on the edges with the sorted ``keys``.

    Every simplex splits its longest such edge first, so neighbours cut their common face alike.
    """
    if not len(keys):
        return mesh
    rank = _order(mesh, keys, stretch)

    def split(simplices: Array) -> Array:
        finished = [simplices[:0]]
        pairs = local_edges(simplices.shape[1])
        while len(simplices):
            simplex_keys = edge_keys(simplices)
            place = np.searchsorted(keys, simplex_keys).clip(max=len(keys) - 1)
            priority = np.where(keys[place] == simplex_keys, rank[place], -1)
            whole = priority.max(axis=1) < 0
            finished.append(simplices[whole])
            edge = priority[~whole].argmax(axis=1)
            rows = np.arange((~whole).sum())
            halves = simplices[~whole], simplices[~whole]
            for half, corner in zip(halves, pairs[edge].T):
                half[rows, corner] = len(mesh.vertices) + place[~whole][rows, edge]
            simplices = np.concatenate(halves)
        return np.concatenate(finished)

    groups = {name: split(facets) for name, facets in mesh.groups.items()}
    return Mesh(np.concatenate([mesh.vertices, points]), split(mesh.cells), groups)


def bisect(
    mesh: Mesh, marked: Array, round_parts: Sequence[Ball] = (), stretch: Array | None = None
) -> Mesh:
    """Halve the longest edge of the ``marked`` cells, and of every cell that this disturbs.

    A new vertex of the boundary moves onto the ball of ``round_parts`` that its edge lies on.
    Lengths are measured after the linear map ``stretch``, if one is given.
    """
    keys, index = np.unique(edge_keys(mesh.cells), return_inverse=True)
    index = index.reshape(len(mesh.cells), -1)
    longest = index[np.arange(len(index)), _order(mesh, keys, stretch)[index].argmax(axis=1)]
    chosen = np.zeros(len(keys), bool)
    while not chosen[longest[marked]].all():
        chosen[longest[marked]] = True
        marked = chosen[index].any(axis=1)
    keys = keys[chosen]
    ends = mesh.vertices[edge_ends(keys)]
    middles = ends.mean(axis=1)
    for ball in round_parts:
        off = np.abs(ball.signed_distance(ends.reshape(-1, mesh.dim))).reshape(-1, 2).max(axis=1)
        on = (off < 1e-7 * ball.radius) & np.isin(keys, edge_keys(mesh.facets))
        middles[on] = ball.project(middles[on])
    return split_edges(mesh, keys, middles, stretch)


def longest_edges(mesh: Mesh) -> Array:
    return _lengths(mesh, edge_keys(mesh.cells)).max(axis=1)


def refine(mesh: Mesh, size: Callable[[Array], Array], round_parts: Sequence[Ball] = ()) -> Mesh:
    """Bisect until no cell's longest edge exceeds ``size`` at its centroid."""
    for _ in range(MOST_ROUNDS):
        marked = longest_edges(mesh) > size(mesh.centroids)
        if not marked.any():
            break
        mesh = bisect(mesh, marked, round_parts)
    return mesh


def sphere_crossings(mesh: Mesh, simplices: Array, ball: Ball) -> tuple[Array, Array]:
    """The sorted keys of the edges that cross the surface, and how far along each they do so."""
    keys = np.unique(edge_keys(simplices))
    outside = ball.signed_distance(mesh.vertices[edge_ends(keys).ravel()]).reshape(-1, 2) > 0
    keys = keys[outside[:, 0] != outside[:, 1]]
    enters = outside[outside[:, 0] != outside[:, 1], 0]
    start, end = (mesh.vertices[edge_ends(keys)] - ball.centre).swapaxes(0, 1)
    a = ((end - start) ** 2).sum(axis=1)
    b = (start * (end - start)).sum(axis=1)
    root = np.sqrt((b**2 - a * ((start**2).sum(axis=1) - ball.radius**2)).clip(0))
    return keys, (np.where(enters, -root, root) - b) / a


def cut_at_sphere(mesh: Mesh, simplices: Array, ball: Ball) -> Mesh:
    """Split the edges of ``simplices`` where they cross the ball's surface."""
    keys, shares = sphere_crossings(mesh, simplices, ball)
    clear = np.abs(shares - 0.5) < 0.5 - GRAZING
    start, end = mesh.vertices[edge_ends(keys[clear])].swapaxes(0, 1)
    return split_edges(mesh, keys[clear], start + shares[clear, None] * (end - start))


def _flat_sides(shape: Shape) -> list[tuple[Array, Array, Array]]:
    """Each side's normal, and two opposite corners of it."""
    if isinstance(shape, Box):
        corners = np.array([shape.lower, shape.upper])
        return [(n, *np.where(n, end, corners)) for n in np.eye(shape.dim) for end in corners]
    corners = outline(shape, np.inf)
    return [
        (np.array([b[1] - a[1], a[0] - b[0]]), a, b)
        for a, b in zip(corners, np.roll(corners, -1, axis=0))
    ]


def _cut_in_turn(mesh: Mesh, shapes: Sequence[Shape], cut: Callable[[Mesh, Shape], Mesh]) -> Mesh:
    """Cut by each shape. A few at a time meet only the cells near them, which keeps it quick."""
    for start in range(0, len(shapes), SHAPES_AT_ONCE):
        some = shapes[start : start + SHAPES_AT_ONCE]
        corners = mesh.vertices[mesh.cells.T]
        lower = corners.min(axis=0)
        upper = corners.max(axis=0)
        is_near = np.zeros(len(mesh.cells), bool)
        for box in map(bounding_box, some):
            rows = np.flatnonzero((upper[:, -1] >= box.lower[-1]) & (lower[:, -1] <= box.upper[-1]))
            is_near[rows] |= ((upper[rows] >= box.lower) & (lower[rows] <= box.upper)).all(axis=1)
        is_touched = np.zeros(len(mesh.vertices), bool)
        is_touched[mesh.cells[is_near]] = True  # a neighbour must split the edges that it shares
        is_near = is_touched[mesh.cells].any(axis=1) | (len(shapes) <= SHAPES_AT_ONCE)
        part = reduce(cut, some, Mesh(mesh.vertices, mesh.cells[is_near], mesh.groups))
        mesh = Mesh(part.vertices, np.concatenate([mesh.cells[~is_near], part.cells]), part.groups)
    return mesh


def _cut_at_rim(mesh: Mesh, shape: Shape) -> Mesh:
    if isinstance(shape, Ball):
        return cut_at_sphere(mesh, mesh.cells, shape)
    for side in _flat_sides(shape):
        mesh = cut_at_plane(mesh, *side)
    return mesh


def fitted_to_rims(mesh: Mesh, shapes: Sequence[Shape], round_parts: Sequence[Ball] = ()) -> Mesh:
    """The mesh with the shapes' rims among the faces of its cells, however thin the shapes are."""
    if balls := [shape for shape in shapes if isinstance(shape, Ball)]:
        tree = kd_tree(np.array([ball.centre for ball in balls]))
        radii = np.array([ball.radius for ball in balls])

        def size(points: Array) -> Array:
            distances, nearest = tree.query(points, k=range(1, min(len(balls), NEAREST_BALLS) + 1))
            return (radii[nearest] / 2 + np.abs(distances - radii[nearest])).min(axis=1)

        mesh = refine(mesh, size, round_parts)
    return _cut_in_turn(mesh, shapes, _cut_at_rim)


def fitted_to_patches(mesh: Mesh, balls: Sequence[Ball]) -> Mesh:
    """The mesh with vertices where each ball's surface meets its boundary."""
    if not balls:
        return mesh
    wall = "\0"  # as a group, the boundary is split along with the cells, and never sought anew

    def cut(part: Mesh, ball: Any) -> Mesh:
        return cut_at_sphere(part, part.groups[wall], ball)

    marked = Mesh(mesh.vertices, mesh.cells, {**mesh.groups, wall: mesh.facets})
    fitted = _cut_in_turn(marked, balls, cut)
    return Mesh(fitted.vertices, fitted.cells, {name: fitted.groups[name] for name in mesh.groups})


def cut_at_plane(mesh: Mesh, normal: Array, one: Array, other: Array) -> Mesh:
    """Split the cells that meet the box from ``one`` to ``other``, by the plane through both."""
    corners = mesh.vertices[mesh.cells.T]
    near = (corners.max(axis=0) >= np.minimum(one, other)) & (
        corners.min(axis=0) <= np.maximum(one, other)
    )
    keys = np.unique(edge_keys(mesh.cells[near.all(axis=1)]))
    start, end = mesh.vertices[edge_ends(keys)].swapaxes(0, 1)
    with np.errstate(all="ignore"):
        shares = (one - start) @ normal / ((end - start) @ normal)
    cut = np.abs(shares - 0.5) < 0.5 - GRAZING
    return split_edges(mesh, keys[cut], start[cut] + shares[cut, None] * (end - start)[cut])
