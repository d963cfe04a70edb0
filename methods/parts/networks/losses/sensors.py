"""The terms of readings that cannot be smoothed into gradients."""

import numpy as np
from torch import Tensor

from .....problems.survey.readings import POTENTIAL
from .....problems.survey.receivers import OfCurrent
from ...terms import Term
from .blocks import NetworkTerm
from .outputs import times
from .points import known
from .pointwise import Fields, Residual, residual
from .potentials import Potentials
from .trained_potentials import MANY_SENSORS, TrainedPotentials

CURRENT_WEIGHT = 5.0
"""Set by trial on instance 0 of the 2D families of images."""


@residual(state=0, given="potential")
def potential(at: Fields) -> Tensor:
    return at.u - at["potential"]


@residual(state=1, given="gradient")
def gradient(at: Fields) -> Tensor:
    return at.grad_u - at["gradient"]


def _reading(kind: OfCurrent, name: str, gives_fluxes: bool) -> Residual:
    @residual(tensor=None if gives_fluxes else 0, state=1, given=name)
    def misfit(at: Fields) -> Tensor:
        flux = at.sigma if gives_fluxes else times(at.a, at.grad_u)
        return (kind.read(at.grad_u[0], -flux[0]) - at[name])[None]

    return misfit


def on_wall(potentials: Potentials, group: slice, gamma: float) -> list[NetworkTerm]:
    """A given potential, for a loss that would otherwise say nothing of it."""
    given = potentials.prepared.data.boundary_potential[:, group]
    return [Term("boundary", gamma, potentials.boundary(group, potential=given), potential)]


def at_sensors(potentials: Potentials, group: slice, gamma: float) -> list[NetworkTerm]:
    """Readings of the potential, with the weight ``gamma``, and of its gradient."""
    data = potentials.prepared.data
    rows = known(data.potential[:, group], data.gradient[:, group])
    if not (isinstance(potentials, TrainedPotentials) and rows.any()):
        return []
    given = {"potential": data.potential[rows, group], "gradient": data.gradient[rows, group]}
    sensors = [potentials.points(group.start, data.points[rows], 1 / rows.sum(), "readings", given)]
    terms: list[NetworkTerm] = [Term("potential", gamma, sensors, potential)]
    if np.isfinite(given["gradient"]).any():
        terms.append(Term("gradient", 1.0, sensors, gradient))
    return terms


def of_currents(potentials: Potentials, group: slice, gives_fluxes: bool) -> list[NetworkTerm]:
    """Readings of J, its length or the power. J is ``-sigma`` if the networks give the fluxes."""
    if not isinstance(potentials, TrainedPotentials):
        return []
    k = group.start
    readings = potentials.start.forward.readings
    measured = readings.take(readings.excitation == k)
    kinds = {
        f"reading_{i}": kind
        for i, kind in enumerate(measured.receivers)
        if isinstance(kind, OfCurrent) and kind in measured.kinds
    }
    if not kinds:
        return []
    units = potentials.prepared.units
    sensors, place = np.unique(measured.sensor, return_inverse=True)
    given = {name: np.full(len(sensors), np.nan) for name in kinds}
    for name, kind in kinds.items():
        rows = measured.component - POTENTIAL == measured.receivers.index(kind)
        unit = kind.unit(float(units.gradient[k]), units.conductivity)
        given[name][place[rows]] = measured.value[rows] / unit
    places = (measured.sensors[sensors] - units.origin) / units.length
    measure = potentials.prepared.data.domain.volume / len(places)
    sampled_as = "readings" if len(places) < MANY_SENSORS else "interior"
    points = [potentials.points(k, places, measure, sampled_as, given)]
    return [
        Term(name, CURRENT_WEIGHT, points, _reading(kind, name, gives_fluxes))
        for name, kind in kinds.items()
    ]
