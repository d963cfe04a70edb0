"""The paper's terms, with those that the readings add."""

from ..parts.networks.losses import sensors
from ..parts.networks.losses.blocks import NetworkTerm
from ..parts.networks.losses.loss import Loss
from ..parts.networks.losses.potentials import Potentials
from .loss import loss
from .options import PinnOptions


def formulation(potentials: Potentials, options: PinnOptions) -> Loss:
    def terms(group: slice) -> list[NetworkTerm]:
        return [
            *loss(potentials, group, options),
            *sensors.at_sensors(potentials, group, options.gamma_readings),
            *sensors.of_currents(potentials, group, gives_fluxes=False),
        ]

    return Loss(potentials, terms, gives_fluxes=False, gives_potentials=True)
