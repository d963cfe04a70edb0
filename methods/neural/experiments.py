"""Experiments for the networks: the potential is trained with the tensor, and not smoothed first.

No small network can form the peak at a well or an electrode. So a state network gives two smooth
fields, and the potential is ``u = v + (1 + w) S``. Here ``S`` is the potential of the excitation's
wells and currents in an unbounded body with the best uniform tensor ``A_0``. A well is softened
over a small core, and an electrode stands as a row of sources just outside the body.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
from torch import Tensor

from ...problems.geometry.interpolation import interpolate
from ...problems.observations import Observations
from ...problems.tensors import Array, pack
from ..forward.drives import mesh_for
from ..forward.model import Model
from ..forward.noise import NoiseModel, spreads_of
from ..forward.uniform import best_uniform
from ..preprocess.outliers import without_outliers
from ..preprocess.pipeline import Prepared
from ..preprocess.units import Units
from . import terms
from .terms import Columns, Output, Residuals, Term, Weight

CORE = 0.015
"""The radius over which a well is softened, as a share of the longest side."""
NEAR_FIELD = 0.15
"""Within about this distance of a source, residuals are scaled down as the fields grow."""
STANDOFF = 0.15
"""An electrode's sources lie this share of its radius outside, which blurs its ends as much."""
PROFILE_REACH = 4.0
"""The rounded profile is followed out to this many radii."""
SOURCES_AT_AN_ELECTRODE = 60
POINTS_AT_A_SOURCE = 200
WEIGHT_DECAY = 3e-6
"""Few readings leave much of the tensor to the prior. Set by trial on one aquifer and one sheet."""
COARSE_VERTICES = 400
SWINGS = 2.0
"""The unit of an excitation's potential is this many times the spread of its readings."""


def prepare_experiment(raw: Observations) -> Prepared:
    """Finite elements only find the best uniform tensor, which sets the units and the start."""
    model = Model(raw, mesh_for(raw, COARSE_VERTICES), "scipy")
    uniform = best_uniform(model, NoiseModel(model), raw.structure)[1]
    readings, length = raw.readings(), float(raw.domain.sides.max())
    spreads = readings.mean_by_excitation(spreads_of(readings))
    size = float(np.linalg.det(uniform) ** (1 / raw.dim))
    units = Units(np.array(raw.domain.lower), length, SWINGS * spreads / length, size)
    return Prepared(
        units.apply(without_outliers(raw)), units, 1.0, WEIGHT_DECAY, uniform=uniform / size
    )


