"""Which condition holds on each facet of a mesh, and meshes that resolve wells and electrodes."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ..geometry.body import Body
from ..geometry.box import Box
from ..geometry.meshing import even_mesh
from ..geometry.point_cloud import PointCloud
from ..geometry.refinement import cut_at_plane, fitted_to_patches, fitted_to_rims, refine
from ..geometry.shapes import Ball, Line, runs_along
from ..geometry.simplices import Mesh, edge_ends, edge_keys, kd_tree
from ..support.errors import InputError, unknown_name
from ..tensors import Array
from .setup import Condition, Place, Setup

INSULATED = -1
GRADING = {2: 0.5, 3: 0.55}
"""Away from a singular point, edges grow by this share of the distance."""
SMALLEST_EDGE = 1 / 40
"""The share of the spacing that resolves the strongest singularity, the edge of a metal."""
CONTACT_EDGE = 1.2
"""The same for an electrode with a contact impedance, which softens its edge."""
FEW_WELLS = 16
MOST_CROWDING = 3.5
"""With more, each is resolved less finely, and a method corrects what that costs."""
ROUNDING = 4e-3
"""A place this share of the body's size off its boundary is on it, as coordinates are rounded."""


def place_names(body: Body) -> list[str]:
    sides = [f"{axis}{end}" for axis in "xyz"[: body.dim] for end in ("min", "max")]
    groups = list(body.outline.groups) if isinstance(body.outline, Mesh) else []
    return [*sides, "all", "outer", "cutouts", *groups]


def tolerance(body: Body) -> float:
    """The same as a distance. In a thin body it is a small share of the thickness too."""
    sides = body.bounds.sides
    thickness = sides.min() if body.dim == 3 else body.volume / sides.max()
    return float(min(ROUNDING * sides.max(), 0.05 * thickness))


def _within_ball(ball: Ball, mesh: Mesh) -> Array:
    """A ball that reaches through a thin body holds only on the face at its centre."""
    distances = ball.signed_distance(mesh.facet_centres) + ball.radius
    inside = np.flatnonzero(found := distances < ball.radius)
    if len(inside) and (pieces := mesh.pieces(mesh.facets[inside])).any():
        order = inside[np.lexsort((distances[inside], pieces))]
        nearest = order[np.searchsorted(np.sort(pieces), np.arange(pieces.max() + 1))]
        gaps = np.abs(((mesh.facet_centres[nearest] - ball.centre) * mesh.normals[nearest]).sum(1))
        found[inside] = (gaps <= 2 * gaps.min() + 1e-9 * ball.radius)[pieces]
    return found


def _on_wall(stretch: Array, body: Body, mesh: Mesh) -> Array:
    return runs_along(mesh.vertices[mesh.facets], stretch, tolerance(body))


def _inner_stretches(line: Line, body: Body, mesh: Mesh) -> list[Array]:
    """Those that do not follow the boundary."""
    return [
        stretch
        for stretch in line.stretches
        if mesh.areas @ _on_wall(stretch, body, mesh)
        < 0.8 * np.linalg.norm(stretch[1] - stretch[0])
    ]


def edges_on(place: Place, body: Body, mesh: Mesh) -> Array:
    """``(edges, 2)``: the vertices of those on a line that lie inside the body."""
    if not isinstance(place, Line):
        return np.empty((0, 2), int)
    edges = edge_ends(np.setdiff1d(edge_keys(mesh.cells), edge_keys(mesh.facets)))
    ends = mesh.vertices[edges]
    found = np.zeros(len(edges), bool)
    # A cut passes through any vertex that it grazes, which may lie off it by a share of a cell.
    grazing = 3e-3 * (body.volume / len(mesh.vertices)) ** 0.5
    for stretch in _inner_stretches(place, body, mesh):
        found |= runs_along(ends, stretch, grazing + 3e-3 * np.linalg.norm(np.ptp(ends, 1), axis=1))
    return edges[found]


