"""A survey whose body and drives are stated exactly, as in an experiment file."""

from collections.abc import Hashable
from copy import copy
from dataclasses import replace
from typing import Any

import numpy as np

from ..geometry.shapes import Ball
from ..geometry.simplices import Mesh, kd_tree
from ..tensors import Array
from .boundary import edges_on, fitted_mesh, owners, spacing_for
from .consistency import checked_mesh
from .drives import drives_of, medium_of
from .point_table import PointTable
from .readings import KnownValues, Readings
from .record import Experiment, Feature
from .setup import Condition, Setup, Well, evaluate
from .survey import Denoiser, Drive, Medium, Survey

LEAST_POINTS = {2: 3000, 3: 5000}
"""In a table, fewer sensors are joined by other points, so that the source is known throughout."""
BOUNDARY_POINTS = {2: 2000, 3: 4000}


class StatedSurvey(Survey):
    exact_drives = True

    def __init__(self, setup: Setup, readings: Readings, mesh: Mesh | None = None) -> None:
        """Raises if the set-up cannot be right. ``mesh``: one to check it on, if there is one."""
        self.setup = setup
        self.body = setup.body
        self.excitations = len(setup.excitations)
        self._mesh = checked_mesh(setup, readings, mesh)
        self._owners = owners(setup, self._mesh)
        kinds = {
            excitation.conditions[number].kind if number >= 0 else "flux"
            for excitation, row in zip(setup.excitations, self._owners)
            for number in np.unique(row)
        }
        places = {condition.on for condition in setup.conditions}
        present: dict[Feature, object] = {
            "wells": setup.wells,
            "electrodes": "current" in kinds,
            "metal-electrodes": "electrode" in kinds,
            "convection": "convection" in kinds,
            "mixed-boundary": "unknown" in kinds or ("potential" in kinds and len(kinds) > 1),
            "wall-parts": any(not isinstance(place, str | Ball) for place in places),
            "rivers": any(len(edges_on(place, setup.body, self._mesh)) for place in places),
            "pieces": self._mesh.pieces(self._mesh.cells).any(),
            "far": "far" in kinds,
            "leakage": setup.leakage,
            "varying-thickness": setup.thickness,
            "axisymmetric": setup.section == "axisymmetric",
            "profile": setup.section == "profile",
            "contacts": setup.electrodes,
            "fitted-conditions": any(condition.fitted for condition in setup.conditions),
        }
        self._is_balanced = not readings.is_absolute_potential.any()
        self.features = frozenset(feature for feature, there in present.items() if there)
        self.has_flux = not kinds.isdisjoint({"flux", "current"})

    def mesh(self, vertices: float, sensors: Array) -> Mesh:
        return fitted_mesh(self.setup, spacing_for(self.body, vertices), sensors)

    def drives(self, mesh: Mesh, denoise: Denoiser | None = None) -> list[Drive]:
        return drives_of(self.setup, mesh)

    def medium(self, mesh: Mesh, denoise: Denoiser | None = None) -> Medium:
        return medium_of(self.setup, mesh, self._is_balanced)

    def changed(self, **fields: Any) -> "StatedSurvey":
        """With other values for fields of the set-up, which are not checked."""
        survey = copy(self)
        survey.setup = replace(self.setup, **fields)
        survey.body = survey.setup.body
        survey.excitations = len(survey.setup.excitations)
        return survey

    def drive_key(self, k: int) -> Hashable:
        excitation = self.setup.excitations[k]
        wells = sorted((well.at, well.rate, well.radius) for well in excitation.wells)
        return excitation.source, tuple(wells), frozenset(excitation.conditions)

    def take(self, excitations: Array) -> "StatedSurvey":
        survey = self.changed(excitations=tuple(self.setup.excitations[k] for k in excitations))
        survey._owners = self._owners[excitations]
        return survey

    def superposed(self) -> tuple[Survey, Any]:
        """One excitation for each place with a well, and one without any, if all else is common."""
        from scipy import sparse

        given = self.setup.excitations
        places = {(well.at, well.radius): 0 for well in self.setup.wells}
        places = {place: number for number, place in enumerate(places)}
        is_alike = len({(e.source, e.conditions) for e in given}) == 1
        is_unknown = any(condition.kind == "unknown" for condition in given[0].conditions)
        # Each reading then takes two terms in place of one, which has to be worth while.
        if not is_alike or is_unknown or 1.5 * (len(places) + 1) > len(given):
            return super().superposed()
        mixing: Any = sparse.lil_array((len(given), len(places) + 1))
        unit = max(abs(well.rate) for well in self.setup.wells) if places else 1.0
        for k, excitation in enumerate(given):
            for well in excitation.wells:
                mixing[k, places[well.at, well.radius]] += well.rate / unit
            mixing[k, -1] = round(1 - sum(well.rate for well in excitation.wells) / unit, 12)
        wells = [(Well(at, unit, radius),) for at, radius in places] + [()]
        is_quiet = {given[0].source, *(c.value for c in given[0].conditions)} <= {"0", "0.0"}
        kept = len(wells) - (is_quiet and not self.setup.leakage)
        basic = tuple(replace(given[0], wells=basic_wells) for basic_wells in wells[:kept])
        return self.changed(excitations=basic), sparse.csr_array(mixing)[:, :kept]

    def wells(self, k: int) -> tuple[Well, ...]:
        return self.setup.excitations[k].wells

    def electrodes(self, k: int) -> list[tuple[Ball, Condition]]:
        return [(c.on, c) for c in self.setup.excitations[k].conditions if isinstance(c.on, Ball)]

    def experiment(self, readings: Readings, known: KnownValues | None) -> Experiment:
        return Experiment(self.setup, readings, known, float(self._mesh.areas.sum()))

    def table(self, readings: Readings) -> PointTable:
        mesh = self._mesh
        body = self.body
        rng = np.random.default_rng(0)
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
        mesh = self._mesh
        flux = np.zeros((len(points), self.excitations))
        potential = np.full_like(flux, np.nan)
        for k, (excitation, row) in enumerate(zip(self.setup.excitations, self._owners)):
            for number, condition in enumerate(excitation.conditions):
                owned = row[facets] == number
                values = evaluate(condition.value, points[owned], mesh.normals[facets[owned]])
                if condition.kind == "current":
                    # Over the area that its points stand for, so that their sum is the current.
                    values = values / (self.body.thickness * (mesh.areas.sum() * owned.mean()))
                is_given = condition.kind in ("flux", "current") and not condition.fitted
                flux[owned, k] = values if is_given else np.nan
                potential[owned, k] = values if condition.kind == "potential" else np.nan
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
