"""How the readings enter a network's loss where they cannot be smoothed: the potential is trained.

No small network can form the peak at a well or an electrode. So a state network gives two smooth
fields, and the potential is ``u = v + (1 + w) S``. Here ``S`` is the potential of the excitation's
wells and currents in an unbounded body with the best uniform tensor ``A_0``. A well is softened
over a small core, and an electrode stands as a row of sources just outside the body.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from torch import Tensor

from .....problems.geometry.interpolation import interpolate
from .....problems.survey.observations import Observations
from .....problems.survey.readings import POTENTIAL
from .....problems.survey.receivers import OfCurrent
from .....problems.survey.survey import Survey
from .....problems.tensors import Array, TensorField
from ...aids import aids_in_effect
from ...forward.grid.plan import coarsened
from ...inversion.noise import spreads_of
from ...inversion.uniform_start import UniformStart, can_smooth
from ...smoothing.options import DataOptions
from ...smoothing.outliers import screened
from ...smoothing.preparation import Prepared, prepare
from ...smoothing.units import Units
from . import terms
from .potentials import Flux, Potentials
from .singular import NEAR_FIELD, singular_potential
from .terms import Columns, Output, Residuals, Term, Weight

CORE = 0.015
"""The radius over which a well is softened, as a share of the longest side."""
STANDOFF = 0.15
"""An electrode's sources lie this share of its radius outside, which blurs its ends as much."""
PROFILE_REACH = 4.0
"""The rounded profile is followed out to this many radii."""
SOURCES_AT_AN_ELECTRODE = 60
"""Point sources that stand for one. More follow its rim better, and slow every evaluation."""
POINTS_AT_A_SOURCE = 200
"""Further collocation points about each. Fewer would leave its steep surroundings unchecked."""
WEIGHT_DECAY = 3e-6
"""Few readings leave much of the tensor to the prior. Set by trial on one aquifer and one sheet."""
CURRENT_WEIGHT = 5.0
IMAGE_DECAY = 3e-7
"""The weight of readings of the current, and the weight decay for an image of them. Both were set
by trial on instance 0 of the 2D families of images."""
MANY_SENSORS = 1000
"""Of more readings of a current than this, each step takes a sample."""
COARSE_VERTICES = 400
"""Those of the mesh that only finds the scale of the problem, for which speed counts most."""
SWINGS = 2.0
"""The unit of an excitation's potential is this many times the spread of its readings."""


