"""Units in which the domain, the gradients and the conductivity are all of order one."""

from dataclasses import dataclass, replace

import numpy as np

from ....problems.geometry.box import Box
from ....problems.support.errors import InputError
from ....problems.survey.point_table import PointTable
from ....problems.tensors import Array, TensorField
from ..spectral.chebyshev import ChebyshevBasis
from .hull import beyond_hull

PILOT_POINTS = 4000
"""For the first estimate of the scale. More would cost time, and it need only be rough."""
REACH = 0.2
"""The pilot holds to this share of the longest side beyond the readings, and then runs away."""


@dataclass(frozen=True)
class Units:
    origin: Array
    length: float
    gradient: Array
    """``(excitations,)``"""
    conductivity: float

    @classmethod
    def of(cls, data: PointTable) -> "Units":
        """Read off a rough polynomial fit to each potential."""
        pilot = Pilot.fit(data)
        length = float(data.domain.sides.max())
        return cls(np.array(data.domain.lower), length, pilot.size, _conductivity(data, pilot))

    @classmethod
    def unchanged(cls, data: PointTable) -> "Units":
        return cls(np.zeros(data.dim), 1.0, np.ones(data.excitations), 1.0)

    def apply(self, data: PointTable) -> PointTable:
        flux = self.conductivity * self.gradient
        potential = self.length * self.gradient
        inner = data.potential
        outer = data.boundary_potential
        stacked = np.concatenate([inner, outer])
        level = np.nansum(stacked, axis=0) / np.maximum(np.isfinite(stacked).sum(axis=0), 1)

        def divided(array: Array | None, unit: float | Array) -> Array | None:
            return None if array is None else array / unit

        return replace(
            data,
            domain=Box.around(self._positions(np.array([data.domain.lower, data.domain.upper]))),
            points=self._positions(data.points),
            gradient=data.gradient / self.gradient[:, None],
            potential=(inner - level) / potential,
            source=data.source * (self.length / flux),
            boundary_points=self._positions(data.boundary_points),
            flux=data.flux / flux,
            boundary_potential=(outer - level) / potential,
            boundary_gradient=data.boundary_gradient / self.gradient[:, None],
            boundary_tensor=divided(data.boundary_tensor, self.conductivity),
            start_tensor=divided(data.start_tensor, self.conductivity),
            start_flux=divided(data.start_flux, flux[:, None]),
        )

    def restore(self, field: TensorField) -> TensorField:
        """The field in the user's units."""
        return lambda points: self.conductivity * field(self._positions(points))

    def _positions(self, points: Array) -> Array:
        return (points - self.origin) / self.length


def rounded(data: PointTable, bits: int) -> PointTable:
    """Scaled data without their last digits, which are all that a change of units alters.

    Training a network amplifies any difference, so this is what makes it blind to units.
    """

    def snap(array: Array) -> Array:
        return np.round(array * 2.0**bits) / 2.0**bits + 0.0

    corners = snap(np.array([data.domain.lower, data.domain.upper]))
    arrays = {name: snap(array) for name, array in data.arrays().items()}
    return replace(data, domain=Box.around(corners), **arrays)


@dataclass(frozen=True)
class Pilot:
    """Polynomials of low degree through the measurements, at some of the points."""

    rows: Array
    potential: Array
    """``(rows, excitations)``, with zero mean."""
    gradient: Array
    laplacian: Array
    boundary_potential: Array
    covers_body: bool
    """If not, `rows` are those near the readings, and `boundary_potential` means nothing."""

    @property
    def size(self) -> Array:
        """``(excitations,)``: the root mean square gradient."""
        return np.sqrt((self.gradient**2).sum(axis=2).mean(axis=0))

    @classmethod
    def fit(cls, data: PointTable) -> "Pilot":
        basis = ChebyshevBasis(data.domain, 4, 1.0)
        length = data.domain.sides.max()
        columns = []
        for k in range(data.excitations):
            equations = []
            targets = []
            parts = zip(basis.derivatives, data.gradient[:, k].T)
            for operator, values in [
                (basis.identity / length, data.potential[:, k] / length),
                *parts,
            ]:
                rows = _spread(np.flatnonzero(np.isfinite(values)))
                equations.append(basis.design(data.points[rows]) @ operator)
                targets.append(values[rows])
            target = np.concatenate(targets)
            if not len(target):
                raise InputError(f"excitation {k + 1} has no measurement inside the domain")
            if not np.concatenate(targets[1:]).any() and len(np.unique(targets[0])) < 2:
                raise InputError(f"excitation {k + 1} has a constant potential: it tells nothing")
            columns.append(np.linalg.lstsq(np.vstack(equations), target, rcond=1e-6)[0])
        coefficients = np.stack(columns, axis=1)
        rows = _spread(np.arange(len(data.points)))
        is_read = np.isfinite(data.gradient).any(axis=(1, 2)) | np.isfinite(data.potential).any(
            axis=1
        )
        is_near = beyond_hull(data.points[is_read], data.points[rows]) < REACH * length
        rows = rows[is_near] if is_near.any() else _spread(np.flatnonzero(is_read))
        design = basis.design(data.points[rows])
        level = (design @ coefficients).mean(axis=0)
        return cls(
            rows,
            design @ coefficients - level,
            np.tensordot(design, basis.gradient(coefficients), 1),
            design @ np.sum([d @ (d @ coefficients) for d in basis.derivatives], axis=0),
            basis.design(data.boundary_points) @ coefficients - level,
            bool(is_near.all()),
        )


def _spread(rows: Array) -> Array:
    """At most `PILOT_POINTS` of the rows; drawn at random, since a stride would alias a grid."""
    if len(rows) <= PILOT_POINTS:
        return rows
    return np.sort(np.random.default_rng(0).choice(rows, PILOT_POINTS, replace=False))


def _conductivity(data: PointTable, pilot: Pilot) -> float:
    """The scalar that dissipates the supplied power, or failing that the size of what is known."""
    known = np.empty((0, 1, 1)) if data.boundary_tensor is None else data.boundary_tensor
    if np.isfinite(diagonal := np.diagonal(known, axis1=1, axis2=2)).any():
        return float(np.nanmean(diagonal))
    source = data.source[pilot.rows] / pilot.size
    flux = data.flux / pilot.size
    if pilot.covers_body and flux.size and np.isfinite(flux).mean() > 0.9:
        through_wall = data.body.areas @ np.nan_to_num(flux * pilot.boundary_potential)
        inside = np.nan_to_num(source * pilot.potential).mean(axis=0)
        power = np.mean((inside + through_wall / data.body.volume) / pilot.size)
        if power > 0:
            return float(power)
    if np.nan_to_num(flux).any():
        return float(np.sqrt(data.dim * np.nanmean(flux**2)))
    if np.nan_to_num(source).any():
        least = 1 / data.domain.sides.max() ** 2
        curvature = max(np.mean((pilot.laplacian / pilot.size) ** 2), least)
        return float(np.sqrt(np.nanmean(source**2) / curvature))
    if np.isfinite(known).any():
        raise InputError(
            "nothing fixes the scale of the tensor: only entries off its diagonal are known. Give "
            "a source, a boundary flux, or a diagonal entry such as a11"
        )
    raise InputError(
        "nothing fixes the scale of the tensor: give a source, a boundary flux or known values"
    )
