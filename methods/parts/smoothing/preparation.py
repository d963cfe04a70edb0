"""The steps that come before ``mls-dnn``, ``pinn`` and ``fem``, the same for all three."""

from dataclasses import dataclass

import numpy as np

from ....problems.support.errors import InputError
from ....problems.survey.point_table import PointTable
from ....problems.tensors import Array
from ..aids import aids_in_effect
from .detail import Detail
from .merging import merge_with_recipe
from .noise import noise_level
from .options import BoundOptions, DataOptions
from .presmoothing import Smoothed, presmooth
from .units import Units, rounded

SIGNIFICANT_BITS = 24
"""Scaled data are rounded so, and other units then give the same run. Fewer would add noise."""
LEAST_FLUX_TRUST = 1e-3
"""Noisy boundary fluxes keep this weight, since without any nothing might fix the scale."""
FIRM_SOURCE = 0.3
"""A source of this size, in natural units, fixes the scale of the tensor without the fluxes."""


@dataclass(frozen=True)
class Prepared:
    data: PointTable
    units: Units
    conductivity: float
    """A typical conductivity, in the units of `data`."""
    mode_variance: float = 0.0
    """The squared error left in the gradients, for each coefficient that smoothing determined."""
    noise: float = np.nan
    uniform: Array | None = None
    """Where the potential is trained: the one tensor that fits best, in the units of `data`."""
    gradient_variance: float = 0.0
    """The whole squared error that smoothing left in the gradients."""
    flux_trust: float = 1.0
    """A factor on the weight of the boundary fluxes, which is below one if they are noisy."""
    aids: tuple[str, ...] = ()
    """The steps of the preparation that changed the data."""
    recipe: Array | None = None
    """``(kept, all)``: each given excitation in terms of those that merging kept."""
    detail: Detail | None = None
    """That which presmoothing found, if it fitted the readings in natural units."""

    @property
    def trains_potential(self) -> bool:
        return self.uniform is not None

    @property
    def start(self) -> Array:
        return self.conductivity * np.eye(self.data.dim) if self.uniform is None else self.uniform

    @property
    def mixing(self) -> Array:
        """``(kept, all)``: each given excitation's gradient, in the user's units, from these."""
        recipe = np.eye(self.data.excitations) if self.recipe is None else self.recipe
        return recipe * self.units.gradient

    def bounds(self, options: BoundOptions) -> tuple[float, float]:
        return self.conductivity * options.lower_bound, self.conductivity * options.upper_bound

    @property
    def details(self) -> dict[str, float | str]:
        return {} if np.isnan(self.noise) else {"estimated_noise": self.noise}


def prepare(data: PointTable, options: DataOptions) -> Prepared:
    natural = Units.of(data)
    units = natural if options.rescale else Units.unchanged(data)
    conductivity = natural.conductivity / units.conductivity
    if options.rescale:
        data = rounded(units.apply(data), SIGNIFICANT_BITS)
    noise = noise_level(data)
    excitations = data.excitations
    recipe = None
    if options.merge:
        data, recipe = merge_with_recipe(data)
    aids = aids_in_effect(rescaling=options.rescale, merging=data.excitations < excitations)
    if not options.presmooth:
        if not np.isfinite(data.gradient).any(axis=(0, 2)).all():
            raise InputError("only potentials were measured, so presmooth must stay on")
        return Prepared(data, units, conductivity, noise=noise, aids=aids, recipe=recipe)
    smoothed = presmooth(data)
    is_changed = smoothed.gradient_variance > 0 or smoothed.flux_variance > 0
    return Prepared(
        smoothed.data,
        units,
        conductivity,
        smoothed.mode_variance,
        noise,
        gradient_variance=smoothed.gradient_variance,
        flux_trust=_flux_trust(smoothed, conductivity),
        aids=aids + aids_in_effect(presmoothing=is_changed),
        recipe=recipe,
        detail=smoothed.detail if options.rescale else None,
    )


def _flux_trust(smoothed: Smoothed, conductivity: float) -> float:
    """The gradients' share of the two errors.

    Where the fluxes alone fix the scale they keep their weight, or the tensor would shrink.
    """
    data = smoothed.data
    source = np.nan_to_num(data.source) * data.domain.sides.max() / conductivity
    if not smoothed.flux_variance or np.mean(source**2) < FIRM_SOURCE**2 * np.nanmean(
        data.gradient**2
    ):
        return 1.0
    inside = smoothed.gradient_variance * conductivity**2
    return max(inside / (inside + smoothed.flux_variance), LEAST_FLUX_TRUST)
