"""The steps that come before ``mls-dnn``, ``pinn`` and ``fem``, the same for all three."""

from dataclasses import dataclass

import numpy as np

from ...problems.observations import Observations
from ...problems.support.errors import InputError
from ...problems.tensors import Array
from .merging import merge_dependent
from .noise import noise_level
from .options import BoundOptions, DataOptions
from .presmoothing import presmooth
from .units import Units, rounded

SIGNIFICANT_BITS = 24


@dataclass(frozen=True)
class Prepared:
    data: Observations
    units: Units
    conductivity: float
    """A typical conductivity, in the units of `data`."""
    mode_variance: float = 0.0
    """The squared error left in the gradients, for each coefficient that smoothing determined."""
    noise: float = np.nan
    uniform: Array | None = None
    """For an experiment: the one tensor that fits best, in the units of `data`."""
    gradient_variance: float = 0.0
    """The whole squared error that smoothing left in the gradients."""

    @property
    def start(self) -> Array:
        return self.conductivity * np.eye(self.data.dim) if self.uniform is None else self.uniform

    def bounds(self, options: BoundOptions) -> tuple[float, float]:
        return self.conductivity * options.lower_bound, self.conductivity * options.upper_bound

    @property
    def details(self) -> dict[str, float | str]:
        return {} if np.isnan(self.noise) else {"estimated_noise": self.noise}


def prepare(data: Observations, options: DataOptions) -> Prepared:
    natural = Units.of(data)
    units = natural if options.rescale else Units.unchanged(data)
    conductivity = natural.conductivity / units.conductivity
    if options.rescale:
        data = rounded(units.apply(data), SIGNIFICANT_BITS)
    noise = noise_level(data)
    if options.merge:
        data = merge_dependent(data)
    if not options.presmooth:
        if not np.isfinite(data.gradient).any(axis=(0, 2)).all():
            raise InputError("only potentials were measured, so presmooth must stay on")
        return Prepared(data, units, conductivity, noise=noise)
    smoothed = presmooth(data)
    return Prepared(
        smoothed.data,
        units,
        conductivity,
        smoothed.mode_variance,
        noise,
        gradient_variance=smoothed.gradient_variance,
    )
