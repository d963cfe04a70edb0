"""Which condition holds on each facet of a mesh, and meshes that resolve wells and electrodes."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..geometry.body import Body
from ..geometry.meshing import even_mesh
from ..geometry.point_cloud import PointCloud
from ..geometry.refinement import cut_at_sphere, refine
from ..geometry.shapes import Ball
from ..geometry.simplices import Mesh, kd_tree
from ..support.errors import InputError, unknown_name
from ..tensors import Array
from .setup import Condition, Setup

INSULATED = -1
GRADING = {2: 0.5, 3: 0.55}
"""Away from a singular point, edges grow by this share of the distance."""
SMALLEST_EDGE = 1 / 40
"""The share of the spacing that resolves the strongest singularity, the edge of a metal."""


def place_names(body: Body) -> list[str]:
    sides = [f"{axis}{end}" for axis in "xyz"[: body.dim] for end in ("min", "max")]
    groups = list(body.outline.groups) if isinstance(body.outline, Mesh) else []
    return [*sides, "all", "outer", "cutouts", *groups]


def facets_on(place: str | Ball, body: Body, mesh: Mesh) -> Array:
    """``(facets,)``: whether each belongs to this part of the boundary."""
    centres = mesh.facet_centres
    if isinstance(place, Ball):
        return place.signed_distance(centres) < 0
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
    axis, bounds = "xyz".index(name[0]), body.bounds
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
    found: dict[str | Ball, Array] = {}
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
    if facets.any():
        return facets
    if isinstance(condition.on, Ball):
        gap = condition.on.signed_distance(mesh.vertices[mesh.facets.ravel()]).min()
        raise InputError(
            f"{condition.key}.on: the ball about {list(condition.on.centre)} touches no boundary; "
            f"it misses it by about {gap:.3g}. For a source inside the body, use wells"
        )
    raise InputError(f"{condition.key}.on: the body has no boundary on '{condition.on}'")


def fitted_mesh(setup: Setup, spacing: float, sensors: Array, fineness: float = 1.0) -> Mesh:
    """A mesh with vertices at the ends of electrodes, graded towards those and towards wells.

    ``fineness`` divides all edge lengths near these places, for the benchmark's own data.
    """
    body = setup.body
    mesh, grading = even_mesh(body, spacing), GRADING[body.dim] / fineness

    def graded(mesh: Mesh, centres: Array, least: Array, radii: Array | float = 0.0) -> Mesh:
        if not len(centres):
            return mesh
        tree, radii = kd_tree(centres), np.broadcast_to(radii, len(centres))

        def size(points: Array) -> Array:
            found: Any = tree.query(points, k=range(1, min(len(centres), 3) + 1))
            beyond = (found[0] - radii[found[1]]).clip(0)
            return (least[found[1]] / fineness + grading * beyond).min(axis=1)

        return refine(mesh, size, body.round_parts)

    wells = {well.at: well.radius for well in setup.wells}
    centres, radii = np.array(list(wells)), np.array(list(wells.values()))
    if wells:
        least = np.minimum(spacing, _nearest_other(centres, sensors, spacing) / 3)
        least = np.where(radii > 0, np.minimum(least, radii), least.clip(SMALLEST_EDGE * spacing))
        mesh = graded(mesh, centres, 0.75 * least, radii)
    balls = list(dict.fromkeys(c.on for c in setup.conditions if isinstance(c.on, Ball)))
    radii = np.array([ball.radius for ball in balls])
    mesh = graded(mesh, np.array([ball.centre for ball in balls]), 0.7 * radii, radii)
    for ball in balls:
        mesh = cut_at_sphere(mesh, mesh.facets, ball)
    if body.dim == 2:
        corners, least = _singular_vertices(setup, mesh)
        mesh = graded(mesh, mesh.vertices[corners], least * spacing)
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
    vertex, (one, other) = mesh.facets.ravel()[order[::2]], order.reshape(-1, 2).T // 2
    cosine = (mesh.normals[one] * mesh.normals[other]).sum(axis=1)
    concave = ((mesh.facet_centres[other] - mesh.vertices[vertex]) * mesh.normals[one]).sum(1) > 0
    least = np.where(concave & (cosine < 0.7), 4 * SMALLEST_EDGE, np.inf)
    for excitation, row in zip(setup.excitations, owners(setup, mesh)):
        changes = (row[one] != row[other]) & (concave | (cosine > 0.3))
        fixed = _is_fixed(excitation.conditions)[row]
        needed = np.where(fixed[one] | fixed[other], SMALLEST_EDGE, 20 * SMALLEST_EDGE)
        least = np.where(changes, np.minimum(least, needed), least)
    return vertex[np.isfinite(least)], least[np.isfinite(least)]


def _is_fixed(conditions: Sequence[Condition]) -> Array:
    """By the condition's number, with `INSULATED` last."""
    return np.array([c.kind in ("potential", "electrode") for c in conditions] + [False])


def spacing_for(body: Body | PointCloud, vertices: float) -> float:
    return float((body.volume / vertices) ** (1 / body.dim))