@dataclass(frozen=True)
class Drive:
    """One excitation, in the scaled units."""

    prepared: Prepared
    k: int

    def _sources(self) -> Iterator[tuple[Array, float, float]]:
        """The places ``(points, dim)``, the total rate and the core of each well and electrode."""
        data, units = self.prepared.data, self.prepared.units
        assert data.experiment is not None
        setup = data.experiment.setup
        unit = (
            setup.body.thickness
            * units.conductivity
            * units.gradient[self.k]
            * units.length ** (data.dim - 1)
        )
        for well in setup.excitations[self.k].wells:
            place = (np.array([well.at]) - units.origin) / units.length
            yield place, well.rate / unit, max(CORE, well.radius / units.length)
        for condition in setup.excitations[self.k].conditions:
            if condition.kind == "current" and not isinstance(ball := condition.on, str):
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

    def singular(self, points: Array) -> dict[str, Array]:
        """``S``, its derivatives, the source ``-div(A_0 grad S)``, and a factor that tames them."""
        dim, inverse = points.shape[1], np.linalg.inv(self.prepared.start)
        value, slopes, hessian = (np.zeros((len(points), *(dim,) * rank)) for rank in range(3))
        nearness = np.ones(len(points))
        for places, total, core in self._sources():
            rate = total / len(places)
            for place in places:
                along = (points - place) @ inverse
                square = ((points - place) * along).sum(axis=1) + core**2
                power = rate / (2 ** (dim - 1) * np.pi) * square ** (-dim / 2)
                value += -rate / (4 * np.pi) * np.log(square) if dim == 2 else power * square
                slopes -= power[:, None] * along
                bend = dim * along[:, :, None] * along[:, None] / square[:, None, None]
                hessian += power[:, None, None] * (bend - inverse)
                nearness += NEAR_FIELD**2 / square / len(places)
        return {
            "peak": value[:, None],
            "peak_slopes": slopes,
            "peak_curvature": pack(hessian),
            "peak_flux": slopes @ self.prepared.start,
            "peak_source": -np.tensordot(hessian, self.prepared.start)[:, None],
            "window": nearness[:, None] ** (-(dim - 1) / 2),
        }

    def _columns(self, points: Array, measure: float, **arrays: Array) -> Columns:
        return terms.columns_at(
            np.ones(len(points), bool),
            measure,
            {"points": points, **self.singular(points), **arrays},
        )

    def interior(self) -> Columns:
        """The sample points, and more around each source, spread evenly over the scales."""
        data, units, rng = self.prepared.data, self.prepared.units, np.random.default_rng(self.k)
        assert data.experiment is not None
        points, source = [data.points], [data.source[:, self.k]]
        for places, *_ in self._sources():
            directions = rng.standard_normal((POINTS_AT_A_SOURCE, data.dim))
            radii = CORE / 3 * (6 * NEAR_FIELD / CORE) ** rng.random((POINTS_AT_A_SOURCE, 1))
            near = (
                places.mean(axis=0)
                + radii * directions / np.linalg.norm(directions, axis=1)[:, None]
            )
            points.append(
                near[data.experiment.setup.body.holds(units.origin + units.length * near)]
            )
            source.append(interpolate(data.points, source[0], points[-1]))
        return self._columns(
            np.concatenate(points),
            data.domain.volume / len(data.points),
            source=np.concatenate(source)[:, None],
        )

    def _softened_flux(self) -> Array:
        """Each electrode's current with its sources' rounded profile, as no network fits a step."""
        data = self.prepared.data
        flux = data.flux[:, self.k].copy()
        for places, _, core in self._sources():
            if not core:
                distances = np.linalg.norm(data.boundary_points - places.mean(axis=0), axis=1)
                reach = np.linalg.norm(places - places.mean(axis=0), axis=1).max()
                near = (distances < PROFILE_REACH * reach) & np.isfinite(flux)
                profile = (
                    self.singular(data.boundary_points[near])["peak_flux"] * data.normals[near]
                ).sum(axis=1)
                if profile.sum() * flux[near].sum() > 0:  # else the opposite electrode is too near
                    flux[near] = profile * flux[near].sum() / profile.sum()
        return flux

    def boundary(
        self,
        formula: Callable[..., Residuals],
        order: tuple[int | None, int],
        gamma_flux: float,
        gamma_potential: float,
    ) -> Term:
        data, group = self.prepared.data, slice(self.k, self.k + 1)
        given = {
            "flux": self._softened_flux()[:, None],
            "potential": data.boundary_potential[:, group],
        }
        columns = self._columns(
            data.boundary_points, 2 * data.dim / len(data.normals), normals=data.normals, **given
        )
        weights = {
            "flux": Weight(gamma_flux, "flux"),
            "potential": Weight(gamma_potential, "potential"),
        }
        return Term(formula, order, columns, "boundary", weights=weights)

    def readings(self, gamma: float) -> Term:
        data, k = self.prepared.data, self.k
        rows = terms.known(data.potential[:, k, None], data.gradient[:, k])
        given = {"potential": data.potential[rows, k, None], "gradient": data.gradient[rows, k]}

        def misfit(_: None, state: Output, at: Columns) -> Residuals:
            residuals = {"potential": potential(state, at) - at["potential"]}
            if state.slopes is not None:
                residuals["gradient"] = gradient(state, at) - at["gradient"]
            return residuals

        weights = {"potential": Weight(gamma, "potential"), "gradient": Weight(1.0, "gradient")}
        order = int(np.isfinite(given["gradient"]).any())
        return Term(
            misfit,
            (None, order),
            self._columns(data.points[rows], 1 / rows.sum(), **given),
            "readings",
            weights=weights,
        )


def potential(state: Output, at: Columns) -> Tensor:
    """``(1, points)``: ``v + (1 + w) S``, from a state whose first outputs are ``v`` and ``w``."""
    return state.value[:1] + (1 + state.value[1]) * at["peak"]


def gradient(state: Output, at: Columns) -> Tensor:
    """``(dim, points)``"""
    return state.slopes[0] + (1 + state.value[1]) * at["peak_slopes"] + state.slopes[1] * at["peak"]


def hessian(state: Output, at: Columns) -> Tensor:
    """``(dim, dim, points)``"""
    own = (
        state.curvature[0]
        + (1 + state.value[1]) * at["peak_curvature"]
        + state.curvature[1] * at["peak"]
    )
    mixed = state.slopes[1][:, None] * at["peak_slopes"]
    return terms.symmetric(own) + mixed + mixed.transpose(0, 1)
