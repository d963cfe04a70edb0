"""Even meshes of a body.

Boxes get a grid, other 2D shapes a Delaunay triangulation, and balls in 3D are cut out of a grid.
"""

from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import Any

import numpy as np

from ..support.errors import InputError
from ..tensors import Array
from . import shapes
from .body import Body
from .box import Box, product_grid
from .refinement import cut_at_sphere, refine
from .shapes import Ball, Shape
from .simplices import Mesh, edge_keys, kd_tree, kuhn_cells, measures

CLEARANCE = 0.6
"""Inner points keep this many spacings away from the boundary, which leaves room for triangles."""
SPHERE_EDGE = 0.45
"""Edges near a sphere are at most this share of its radius."""
SNAP = 0.2
"""A vertex within this share of its shortest edge from a sphere moves there, to avoid slivers."""
RECOVERY_ROUNDS = 12


def even_mesh(body: Body, spacing: float) -> Mesh:
    """Vertices lie about ``spacing`` apart. A user's mesh is only ever refined."""
    if isinstance(body.outline, Mesh):
        longest = 1.1 * spacing * body.dim**0.5
        return refine(body.outline, lambda points: np.full(len(points), longest))
    parts = (body.outline, *body.cutouts)
    if body.dim == 2 and not all(isinstance(shape, Box) for shape in parts):
        mesh = _triangulation(body, parts, spacing)
    else:
        mesh = _grid(body.bounds, [shape for shape in parts if isinstance(shape, Box)], spacing)
        for ball in body.round_parts:
            mesh = _fitted_to_sphere(mesh, ball, fixed_faces=isinstance(body.outline, Box))
    kept = mesh.cells[body.distance_outside(mesh.centroids) < 0]
    if not len(kept):
        raise InputError("the cut-outs leave nothing of the body")
    return Mesh.of_cells(mesh.vertices, kept, {})


def _grid(bounds: Box, boxes: Sequence[Box], spacing: float) -> Mesh:
    axes = []
    for axis, (low, high) in enumerate(zip(bounds.lower, bounds.upper)):
        faces = [corner[axis] for box in boxes for corner in (box.lower, box.upper)]
        stops = np.unique(np.clip([low, high, *faces], low, high))
        parts = [
            np.linspace(a, b, max(round((b - a) / spacing), 2 if len(stops) == 2 else 1) + 1)[1:]
            for a, b in pairwise(stops)
        ]
        axes.append(np.concatenate([[low], *parts]))
    return Mesh(product_grid(axes), kuhn_cells([len(axis) for axis in axes]))


def _fitted_to_sphere(mesh: Mesh, ball: Ball, fixed_faces: bool) -> Mesh:
    """The mesh with the sphere among its facets. ``fixed_faces``: its boundary must not move."""
    mesh = refine(mesh, lambda at: SPHERE_EDGE * ball.radius + np.abs(ball.signed_distance(at)))
    shortest = np.full(len(mesh.vertices), np.inf)
    heights = 1 / np.linalg.norm(mesh.shape_gradients, axis=2).max(axis=1)
    np.minimum.at(shortest, mesh.cells, heights[:, None] * 2**0.5)
    close = np.abs(ball.signed_distance(mesh.vertices)) < SNAP * shortest
    close[mesh.facets] &= not fixed_faces
    vertices = mesh.vertices.copy()
    vertices[close] = ball.project(vertices[close])
    return cut_at_sphere(Mesh(vertices, mesh.cells), mesh.cells, ball)


def _boundary_segments(body: Body, parts: Sequence[Shape], spacing: float) -> Array:
    """``(segments, 2, 2)``: the outlines in short pieces, cut where they cross one another."""
    lines = [shapes.outline(shape, spacing) for shape in parts]
    segments = []
    for line in lines:
        found = [shapes.crossings(line, other) for other in lines if other is not line]
        for side, (start, end) in enumerate(zip(line, np.roll(line, -1, axis=0))):
            stops = np.unique([0, 1, *(s for sides, at in found for s in at[sides == side])])
            for a, b in pairwise(start + stops[:, None] * (end - start)):
                count = max(round(float(np.linalg.norm(b - a)) / spacing), 1)
                segments += pairwise(np.linspace(a, b, count + 1))
    ends = np.array(segments)
    lengths = np.linalg.norm(ends[:, 1] - ends[:, 0], axis=1)
    return ends[np.abs(body.distance_outside(ends.mean(axis=1))) < 0.05 * lengths]


