"""Carrying a mesh on beyond a part of its boundary, in layers that grow without bound."""

from dataclasses import dataclass

import numpy as np

from ..support.errors import InputError
from ..tensors import Array
from .simplices import Mesh, kd_tree

GROWTH = {2: 2.0, 3: 3.0}
"""Each layer ends so many times as far out as the one before."""


@dataclass(frozen=True)
class Extension:
    mesh: Mesh
    """Its first vertices and cells are the body's."""
    origin: Array
    """``(vertices,)``: the vertex of the body that each continues."""
    facet_origin: Array
    """``(facets,)``: the same for the boundary. The outermost facets continue the open ones."""


def _directions(mesh: Mesh, is_open: Array) -> Array:
    """``(vertices, dim)``: away from a centre, along the open axes and along any closed wall."""
    low, high = (np.any(sign * mesh.normals[is_open] > 0.7, axis=0) for sign in (-1, 1))
    lower = mesh.vertices.min(axis=0)
    upper = mesh.vertices.max(axis=0)
    centre = np.where(low & high, (lower + upper) / 2, np.where(low, upper, lower))
    directions = (mesh.vertices - centre) * (low | high)
    normals = mesh.normals[~is_open]
    for corners in mesh.facets[~is_open].T:
        directions[corners] -= normals * (directions[corners] * normals).sum(axis=1)[:, None]
    return directions


def extended(mesh: Mesh, is_open: Array, reach: float) -> Extension:
    """Beyond the facets ``is_open``, to ``reach`` times the body's size.

    Sides that face along the axes go on one axis after another, so that level layers stay level.
    """
    distance = reach * np.ptp(mesh.vertices, axis=0).max()
    facing = np.abs(mesh.normals) > 1 - 1e-9
    parts = facing.T & is_open if facing[is_open].any(axis=1).all() else [is_open]
    whole = Extension(mesh, np.arange(len(mesh.vertices)), np.arange(len(is_open)))
    for part in filter(np.any, parts):
        step = _extruded(whole.mesh, part[whole.facet_origin], distance)
        whole = Extension(
            step.mesh, whole.origin[step.origin], whole.facet_origin[step.facet_origin]
        )
    return whole


def _extruded(mesh: Mesh, is_open: Array, distance: float) -> Extension:
    rim = np.unique(mesh.facets[is_open])
    count = len(mesh.vertices)
    dim = mesh.dim
    directions = _directions(mesh, is_open)[rim]
    facets = np.searchsorted(rim, mesh.facets[is_open])
    outward = (directions[facets] * mesh.normals[is_open, None]).sum(axis=2)
    first = min(
        2
        * (dim - 1)
        * np.median(mesh.areas[is_open]) ** (1 / (dim - 1))
        / max(outward.max(), 1e-300),
        0.4,
    )
    layers = int(
        np.ceil(np.log(distance / 2 / max(outward.max(), 1e-300) / first) / np.log(GROWTH[dim]))
    )
    steps = first * (GROWTH[dim] ** np.arange(1, layers + 1) - 1) / (GROWTH[dim] - 1)
    added = mesh.vertices[rim] + steps[:, None, None] * directions
    numbers = np.vstack([rim, count + np.arange(layers * len(rim)).reshape(layers, -1)])
    # A facet's vertices are sorted, so neighbouring prisms cut their common face alike.
    prisms = np.concatenate([numbers[:-1, facets], numbers[1:, facets]], axis=2)
    cells = np.stack([prisms[..., i : i + dim + 1] for i in range(dim)], axis=1)
    vertices = np.concatenate([mesh.vertices, added.reshape(-1, dim)])
    signs = np.sign(np.linalg.det(vertices[cells[..., 1:]] - vertices[cells[..., :1]]))
    if outward.min() <= 0 or (signs != signs[0]).any():
        raise InputError(
            "the body cannot be continued beyond the boundary that is 'far'. Make that boundary "
            "convex, and let it meet the rest along the axes"
        )
    whole = Mesh(vertices, np.concatenate([mesh.cells, cells.reshape(-1, dim + 1)]), mesh.groups)
    origin = np.append(np.arange(count), np.tile(rim, layers))
    return Extension(whole, origin, _facet_origins(mesh, whole, origin, is_open))


def _facet_origins(mesh: Mesh, whole: Mesh, origin: Array, is_open: Array) -> Array:
    sources = np.sort(origin[whole.facets], axis=1)
    centres = mesh.vertices[sources].mean(axis=1)
    is_side = ~np.diff(sources, axis=1).all(axis=1)
    found = kd_tree(mesh.facet_centres).query(centres)[1]
    closed = np.flatnonzero(~is_open)
    if is_side.any():
        found[is_side] = closed[kd_tree(mesh.facet_centres[closed]).query(centres[is_side])[1]]
    return found
