"""A survey whose sources and boundary values are known at points, as in a measurement table."""

from collections.abc import Hashable
from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from ..geometry.interpolation import covered, interpolate, near
from ..geometry.point_cloud import PointCloud
from ..geometry.simplices import Mesh, kd_tree
from ..tensors import Array
from .boundary import spacing_for
from .point_table import BY_EXCITATION, PointTable
from .readings import Readings
from .survey import Denoiser, Drive, OnWall, Patch, Survey

UNKNOWN_SOURCE = 0.02
"""A source may be missing on this share of the body, where its neighbours stand in for it."""


class SampledSurvey(Survey):
    body: PointCloud
    exact_drives = False

    def __init__(self, table: PointTable) -> None:
        self.body = table.body  # pyright: ignore[reportIncompatibleVariableOverride]
        self.excitations = table.excitations
        self.points = table.points
        self.source = table.source
        self.flux = table.flux
        self.dirichlet = np.where(np.isnan(table.flux), table.boundary_potential, np.nan)
        privileged = dict.fromkeys(("boundary_tensor", "start_tensor", "start_flux"))
        self._given = replace(table, boundary_potential=self.dirichlet, **privileged)
        """Its readings help to tell the noise on few boundary rows."""
        self.has_flux = bool(np.isfinite(table.flux).any())

    @cached_property
    def knows_sources(self) -> bool:
        grid = self.body.bounds.quadrature(20, 1)[0]
        grid = grid[self.body.holds(grid)]
        gaps = [(~covered(self.points, source, grid)).sum() for source in self.source.T]
        return bool(max(gaps) <= UNKNOWN_SOURCE * len(grid))

    def table(self, readings: Readings) -> PointTable:
        potential, gradient = readings.on_grid(self.excitations)
        inner = len(self.points)
        return PointTable(
            domain=self.body.bounds,
            points=self.points,
            gradient=gradient[:inner],
            potential=potential[:inner],
            source=self.source,
            boundary_points=self.body.points,
            normals=self.body.normals,
            flux=self.flux,
            boundary_potential=np.where(
                np.isnan(self.dirichlet), potential[inner:], self.dirichlet
            ),
            boundary_gradient=gradient[inner:],
            is_box=self.body.is_box,
        )

    def drive_key(self, k: int) -> Hashable:
        values = np.concatenate([self.source[:, k], self.flux[:, k], self.dirichlet[:, k]])
        return np.nan_to_num(values + 0.0, nan=np.inf).tobytes()  # -0 is 0, and all gaps are alike

    def take(self, excitations: Array) -> "SampledSurvey":
        columns = {name: getattr(self._given, name)[:, excitations] for name in BY_EXCITATION}
        return SampledSurvey(replace(self._given, **columns))

    def mesh(self, vertices: float, sensors: Array) -> Mesh:
        return self.body.mesh(spacing_for(self.body, vertices))

    def drives(self, mesh: Mesh, denoise: Denoiser | None = None) -> list[Drive]:
        """A facet takes the kind of its nearest boundary row: a flux, a potential, or none."""
        body = self.body
        drives = []
        nearest = np.full(len(mesh.facets), -1)
        sampled = np.zeros(len(mesh.facets), bool)
        if len(body.points):
            rows = kd_tree(self._with_normals(body.points, body.normals))
            nearest = rows.query(self._with_normals(mesh.facet_centres, mesh.normals))[1]
            facing = (body.normals[nearest] * mesh.normals).sum(axis=1) > 0.5
            sampled = facing & near(body.points, mesh.facet_centres) if body.is_box else True
        for k, (source, flux, dirichlet) in enumerate(
            zip(self.source.T, self.flux.T, self.dirichlet.T)
        ):
            has_flux, has_potential = (
                sampled & np.append(np.isfinite(values), False)[nearest]
                for values in (flux, dirichlet)
            )
            fluxes, dirichlet = denoise(self._given, k) if denoise else (flux[:, None], dirichlet)
            errors = self.along_wall(fluxes[:, 1:]) if fluxes.shape[1] > 1 else None
            patches = [
                Patch("flux", has_flux.nonzero()[0], self.along_wall(fluxes[:, 0]), errors=errors),
                Patch("potential", has_potential.nonzero()[0], self.along_wall(dirichlet)),
                Patch("unknown", np.flatnonzero(~has_flux & ~has_potential), lambda at, _: 0 * at),
            ]
            density = partial(interpolate, self.points, source) if source.any() else None
            drives.append(Drive(density, [patch for patch in patches if len(patch.facets)]))
        return drives

    def _with_normals(self, points: Array, normals: Array) -> Array:
        """Coordinates in which the two sides of a corner lie apart."""
        bounds = self.body.bounds
        return np.hstack([points - bounds.centre, 0.1 * bounds.sides.max() * normals])

    def along_wall(self, values: Array) -> OnWall:
        """Interpolates within each face of a box, and from the nearest rows on any other body."""
        body = self.body
        known = np.isfinite(values).all(axis=tuple(range(1, values.ndim)))
        points = body.points[known]
        normals = body.normals[known]
        values = values[known]

        def at(targets: Array, facing: Array) -> Array:
            distances, nearest = kd_tree(self._with_normals(points, normals)).query(
                self._with_normals(targets, facing), k=range(1, min(body.dim, len(points)) + 1)
            )
            weights = 1 / np.maximum(distances, 1e-12 * body.bounds.sides.max())
            weights /= weights.sum(axis=1)[:, None]
            result = np.einsum("pn,pn...->p...", weights, values[nearest])
            for outward in np.vstack([np.eye(body.dim), -np.eye(body.dim)]) if body.is_box else ():
                rows = normals @ outward > 0.9
                wanted = facing @ outward > 0.9
                plane = outward == 0
                if rows.any():
                    result[wanted] = interpolate(
                        points[rows][:, plane], values[rows], targets[wanted][:, plane]
                    )
            return result

        return at
