"""Meshes have the volume and the surface of their bodies, however they are refined."""

import numpy as np
import pytest

from anisobench.problems import Box, InputError
from anisobench.problems.geometry.body import Body
from anisobench.problems.geometry.meshing import even_mesh
from anisobench.problems.geometry.refinement import (
    bisect,
    cut_at_sphere,
    fitted_to_patches,
    fitted_to_rims,
    refine,
)
from anisobench.problems.geometry.shapes import Ball, Polygon, cross
from anisobench.problems.geometry.simplices import Mesh

PI, SQUARE, CUBE = np.pi, Box.unit(2), Box.unit(3)
BODIES = {
    "box": (Body(Box((0, 0), (2, 1))), 2, 6),
    "disc in a map projection": (Body(Ball((5e5, 5.4e6), 1.0)), PI, 2 * PI),
    "L": (Body(Polygon(((0, 0), (2, 0), (2, 1), (1, 1), (1, 2), (0, 2), (0, 0)))), 3, 8),
    "pinhole": (Body(SQUARE, (Ball((0.3, 0.4), 0.002),)), 1 - PI * 4e-6, 4 + PI * 0.004),
    "notch": (Body(SQUARE, (Ball((1, 0.43), 0.2),)), 1 - PI * 0.02, 3.6 + PI * 0.2),
    "slit": (Body(Ball((0, 0), 1), (Box((-0.5, 0), (0.5, 0.001)),)), PI - 0.001, 2 * PI + 2.002),
    "block with a corner cut": (Body(CUBE, (Box((0.6, 0.6, 0.6), (2, 2, 2)),)), 0.936, 6),
    "ball": (Body(Ball((0, 0, 1), 0.5)), PI / 6, PI),
    "bubble": (Body(CUBE, (Ball((0.5, 0.4, 0.5), 0.1),)), 1 - PI * 4e-3 / 3, 6 + PI * 0.04),
}


@pytest.mark.parametrize("name", BODIES)
def test_volume_and_surface(name):
    body, volume, surface = BODIES[name]
    mesh = even_mesh(body, 0.05 if body.dim == 2 else 0.1)
    marked = np.random.default_rng(0).random(len(mesh.cells)) < 0.1
    tolerance = 1e-3 if body.dim == 2 else 2.5e-2
    for one in (mesh, bisect(mesh, marked, body.round_parts)):
        assert one.volumes.sum() == pytest.approx(volume, rel=tolerance)
        assert one.areas.sum() == pytest.approx(surface, rel=tolerance)
        # By the divergence theorem, which a hanging vertex or a folded cell would break.
        outflow = one.areas @ ((one.facet_centres - body.bounds.centre) * one.normals).sum(axis=1)
        assert outflow == pytest.approx(body.dim * one.volumes.sum(), rel=1e-6)


@pytest.mark.parametrize("seed", range(10))
def test_random_star_shaped_polygons_are_meshed_exactly(seed):
    rng = np.random.default_rng(seed)
    angles = (np.arange(25) + rng.random(25)) * 2 * PI / 25
    corners = rng.uniform(0.3, 1, (25, 1)) * np.c_[np.cos(angles), np.sin(angles)]
    mesh = even_mesh(Body(Polygon(tuple(map(tuple, corners)))), 0.08)
    assert mesh.volumes.sum() == pytest.approx(cross(corners, np.roll(corners, -1, 0)).sum() / 2)


@pytest.mark.parametrize("dim", [2, 3])
def test_groups_follow_refinement_and_points_are_found(dim):
    mesh = even_mesh(Body(Box.unit(dim)), 0.25)
    mesh = Mesh(mesh.vertices, mesh.cells, {"left": mesh.facets[mesh.facet_centres[:, 0] == 0]})
    ball = Ball((0, *(0.4,) * (dim - 1)), 0.23)
    mesh = refine(mesh, lambda at: 0.04 + np.abs(ball.signed_distance(at)))
    mesh = cut_at_sphere(mesh, mesh.facets, ball)
    assert np.array_equal(mesh.in_group("left"), mesh.facet_centres[:, 0] == 0)
    patch = mesh.areas[ball.signed_distance(mesh.facet_centres) < 0].sum()
    assert patch == pytest.approx(0.46 if dim == 2 else PI * 0.23**2, rel=5e-3)
    points = np.random.default_rng(0).random((500, dim))
    assert np.allclose(mesh.interpolation(points) @ mesh.vertices, points)


def test_a_polygon_that_crosses_itself_is_refused():
    with pytest.raises(InputError, match="crosses itself"):
        Polygon(((0, 0), (1, 1), (1, 0), (0, 2)))


@pytest.mark.parametrize("kind", ["zones", "patches"])
def test_many_shapes_give_a_conforming_mesh_that_follows_them_all(kind):
    mesh = even_mesh(Body(Box.unit(2)), 0.02)
    if kind == "zones":
        corners = (np.indices((7, 7)).reshape(2, -1).T + 0.13) / 7
        boxes = [Box(tuple(corner), tuple(corner + 0.1)) for corner in corners]
        mesh = fitted_to_rims(mesh, boxes)
        measured = [mesh.volumes @ (box.signed_distance(mesh.centroids) < 0) for box in boxes]
    else:
        balls = [Ball((x, 0.0), 0.005) for x in np.linspace(0.021, 0.981, 49)]
        mesh = fitted_to_patches(mesh, balls)
        measured = [mesh.areas @ (b.signed_distance(mesh.facet_centres) < 0) for b in balls]
    assert np.allclose(measured, 0.01, rtol=5e-3)
    assert mesh.volumes.sum() == pytest.approx(1) and mesh.areas.sum() == pytest.approx(4)
