"""How the readings enter a network's loss where they cannot be smoothed: the potential is trained.

No small network can form the peak at a well or an electrode. So a state network gives two smooth
fields, and the potential is ``u = v + (1 + w) S``. Here ``S`` is the potential of the excitation's
wells and currents in an unbounded body with the best uniform tensor ``A_0``. A well is softened
over a small core, and an electrode stands as a row of sources just outside the body.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from torch import Tensor

from .....problems.geometry.interpolation import interpolate
from .....problems.survey.observations import Observations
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
from .outputs import symmetric
from .points import Kind, Points, points_at
from .pointwise import Fields
from .potentials import Potentials
from .singular import NEAR_FIELD, singular_potential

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
IMAGE_DECAY = 3e-7
"""The weight decay for an image of the current, set by trial on instance 0 of the 2D families."""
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


class PeakedFields(Fields):
    """Those of one excitation, whose state network gives ``v`` and ``w`` first."""

    @property
    def u(self) -> Tensor:
        return self.state.value[:1] + (1 + self.state.value[1]) * self["singular_potential"]

    @cached_property
    def grad_u(self) -> Tensor:
        v, w = self.state.derivatives[:2]
        factor = 1 + self.state.value[1]
        return (v + factor * self["singular_gradient"] + w * self["singular_potential"])[None]

    @property
    def hess_u(self) -> Tensor:
        v, w = self.state.curvature[:2]
        mixed = self.state.derivatives[1][:, None] * self["singular_gradient"]
        factor = 1 + self.state.value[1]
        unmixed = v + factor * self["singular_curvature"] + w * self["singular_potential"]
        return (symmetric(unmixed) + mixed + mixed.transpose(0, 1))[None]

    @property
    def grad_z(self) -> Tensor:
        """The trained gradient stands for a measured one."""
        return self.grad_u

    def with_wells(self, values: Tensor, name: str) -> Tensor:
        return values + self[f"singular_{name}"]

    def damped(self, residual: Tensor, power: int = 1) -> Tensor:
        return residual * self["window"] ** power


@dataclass(frozen=True)
class TrainedPotentials(Potentials):
    """Each excitation is a group of its own. All is in the scaled units."""

    survey: Survey
    start: UniformStart
    fields = PeakedFields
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

    def points(
        self, k: int, places: Array, measure: float, kind: Kind, given: dict[str, Array]
    ) -> Points:
        """At ``(points, dim)``, with the singular potential of the excitation ``k`` there."""
        arrays = {"points": places, **self.singular(k, places), **given}
        return points_at(np.ones(len(places), bool), measure, kind, arrays)

    def interior(self, group: slice, whole_gradients: bool) -> list[Points]:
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
        return [self.points(k, np.concatenate(points), measure, "interior", {"source": sources})]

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

    def _boundary(self, group: slice, rows: Array, given: dict[str, Array]) -> Points:
        data = self.prepared.data
        arrays = {name: array[rows] for name, array in {"normals": data.normals, **given}.items()}
        measure = 2 * data.dim / len(rows)
        return self.points(group.start, data.boundary_points[rows], measure, "boundary", arrays)

    @property
    def observed(self) -> Array:
        return np.ones(len(self.prepared.data.points), bool)

    def shrink_to_homogeneous(self, field: TensorField) -> tuple[TensorField, float]:
        return self.start.shrink_to_homogeneous(field)