def facets_on(place: Place, body: Body, mesh: Mesh) -> Array:
    """``(facets,)``: whether each belongs to this part of the boundary."""
    centres = mesh.facet_centres
    if isinstance(place, Ball):
        return _within_ball(place, mesh)
    if isinstance(place, Box):
        distances = place.signed_distance(mesh.vertices[mesh.facets.ravel()])
        return (distances < 1e-3 * place.sides.max()).reshape(mesh.facets.shape).all(axis=1)
    if isinstance(place, Line):
        return np.any([_on_wall(stretch, body, mesh) for stretch in place.stretches], axis=0)
    if place in mesh.groups:
        return mesh.in_group(place)
    names = {name.lower(): name for name in place_names(body)}
    if (name := names.get(place.strip().lower())) is None:
        raise unknown_name("part of the boundary", place, names.values())
    if name in mesh.groups:
        return mesh.in_group(name)
    if name == "all":
        return np.ones(len(centres), bool)
    if name in ("outer", "cutouts"):
        return _on_cutouts(body, mesh) == (name == "cutouts")
    axis = "xyz".index(name[0])
    bounds = body.bounds
    level = (bounds.lower if name.endswith("min") else bounds.upper)[axis]
    return np.abs(centres[:, axis] - level) < 1e-7 * bounds.sides.max()


def _on_cutouts(body: Body, mesh: Mesh) -> Array:
    if isinstance(body.outline, Mesh):
        pieces = mesh.pieces(mesh.facets)
        return pieces != pieces[mesh.facet_centres[:, 0].argmin()]
    shapes = (body.outline, *body.cutouts)
    return np.argmin([np.abs(s.signed_distance(mesh.facet_centres)) for s in shapes], axis=0) > 0


def owners(setup: Setup, mesh: Mesh) -> Array:
    """``(excitations, facets)``: the number of the condition that holds, or `INSULATED`."""
    found: dict[Place, Array] = {}
    table = np.full((len(setup.excitations), len(mesh.facets)), INSULATED)
    for row, excitation in zip(table, setup.excitations):
        for number, condition in enumerate(excitation.conditions):
            if condition.on not in found:
                found[condition.on] = _required_facets(condition, setup.body, mesh)
            row[found[condition.on]] = number
    return table


def _required_facets(condition: Condition, body: Body, mesh: Mesh) -> Array:
    try:
        facets = facets_on(condition.on, body, mesh)
    except InputError as error:
        raise InputError(f"{condition.key}.on: {error}") from None
    if facets.any() or len(edges_on(condition.on, body, mesh)):
        return facets
    if isinstance(condition.on, Ball):
        gap = condition.on.signed_distance(mesh.vertices[mesh.facets.ravel()]).min()
        raise InputError(
            f"{condition.key}.on: the ball about {list(condition.on.centre)} touches no boundary; "
            f"it misses it by about {gap:.3g}. For a source inside the body, use wells"
        )
    if isinstance(condition.on, str):
        raise InputError(f"{condition.key}.on: the body has no boundary on '{condition.on}'")
    fault = (
        "the line misses the body"
        if isinstance(condition.on, Line)
        else "the box holds no boundary"
    )
    raise InputError(f"{condition.key}.on: {fault}")


def fitted_mesh(setup: Setup, spacing: float, sensors: Array, fineness: float = 1.0) -> Mesh:
    """A mesh with vertices at the ends of electrodes, graded towards those and towards wells.

    ``fineness`` divides all edge lengths near these places, for the benchmark's own data.
    """
    body = setup.body
    mesh = even_mesh(body, spacing)
    grading = GRADING[body.dim] / fineness

    def graded(mesh: Mesh, centres: Array, least: Array, radii: Array | float = 0.0) -> Mesh:
        if not len(centres):
            return mesh
        tree = kd_tree(centres)
        radii = np.broadcast_to(radii, len(centres))

        def size(points: Array) -> Array:
            found: Any = tree.query(points, k=range(1, min(len(centres), 3) + 1))
            beyond = (found[0] - radii[found[1]]).clip(0)
            return (least[found[1]] / fineness + grading * beyond).min(axis=1)

        return refine(mesh, size, body.round_parts)

    wired = set(setup.electrodes.centres if setup.electrodes else ())
    wells = {well.at: well.radius for well in setup.wells if well.at not in wired}
    centres = np.array(list(wells))
    radii = np.array(list(wells.values()))
    if wells:
        least = np.minimum(spacing, _nearest_other(centres, sensors, spacing) / 3)
        least = np.where(radii > 0, np.minimum(least, radii), least.clip(SMALLEST_EDGE * spacing))
        crowding = (len(wells) / FEW_WELLS) ** (body.dim - 1.5)
        crowding = np.clip(crowding, 1, MOST_CROWDING if fineness == 1 else 1)
        mesh = graded(mesh, centres, 0.75 * crowding * least, radii)
    places = list(dict.fromkeys(condition.on for condition in setup.conditions))
    balls = [place for place in places if isinstance(place, Ball)]
    metals = setup.electrodes.balls if setup.electrodes else []
    shares = np.repeat([0.7, 1.6 if body.dim == 2 else 0.9], [len(balls), len(metals)])
    balls = balls + metals
    radii = np.array([ball.radius for ball in balls])
    mesh = graded(mesh, np.array([ball.centre for ball in balls]), shares * radii, radii)
    mesh = fitted_to_patches(mesh, balls)
    mesh = fitted_to_rims(mesh, [place for place in places if isinstance(place, Box)])
    for line in (place for place in places if isinstance(place, Line)):
        mesh = _fitted_to_line(mesh, line, body)
    if body.dim == 2:
        corners, least = _singular_vertices(setup, mesh)
        mesh = graded(mesh, mesh.vertices[corners], least * spacing)
    return mesh