def potentials_for(data: Observations, options: DataOptions) -> Potentials:
    if can_smooth(data):
        return Potentials(prepare(data.table, options))
    data = coarsened(data)
    start = UniformStart(data, COARSE_VERTICES)
    readings = data.measurements
    spreads = readings.mean_by_excitation(spreads_of(readings))
    length = data.domain.sides.max()
    slopes = SWINGS * spreads / length
    decay = WEIGHT_DECAY
    if "currents" in data.features:
        gradients = start.gradients(readings.sensors[:: len(readings.sensors) // 500 + 1])
        slopes = np.quantile(np.linalg.norm(gradients, axis=2), 0.68, axis=1)
        decay = IMAGE_DECAY if len(readings.sensors) >= MANY_SENSORS else decay
    units = Units(np.array(data.domain.lower), length, slopes, start.size)
    kept, has_outliers = screened(data, options.remove_outliers)
    aids = aids_in_effect(rescaling=True, outlier_removal=has_outliers)
    uniform = start.tensor / start.size
    prepared = Prepared(units.apply(kept.table), units, 1.0, decay, uniform=uniform, aids=aids)
    return TrainedPotentials(prepared, data.survey, start)


@dataclass(frozen=True)
class TrainedPotentials(Potentials):
    """Each excitation is a group of its own. All is in the scaled units."""

    survey: Survey
    start: UniformStart
    own_outputs = 2
    boundary_share = 0.1
    """An electrode's flux is a tall peak, whose residual would otherwise outweigh the readings."""

    def _sources(self, k: int) -> Iterator[tuple[Array, float, float]]:
        """The places ``(points, dim)``, the total rate and the core of each well and electrode."""
        data = self.prepared.data
        units = self.prepared.units
        unit = (
            self.survey.body.thickness
            * units.conductivity
            * units.gradient[k]
            * units.length ** (data.dim - 1)
        )
        for well in self.survey.wells(k):
            place = (np.array([well.at]) - units.origin) / units.length
            yield place, well.rate / unit, max(CORE, well.radius / units.length)
        for ball, condition in self.survey.electrodes(k):
            if condition.kind == "current":
                rows = ball.signed_distance(units.origin + units.length * data.boundary_points) < 0
                rows = np.flatnonzero(rows)[:: max(rows.sum() // SOURCES_AT_AN_ELECTRODE, 1)]
                conormals = data.normals[rows] @ self.prepared.start
                depth = (
                    STANDOFF
                    * ball.radius
                    / units.length
                    / np.sqrt((conormals * data.normals[rows]).sum(axis=1))
                )
                if len(rows):  # half of a source's flow enters the body
                    yield (
                        data.boundary_points[rows] + depth[:, None] * conormals,
                        2 * float(condition.value) / unit,
                        0.0,
                    )

    def point_sources(self, k: int) -> Array:
        rows = [
            [*place, total / len(places), core, 1 / len(places)]
            for places, total, core in self._sources(k)
            for place in places
        ]
        return np.reshape(rows, (-1, self.prepared.data.dim + 3))

    def singular(self, k: int, points: Array) -> dict[str, Array]:
        return singular_potential(self.point_sources(k), self.prepared.start, points)

    def _columns(self, k: int, points: Array, measure: float, **arrays: Array) -> Columns:
        return terms.columns_at(
            np.ones(len(points), bool),
            measure,
            {"points": points, **self.singular(k, points), **arrays},
        )

    def interior(self, group: slice, whole_gradients: bool) -> list[Columns]:
        """The sample points, and more around each source, spread evenly over the scales."""
        k = group.start
        data = self.prepared.data
        units = self.prepared.units
        rng = np.random.default_rng(k)
        points = [data.points]
        source = [data.source[:, k]]
        for places, *_ in self._sources(k):
            directions = rng.standard_normal((POINTS_AT_A_SOURCE, data.dim))
            radii = CORE / 3 * (6 * NEAR_FIELD / CORE) ** rng.random((POINTS_AT_A_SOURCE, 1))
            near = (
                places.mean(axis=0)
                + radii * directions / np.linalg.norm(directions, axis=1)[:, None]
            )
            points.append(near[self.survey.body.holds(units.origin + units.length * near)])
            source.append(interpolate(data.points, source[0], points[-1]))
        measure = data.domain.volume / len(data.points)
        sources = np.concatenate(source)[:, None]
        return [self._columns(k, np.concatenate(points), measure, source=sources)]

    def boundary_flux(self, group: slice) -> Array:
        """Each electrode's current with its sources' rounded profile, as no network fits a step."""
        data = self.prepared.data
        k = group.start
        flux = data.flux[:, k].copy()
        for places, _, core in self._sources(k):
            if not core:
                distances = np.linalg.norm(data.boundary_points - places.mean(axis=0), axis=1)
                reach = np.linalg.norm(places - places.mean(axis=0), axis=1).max()
                near = (distances < PROFILE_REACH * reach) & np.isfinite(flux)
                profile = (
                    self.singular(k, data.boundary_points[near])["singular_flux"]
                    * data.normals[near]
                ).sum(axis=1)
                if profile.sum() * flux[near].sum() > 0:  # else the opposite electrode is too near
                    flux[near] = profile * flux[near].sum() / profile.sum()
        return flux[:, None]

    def boundary(self, group: slice, **arrays: Array) -> Columns:
        data = self.prepared.data
        rows = terms.known(*arrays.values())
        given = {name: array[rows] for name, array in {"normals": data.normals, **arrays}.items()}
        return self._columns(
            group.start, data.boundary_points[rows], 2 * data.dim / len(rows), **given
        )

    def of_currents(self, group: slice, flux: Flux, order: int | None) -> list[Term]:
        readings = self.start.forward.readings
        units = self.prepared.units
        k = group.start
        measured = readings.take(readings.excitation == k)
        found = {}
        sensors, place = np.unique(measured.sensor, return_inverse=True)
        kinds = {
            f"reading_{i}": kind
            for i, kind in enumerate(measured.receivers)
            if isinstance(kind, OfCurrent) and kind in measured.kinds
        }
        for name, kind in kinds.items():
            rows = measured.component - POTENTIAL == measured.receivers.index(kind)
            found[name] = np.full(len(sensors), np.nan)
            found[name][place[rows]] = measured.value[rows] / kind.unit(
                float(units.gradient[k]), units.conductivity
            )

        def misfit(tensor: Output, state: Output, at: Columns) -> Residuals:
            fields = self.gradient(state, at)[0], -flux(tensor, state, at)[0]
            return {name: (kind.read(*fields) - at[name])[None] for name, kind in kinds.items()}

        points = (measured.sensors[sensors] - units.origin) / units.length
        weights = {name: Weight(CURRENT_WEIGHT, name) for name in kinds}
        columns = self._columns(k, points, self.prepared.data.domain.volume / len(points), **found)
        return (
            [
                Term(
                    misfit,
                    (order, 1),
                    columns,
                    "readings" if len(points) < MANY_SENSORS else "interior",
                    weights=weights,
                )
            ]
            if kinds
            else []
        )

    def at_sensors(self, group: slice, gamma: float) -> list[Term]:
        data = self.prepared.data
        if not (rows := terms.known(data.potential[:, group], data.gradient[:, group])).any():
            return []
        given = {"potential": data.potential[rows, group], "gradient": data.gradient[rows, group]}

        def misfit(_: None, state: Output, at: Columns) -> Residuals:
            residuals = {"potential": self.potential(state, at) - at["potential"]}
            if state.derivatives is not None:
                residuals["gradient"] = self.gradient(state, at) - at["gradient"]
            return residuals

        weights = {"potential": Weight(gamma, "potential"), "gradient": Weight(1.0, "gradient")}
        columns = self._columns(group.start, data.points[rows], 1 / rows.sum(), **given)
        order = int(np.isfinite(given["gradient"]).any())
        return [Term(misfit, (None, order), columns, "readings", weights=weights)]

    @property
    def observed(self) -> Array:
        return np.ones(len(self.prepared.data.points), bool)

    def shrink_to_homogeneous(self, field: TensorField) -> tuple[TensorField, float]:
        return self.start.shrink_to_homogeneous(field)

    def potential(self, state: Output, at: Columns) -> Tensor:
        """``v + (1 + w) S``"""
        return state.value[:1] + (1 + state.value[1]) * at["singular_potential"]

    def gradient(self, state: Output, at: Columns) -> Tensor:
        v, w = state.derivatives[:2]
        factor = 1 + state.value[1]
        return (v + factor * at["singular_gradient"] + w * at["singular_potential"])[None]

    def hessian(self, state: Output, at: Columns) -> Tensor:
        v, w = state.curvature[:2]
        mixed = state.derivatives[1][:, None] * at["singular_gradient"]
        unmixed = v + (1 + state.value[1]) * at["singular_curvature"] + w * at["singular_potential"]
        return (terms.symmetric(unmixed) + mixed + mixed.transpose(0, 1))[None]

    def known_gradient(self, state: Output, at: Columns) -> Tensor:
        return self.gradient(state, at)

    def plus_singular(self, values: Tensor, name: str, at: Columns) -> Tensor:
        return values + at[f"singular_{name}"]

    def downweight_near_sources(self, residual: Any, at: Columns, power: int = 1) -> Tensor:
        return residual * at["window"] ** power
