"""Readings of a current say nothing of the tensor's scale if the current itself was given."""

from dataclasses import replace

import numpy as np

from ....problems.geometry.simplices import kd_tree
from ....problems.support.errors import InputError
from ....problems.survey.observations import Observations
from ....problems.survey.readings import KnownValues, Readings
from ....problems.survey.receivers import Current, CurrentMagnitude, MagneticField
from ....problems.survey.setup import Excitation
from ....problems.tensors import Array, entry_pairs
from ...parts.maps.choice import map_for

ANCHOR_DEVIATION = 1e-3
"""That of the value which stands in for a scale. A smaller one would dent the field at its
place."""
WRONG_UNIT = 8.0
"""No field changes the size of a whole image by this factor against the best uniform tensor."""


def _is_driven_by_current(excitation: Excitation) -> bool:
    """One held potential only tells where the current leaves."""
    dirichlet = {c.value for c in excitation.conditions if c.kind in ("potential", "far")}
    is_absolute_potential = len(dirichlet) < 2 and not any(
        axis in value for value in dirichlet for axis in "xyz"
    )
    return is_absolute_potential and all(
        c.kind not in ("convection", "unknown") for c in excitation.conditions
    )


def is_scale_free(data: Observations) -> bool:
    if not (experiment := data.experiment) or data.known or map_for(data).known_size:
        return False
    setup = experiment.setup
    kinds = data.measurements.kinds
    return (
        all(isinstance(kind, Current | CurrentMagnitude | MagneticField) for kind in kinds)
        and all(map(_is_driven_by_current, setup.excitations))
        and not (setup.leakage and setup.leakage.transfer)
    )


def anchored(data: Observations) -> tuple[Observations, str]:
    """With a11 = 1 at the sensor nearest to the middle of all, and the warning that says so."""
    sensors = data.measurements.sensors[:: len(data.measurements.sensors) // 5000 + 1]
    at = sensors[[kd_tree(sensors).query(sensors.mean(axis=0))[1]]]
    entries = np.where(np.arange(len(entry_pairs(data.dim))), np.nan, 1.0)[None]
    place = ", ".join(f"{value:.4g}" for value in at[0])
    return replace(data, known=KnownValues(at, entries, np.full(1, ANCHOR_DEVIATION))), (
        "the scale of the tensor is free, since any multiple of it carries the given currents "
        f"alike. The result is only its shape, with a11 = 1 at ({place}). To fix the scale, give a "
        "[[known]] value, or a voltage under readings.points."
    )


def require_like_sizes(readings: Readings, predicted: Array) -> None:
    """Refuses images in the wrong unit, on which a fit would spend minutes in vain."""
    for quantity in np.flatnonzero(np.bincount(kinds := readings.quantity) >= 100):
        if "tensor" in (receiver := readings.receivers[quantity]).uses:
            rows = np.flatnonzero(kinds == quantity)
            sizes = [
                np.quantile(np.abs(values[rows]), 0.8) for values in (readings.value, predicted)
            ]
            if not sizes[1] / WRONG_UNIT <= sizes[0] <= WRONG_UNIT * sizes[1]:
                raise InputError(
                    f"the readings of the {receiver.quantity} are about "
                    f"{sizes[0] / max(sizes[1], 1e-300):.2g} times as large as the set-up "
                    "predicts. Check their unit, and those of the currents, the lengths and any "
                    "known values"
                    + (". bz must be in tesla" if isinstance(receiver, MagneticField) else "")
                    + ". Their components may be in another frame: see readings.frame"
                    * isinstance(receiver, Current)
                )