def _fitted_to_line(mesh: Mesh, line: Line, body: Body) -> Mesh:
    for start, end in _inner_stretches(line, body, mesh):
        mesh = cut_at_plane(mesh, (end - start) @ [[0, 1], [-1, 0]], start, end)
    for start, end in line.stretches:
        for corner in (start, end):
            mesh = cut_at_plane(mesh, end - start, corner, corner)
    return mesh


def _nearest_other(centres: Array, sensors: Array, spacing: float) -> Array:
    """The distance to the nearest sensor that is not at the centre itself."""
    distances: Any = kd_tree(sensors).query(centres, k=[1, 2])[0]
    return np.where(distances[:, 0] > 1e-6 * spacing, distances[:, 0], distances[:, 1])


def _singular_vertices(setup: Setup, mesh: Mesh) -> tuple[Array, Array]:
    """In 2D: where gradients blow up, and the share of the spacing that each place needs.

    They do so at re-entrant corners, and where the condition changes along a straight boundary.
    """
    order = np.argsort(mesh.facets.ravel(), kind="stable")
    vertex = mesh.facets.ravel()[order[::2]]
    one, other = order.reshape(-1, 2).T // 2
    cosine = (mesh.normals[one] * mesh.normals[other]).sum(axis=1)
    concave = ((mesh.facet_centres[other] - mesh.vertices[vertex]) * mesh.normals[one]).sum(1) > 0
    least = np.where(concave & (cosine < 0.7), 4 * SMALLEST_EDGE, np.inf)
    for ball in setup.electrodes.balls if setup.electrodes else ():
        under = _within_ball(ball, mesh)
        least = np.where(under[one] != under[other], np.minimum(least, CONTACT_EDGE), least)
    kinds = replace(setup, excitations=tuple({e.conditions: e for e in setup.excitations}.values()))
    for excitation, row in zip(kinds.excitations, owners(kinds, mesh)):
        changes = (row[one] != row[other]) & (concave | (cosine > 0.3))
        fixed = _is_fixed(excitation.conditions)[row]
        needed = np.where(fixed[one] | fixed[other], SMALLEST_EDGE, 20 * SMALLEST_EDGE)
        least = np.where(changes, np.minimum(least, needed), least)
    return vertex[np.isfinite(least)], least[np.isfinite(least)]


def _is_fixed(conditions: Sequence[Condition]) -> Array:
    """By the condition's number, with `INSULATED` last."""
    return np.array([c.kind in ("potential", "electrode") for c in conditions] + [False])


def spacing_for(body: Body | PointCloud, vertices: float) -> float:
    """A thin body has three layers of vertices however thin it is, so fewer fit along it."""
    sides = np.sort(body.bounds.sides)
    fill = body.volume / body.bounds.volume
    spacings = [
        (fill * sides[thin:].prod() * 2**thin / vertices) ** (1 / (body.dim - thin))
        for thin in range(body.dim)
    ]
    return float(max(spacings))
