"""The paper's terms, with those that the options and the readings add."""

from functools import partial

from ..parts.networks.losses import sensors
from ..parts.networks.losses.blocks import NetworkTerm
from ..parts.networks.losses.loss import Loss
from ..parts.networks.losses.potentials import Potentials
from .completed import completed
from .loss import loss
from .options import MlsOptions
from .projection import project


def formulation(potentials: Potentials, options: MlsOptions) -> Loss:
    prepared = potentials.prepared
    gives_potentials = options.completed or prepared.trains_potential
    if gives_potentials:  # the divisor would let A grow freely in a hole, or where little flows
        options = options.model_copy(update={"relative": False})

    def terms(group: slice) -> list[NetworkTerm]:
        body = potentials.interior(group, whole_gradients=True)
        papers = loss(potentials, group, body, options)
        if not prepared.trains_potential:
            return completed(papers, body, options.gamma_gradient) if options.completed else papers
        return [
            *papers,
            *sensors.on_wall(potentials, group, options.gamma_readings),
            *sensors.of_currents(potentials, group, gives_fluxes=True),
            *sensors.at_sensors(potentials, group, options.gamma_readings),
        ]

    lower, upper = options.bounds(prepared)
    return Loss(
        potentials,
        terms,
        gives_fluxes=True,
        gives_potentials=gives_potentials,
        project=partial(project, lower=lower, upper=upper),
        unprojected_steps=options.unprojected_steps,
        aids={"relative_residual": options.relative},
    )
