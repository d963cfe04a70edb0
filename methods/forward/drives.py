"""Each excitation on the nodes of a mesh, from an experiment's set-up or from a table's samples."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
from scipy.spatial import Delaunay, KDTree

from ...problems.experiment import boundary
from ...problems.experiment.readings import POTENTIAL
from ...problems.experiment.setup import Setup, evaluate
from ...problems.geometry import point_cloud
from ...problems.geometry.body import Body
from ...problems.geometry.interpolation import covered, interpolate, near
from ...problems.geometry.meshing import CLEARANCE, even_mesh
from ...problems.geometry.simplices import Mesh, measures
from ...problems.observations import Observations
from ...problems.support.errors import InputError
from ...problems.tensors import Array
from ..preprocess.boundary_noise import noisy_flux, smooth_boundary_potential
from .elements import STIFFNESS_ORDER, Space

FORMULA_ORDER = {2: 8, 3: 5}
"""A source may be a small heater, written with steps, so formulas get many points."""
UNKNOWN_SOURCE = 0.02
"""A source may be missing on this share of the body, where its neighbours stand in for it."""


@dataclass
class Drive:
    load: Array
    """``(nodes,)``: the source, the wells and the fluxes, against each basis function."""
    potential: Array
    """``(nodes,)``: NaN where it is not prescribed."""
    unknown: Array
    """``(nodes,)``: True on the boundary where nothing is known."""
    metals: list[Array] = field(default_factory=list)
    """The nodes of each electrode, which share one potential."""
    convection: Array | None = None
    """What it adds to the entries of the stiffness matrix."""
    load_errors: Array | None = None
    """``(nodes, modes)``: with normal weights, what noisy fluxes leave unknown of the load."""

    @classmethod
    def insulated(cls, space: Space) -> "Drive":
        return cls(np.zeros(space.size), np.full(space.size, np.nan), np.zeros(space.size, bool))


def mesh_for(data: Observations, vertices: float) -> Mesh:
    """With about so many vertices, and more at wells and electrodes."""
    if data.experiment is not None:
        setup, sensors = data.experiment.setup, data.experiment.readings.sensors
        return boundary.fitted_mesh(setup, boundary.spacing_for(setup.body, vertices), sensors)
    spacing = (point_cloud.volume(data) / vertices) ** (1 / data.dim)
    box = even_mesh(Body(data.domain), spacing)
    if data.is_box:
        return box
    wall = data.boundary_points - data.domain.centre
    if data.dim == 2:
        wall = np.concatenate([_corners(wall, data.normals), wall])
    wall = wall[np.unique(np.round(2 * wall / spacing), axis=0, return_index=True)[1]]
    inner = box.vertices[point_cloud.inside(data, box.vertices)] - data.domain.centre
    # The depth counts, and not the distance, or a point could slip between two rows of the wall.
    nearest: Any = KDTree(data.boundary_points - data.domain.centre).query(inner)[1]
    depths = (
        (data.boundary_points[nearest] - data.domain.centre - inner) * data.normals[nearest]
    ).sum(axis=1)
    inner = inner[
        (depths > CLEARANCE * spacing) & (KDTree(wall).query(inner)[0] > CLEARANCE * spacing)
    ]
    # Points of a grid lie on common spheres, which would give flat cells.
    inner += 0.05 * spacing * np.random.default_rng(0).uniform(-1, 1, inner.shape)
    points = np.concatenate([wall, inner])
    cells, points = Delaunay(points).simplices, points + data.domain.centre
    solid = measures(points[cells]) > 1e-6 * spacing**data.dim
    return Mesh.of_cells(points, cells[solid & point_cloud.inside(data, points[cells].mean(1))], {})


def _corners(points: Array, normals: Array) -> Array:
    """Where the tangents meet of boundary rows that lie close together and face different ways."""
    found: Any = KDTree(points).query(points, k=range(2, min(len(points), 9)))
    one, column = (np.abs(np.einsum("pa,pna->pn", normals, normals[found[1]])) < 0.8).nonzero()
    pairs = np.stack([one, found[1][one, column]], axis=1)
    levels = (normals * points).sum(axis=1)[pairs]
    corners = np.linalg.solve(normals[pairs], levels[..., None])[..., 0]
    return corners[np.linalg.norm(corners - points[one], axis=1) < 1.5 * found[0][one, column]]


def drives_for(data: Observations, space: Space) -> list[Drive]:
    if data.experiment is not None:
        return _from_setup(data.experiment.setup, space)
    return [_from_samples(data, k, space) for k in range(data.excitations)]


def _from_setup(setup: Setup, space: Space) -> list[Drive]:
    mesh, depth, drives = space.mesh, setup.body.thickness, []
    for excitation, owners in zip(setup.excitations, boundary.owners(setup, mesh)):
        drive = Drive.insulated(space)
        if excitation.source != "0":
            drive.load += space.load(partial(evaluate, excitation.source), FORMULA_ORDER[space.dim])
        for well in excitation.wells:
            points = well.points(setup.body)
            spread = space.probe(points, np.full(len(points), POTENTIAL))
            drive.load += spread.T @ np.full(len(points), well.rate / depth / len(points))
        for number, condition in enumerate(excitation.conditions):
            if not len(facets := np.flatnonzero(owners == number)):
                continue
            nodes, at = np.unique(space.facet_nodes[facets]), space.facet_points(facets)
            values = evaluate(condition.value, *at)
            if condition.kind == "potential":
                normals = np.zeros_like(space.nodes)
                normals[space.facet_nodes[facets]] = mesh.normals[facets, None]
                drive.potential[nodes] = evaluate(
                    condition.value, space.nodes[nodes], normals[nodes]
                )
            elif condition.kind == "unknown":
                drive.unknown[nodes] = True
            elif condition.kind == "convection":
                transfer = evaluate(condition.transfer, *at)
                added = space.boundary_mass(facets, transfer)
                drive.convection = added if drive.convection is None else added + drive.convection
                drive.load += space.boundary_load(facets, transfer * values)
            else:
                total = 1.0 if condition.kind == "flux" else depth * mesh.areas[facets].sum()
                drive.load += space.boundary_load(facets, values / total)
                drive.metals += [nodes] if condition.kind == "electrode" else []
        drives.append(drive)
    return drives


def _from_samples(data: Observations, k: int, space: Space) -> Drive:
    """A facet takes the kind of its nearest boundary row: a flux, else a potential, else none."""
    mesh, drive, source = space.mesh, Drive.insulated(space), data.source[:, k]
    if (
        mesh.volumes @ ~covered(data.points, source, mesh.centroids)
        > UNKNOWN_SOURCE * mesh.volumes.sum()
    ):
        raise InputError(f"the source of excitation {k + 1} is not known in a part of the body")
    drive.load += space.load(partial(interpolate, data.points, source), STIFFNESS_ORDER)
    has_flux, has_potential = (np.zeros(len(mesh.facets), bool) for _ in range(2))
    if len(data.normals):
        rows = _with_normals(data, data.boundary_points, data.normals)
        centres = _with_normals(data, mesh.facet_centres, mesh.normals)
        found: Any = KDTree(rows).query(centres)
        facing = (data.normals[found[1]] * mesh.normals).sum(axis=1) > 0.5
        sampled = facing & near(data.boundary_points, mesh.facet_centres) if data.is_box else True
        has_flux = sampled & np.isfinite(data.flux[found[1], k])
        has_potential = sampled & ~has_flux & np.isfinite(data.boundary_potential[found[1], k])
    if has_flux.any():
        noisy = noisy_flux(data, k)
        columns = data.flux[:, k, None] if noisy is None or noisy.loose is None else noisy.loose
        fluxes = _along_wall(data, columns)(*space.facet_points(has_flux))
        loads = np.column_stack([space.boundary_load(has_flux, flux) for flux in fluxes.T])
        drive.load += loads[:, 0]
        drive.load_errors = loads[:, 1:] if loads.shape[1] > 1 else None
    if has_potential.any():
        nodes = space.facet_nodes[has_potential]
        at = space.nodes[nodes.ravel()], np.repeat(mesh.normals[has_potential], nodes.shape[1], 0)
        held = smooth_boundary_potential(data, k)[:, None]
        drive.potential[nodes.ravel()] = _along_wall(data, held)(*at)[:, 0]
    drive.unknown[space.facet_nodes[~has_flux & ~has_potential]] = True
    return drive


def _with_normals(data: Observations, points: Array, normals: Array) -> Array:
    """Coordinates in which the two sides of a corner lie apart."""
    return np.hstack([points - data.domain.centre, 0.1 * data.domain.sides.max() * normals])


def _along_wall(data: Observations, values: Array) -> Callable[[Array, Array], Array]:
    """Interpolates within each face of a box, and from the nearest rows on any other body.

    ``values``: ``(boundary points, columns)``.
    """
    known = np.isfinite(values[:, 0])
    points, normals, values = data.boundary_points[known], data.normals[known], values[known]

    def at(targets: Array, facing: Array) -> Array:
        found: Any = KDTree(_with_normals(data, points, normals)).query(
            _with_normals(data, targets, facing), k=range(1, min(data.dim, len(points)) + 1)
        )
        weights = 1 / np.maximum(found[0], 1e-12 * data.domain.sides.max())
        result = np.einsum("pn,pnc->pc", weights / weights.sum(axis=1)[:, None], values[found[1]])
        for outward in np.vstack([np.eye(data.dim), -np.eye(data.dim)]) if data.is_box else ():
            rows, wanted, plane = normals @ outward > 0.9, facing @ outward > 0.9, outward == 0
            if rows.any():
                result[wanted] = interpolate(
                    points[rows][:, plane], values[rows], targets[wanted][:, plane]
                )
        return result

    return at
