"""What the layout of electrodes says: the ground below them, or whether the body is a sheet."""

from typing import Any

import numpy as np

from ...geometry.body import Body
from ...geometry.box import Box
from ...geometry.meshing import even_mesh
from ...geometry.shapes import Polygon
from ...geometry.simplices import Mesh, kd_tree
from ...support.errors import InputError
from ...tensors import Array

MARGIN = 0.15
"""The mapped ground reaches this share of the survey's size beyond it."""
DEPTH = 0.3
"""Under a survey on the surface, it reaches this share down."""
STEEPEST = 3.0
"""Neighbours that lie on a steeper slope than this are in one borehole."""
LEAST_COVER = 0.3
WIDEST_GAP = 3.5
"""Electrodes surround or fill a body if they enclose this share of it, and if no gap in the ring
around them is more than so many times their usual distance."""


def on_surface(places: Array) -> bool:
    """As opposed to in boreholes."""
    places = np.unique(places, axis=0)
    if len(places) < 2:
        raise InputError("ground: it takes electrodes at two places or more")
    gaps: Any = kd_tree(places[:, :-1]).query(places[:, :-1], k=2)
    rises = np.ptp(places[gaps[1], -1], axis=1)
    return bool((rises <= STEEPEST * gaps[0][:, 1]).all())


def ground_below(places: Array) -> Box | Polygon | Mesh:
    """The part that is mapped. Beyond it the ground goes on as it is at its rim."""
    places, dim = np.unique(places, axis=0), places.shape[1]
    size = float(np.ptp(places, axis=0).max())
    heights = places[:, -1]
    lower = places.min(axis=0) - MARGIN * size
    upper = places.max(axis=0) + MARGIN * size
    if is_surface := on_surface(places):
        lower[-1] = heights.min() - DEPTH * size
        upper[-1] = heights.max()
    elif heights.max() > 0:
        raise InputError(
            f"domain.ground: over boreholes the surface is the level 0, but an electrode lies at "
            f"{'xyz'[dim - 1]} = {heights.max():.6g}. Give depths as negative numbers"
        )
    else:
        upper[-1] = 0
    box = Box.around(np.array([lower, upper]))
    if not is_surface or np.ptp(heights) < 1e-6 * size:
        return box
    if dim == 2:
        ends = [[upper[0], heights[-1]], [upper[0], lower[1]], lower, [lower[0], heights[0]]]
        return Polygon(tuple(map(tuple, np.vstack([places, ends]).tolist())))
    return _draped(box, places)


def _draped(box: Box, places: Array) -> Mesh:
    from scipy.interpolate import RBFInterpolator

    apart = np.median(kd_tree(places).query(places, k=2)[0][:, 1])
    mesh = even_mesh(Body(box), max(apart, (box.volume / 3000) ** (1 / 3)))
    within = mesh.vertices[:, :2].clip(places[:, :2].min(axis=0), places[:, :2].max(axis=0))
    surface = RBFInterpolator(places[:, :2], places[:, 2], kernel="linear")(within)
    shares = (mesh.vertices[:, 2] - box.lower[2]) / box.sides[2]
    vertices = mesh.vertices.copy()
    vertices[:, 2] = box.lower[2] + shares * (surface - box.lower[2])
    return Mesh(vertices, mesh.cells)


def surround_or_fill(electrodes: Array, area: float | None = None) -> bool:
    """In 2D. Without the body's ``area``, that of the box around them is taken."""
    from scipy.spatial import ConvexHull

    spreads = np.linalg.svd(electrodes - electrodes.mean(axis=0), compute_uv=False)
    if len(electrodes) < 3 or spreads[1] < 0.15 * spreads[0]:
        return False
    hull = ConvexHull(electrodes)
    tree = kd_tree(electrodes)
    start, end = electrodes[hull.simplices].swapaxes(0, 1)
    ring = (start + np.linspace(0, 1, 21)[:, None, None] * (end - start)).reshape(-1, 2)
    gap = 2 * tree.query(ring)[0].max()
    usual = np.median(tree.query(electrodes, k=2)[0][:, 1])
    area = area or float(np.ptp(electrodes, axis=0).prod())
    return bool(hull.volume > LEAST_COVER * area and gap < WIDEST_GAP * usual)
