"""A survey whose body and drives are stated exactly, as in an experiment file."""

from functools import partial

import numpy as np

from ..geometry.shapes import Ball
from ..geometry.simplices import Mesh, kd_tree
from ..tensors import Array
from .boundary import fitted_mesh, owners, spacing_for
from .consistency import checked_mesh
from .point_table import PointTable
from .readings import KnownValues, Readings
from .record import Experiment, Feature
from .setup import Condition, Setup, Well, evaluate
from .survey import Denoiser, Drive, Patch, Survey

LEAST_POINTS = {2: 3000, 3: 5000}
"""In a table, fewer sensors are joined by other points, so that the source is known throughout."""
BOUNDARY_POINTS = {2: 2000, 3: 4000}


def drives_of(setup: Setup, mesh: Mesh) -> list[Drive]:
    body, drives = setup.body, []

    def patch(condition: Condition, facets: Array) -> Patch:
        is_total = condition.kind in ("current", "electrode")
        area = body.thickness * mesh.areas[facets].sum() if is_total else 1.0
        return Patch(
            condition.kind,
            facets,
            lambda points, normals: evaluate(condition.value, points, normals) / area,
            partial(evaluate, condition.transfer) if condition.kind == "convection" else None,
        )

    for excitation, row in zip(setup.excitations, owners(setup, mesh)):
        numbers = np.unique(row[row >= 0])
        drives.append(
            Drive(
                None if excitation.source == "0" else partial(evaluate, excitation.source),
                [patch(excitation.conditions[n], np.flatnonzero(row == n)) for n in numbers],
                tuple((well.points(body), well.rate / body.thickness) for well in excitation.wells),
            )
        )
    return drives


class StatedSurvey(Survey):
    exact_drives = True

    def __init__(self, setup: Setup, readings: Readings, mesh: Mesh | None = None) -> None:
        """Raises if the set-up cannot be right. ``mesh``: one to check it on, if there is one."""
        self.setup, self.body, self.excitations = setup, setup.body, len(setup.excitations)
        self._mesh = checked_mesh(setup, readings, mesh)
        self._owners = owners(setup, self._mesh)
        kinds = {
            excitation.conditions[number].kind if number >= 0 else "flux"
            for excitation, row in zip(setup.excitations, self._owners)
            for number in np.unique(row)
        }
        present: dict[Feature, object] = {
            "wells": setup.wells,
            "electrodes": "current" in kinds,
            "metal-electrodes": "electrode" in kinds,
            "convection": "convection" in kinds,
            "mixed-boundary": "unknown" in kinds or ("potential" in kinds and len(kinds) > 1),
        }
        self.features = frozenset(feature for feature, there in present.items() if there)
        self.has_flux = not kinds.isdisjoint({"flux", "current"})

    def mesh(self, vertices: float, sensors: Array) -> Mesh:
        return fitted_mesh(self.setup, spacing_for(self.body, vertices), sensors)

    def drives(self, mesh: Mesh, denoise: Denoiser | None = None) -> list[Drive]:
        return drives_of(self.setup, mesh)

    def wells(self, k: int) -> tuple[Well, ...]:
        return self.setup.excitations[k].wells

    def electrodes(self, k: int) -> list[tuple[Ball, Condition]]:
        return [
            (c.on, c) for c in self.setup.excitations[k].conditions if not isinstance(c.on, str)
        ]

    def experiment(self, readings: Readings, known: KnownValues | None) -> Experiment:
        return Experiment(self.setup, readings, known, float(self._mesh.areas.sum()))

    def table(self, readings: Readings) -> PointTable:
        mesh, body, rng = self._mesh, self.body, np.random.default_rng(0)
        lacking = max(LEAST_POINTS[body.dim] - len(readings.sensors), 0)
        points = np.concatenate(
            [readings.sensors, _spread(mesh, mesh.cells, mesh.volumes, lacking, rng)[0]]
        )
        potential, gradient = (
            np.concatenate([grid, np.full((lacking, *grid.shape[1:]), np.nan)])
            for grid in readings.on_grid(self.excitations)
        )
        edge, facets = _spread(mesh, mesh.facets, mesh.areas, BOUNDARY_POINTS[body.dim], rng)
        flux, boundary_potential = self._boundary_values(edge, facets)
        return PointTable(
            domain=body.bounds,
            points=points,
            gradient=gradient,
            potential=potential,
            source=np.stack([evaluate(e.source, points) for e in self.setup.excitations], axis=1),
            boundary_points=edge,
            normals=mesh.normals[facets],
            flux=flux,
            boundary_potential=boundary_potential,
            boundary_gradient=np.full((*flux.shape, body.dim), np.nan),
            is_box=body.is_box,
            exact_drives=True,
            relative_surface=float(mesh.areas.sum()) / body.bounds.surface,
        )

    def _boundary_values(self, points: Array, facets: Array) -> tuple[Array, Array]:
        """The flux and the potential, each ``(points, excitations)`` and NaN where not given."""
        mesh, flux = self._mesh, np.zeros((len(points), self.excitations))
        potential = np.full_like(flux, np.nan)
        for k, (excitation, row) in enumerate(zip(self.setup.excitations, self._owners)):
            for number, condition in enumerate(excitation.conditions):
                own = row[facets] == number
                values = evaluate(condition.value, points[own], mesh.normals[facets[own]])
                if condition.kind == "current":
                    # Over the area that its points stand for, so that their sum is the current.
                    values = values / (self.body.thickness * (mesh.areas.sum() * own.mean()))
                flux[own, k] = values if condition.kind in ("flux", "current") else np.nan
                potential[own, k] = values if condition.kind == "potential" else np.nan
        return flux, potential


def _spread(
    mesh: Mesh, simplices: Array, sizes: Array, count: int, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Points that each stand for an equal measure, and the simplex of each."""
    order = kd_tree(mesh.vertices[simplices].mean(axis=1)).indices  # neighbours stay together
    shares = np.cumsum(sizes[order]) / sizes.sum()
    chosen = order[np.searchsorted(shares, (np.arange(count) + 0.5) / max(count, 1))]
    local = rng.dirichlet(np.ones(simplices.shape[1]), count)
    return np.einsum("pv,pva->pa", local, mesh.vertices[simplices[chosen]]), chosen