def _inner_points(body: Body, on_boundary: Array, spacing: float) -> Array:
    """Rings that widen away from each small round cut-out, and a hexagonal lattice elsewhere."""
    taken = on_boundary
    count = shapes.LEAST_CIRCLE_SEGMENTS

    def added(points: Array, apart: float) -> Array:
        points = points[body.distance_outside(points) < -CLEARANCE * apart]
        return np.concatenate([taken, points[kd_tree(taken).query(points)[0] > CLEARANCE * apart]])

    for ball in (shape for shape in body.cutouts if isinstance(shape, Ball)):
        radius = ball.radius
        ring = 0
        while (
            apart := 2 * np.pi * radius / (around := max(count - 16 * (ring + 1), 16))
        ) < spacing:
            radius = radius + apart
            ring = ring + 1
            taken = added(shapes.circle(ball.centre, radius, around, ring / 2), apart)
    steps = spacing * (4 / 3) ** 0.25 * np.array([1, 0.75**0.5])
    counts = np.ceil(body.bounds.sides / (2 * steps)).astype(int) + 1
    indices = product_grid([np.arange(-n, n + 1.0) for n in counts])
    indices[:, 0] += indices[:, 1] % 2 / 2
    return added(body.bounds.centre + indices * steps, spacing)[len(on_boundary) :]


def _triangulation(body: Body, parts: Sequence[Shape], spacing: float) -> Mesh:
    """Delaunay's triangles, with boundary segments halved until each is one of their edges."""
    from scipy.spatial import Delaunay

    segments = _boundary_segments(body, parts, spacing)
    if not len(segments):
        raise InputError("the cut-outs leave nothing of the body")
    inner = _inner_points(body, segments.reshape(-1, 2), spacing)
    centre = body.bounds.centre
    size = body.bounds.sides.max()
    # A frame keeps the boundary off the convex hull, where points in line make flat triangles.
    frame = centre + 2 * size * product_grid([np.array([-1.0, 1.0])] * 2)
    for _ in range(RECOVERY_ROUNDS):
        ends = segments.reshape(-1, 2)
        same: Any = kd_tree(ends).query_ball_point(ends, 1e-7 * spacing)
        distinct, numbers = np.unique([min(group) for group in same], return_inverse=True)
        vertices = np.concatenate([ends[distinct], inner, frame])
        cells = Delaunay(np.round((vertices - centre) / size, 10)).simplices
        missing = ~np.isin(edge_keys(numbers.reshape(-1, 2))[:, 0], edge_keys(cells))
        missing &= numbers[::2] != numbers[1::2]
        if not missing.any():
            return Mesh(vertices, cells[measures(vertices[cells]) > 1e-14 * spacing**2])
        start, end = segments[missing].swapaxes(0, 1)
        halves = [np.stack([point, (start + end) / 2], axis=1) for point in (start, end)]
        segments = np.concatenate([segments[~missing], *halves])
    raise InputError("the outline has a gap or spike too narrow to mesh: simplify it there")


def lattice_mesh(box: Box, cells: int, interfaces: Callable[[float], Array] | None = None) -> Mesh:
    """The mesh of simulated data. ``interfaces`` gives points on the jumps, at a spacing (2D)."""
    import skfem
    from scipy.spatial import Delaunay

    axes = [np.linspace(a, b, cells + 1) for a, b in zip(box.lower, box.upper)]
    if interfaces is None:
        grid: Any = (skfem.MeshTri if box.dim == 2 else skfem.MeshTet).init_tensor(*axes)
        return Mesh(grid.p.T.copy(), grid.t.T.copy())
    # With the lattice cleared from around them, neighbours on an interface share a Delaunay edge.
    spacing = float(box.sides.min()) / cells
    on_interface = interfaces(spacing)
    lattice = product_grid(axes)
    clear = kd_tree(on_interface).query(lattice)[0] > 0.75 * spacing
    nodes = np.concatenate([lattice[clear], on_interface])
    return Mesh(nodes, Delaunay(nodes).simplices)
