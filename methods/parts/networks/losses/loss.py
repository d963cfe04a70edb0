"""What training needs to know of a loss."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
from torch import Tensor

from .blocks import NetworkTerm
from .outputs import Output, StateOutputs
from .points import Columns
from .pointwise import Fields, FieldsOf
from .potentials import Potentials


@dataclass
class Loss:
    potentials: Potentials
    terms: Callable[[slice], list[NetworkTerm]]
    """Those of a group of excitations that share a state network."""
    gives_fluxes: bool
    gives_potentials: bool
    """What the state networks give."""
    project: Callable[[Tensor], Tensor] | None = None
    """The projection P, which acts in all but the first `unprojected_steps`."""
    unprojected_steps: int = 0
    aids: dict[str, bool] = field(default_factory=dict)
    """Whether each change to the paper's loss is in effect."""
    _projects: bool = field(default=True, init=False)

    def begin_step(self, step: int) -> None:
        self._projects = step >= self.unprojected_steps

    def state_outputs(self, group: slice) -> StateOutputs:
        """The fluxes come before the potentials, but after the two outputs of one with peaks."""
        prepared = self.potentials.prepared
        count = group.stop - group.start
        fluxes = count * prepared.data.dim if self.gives_fluxes else 0
        if prepared.trains_potential:
            flux = range(2, 2 + fluxes)
            potential = range(1)
        else:
            flux = range(fluxes)
            potential = range(fluxes, fluxes + count if self.gives_potentials else fluxes)
        constant = np.zeros(max(flux.stop, potential.stop))
        if self.gives_fluxes:
            gradient = np.ma.masked_invalid(prepared.data.gradient[:, group]).mean(axis=0)
            constant[flux] = prepared.conductivity * gradient.filled(0).ravel()
        return StateOutputs(constant, flux, potential)

    def fields_of(self, group: slice) -> FieldsOf:
        places = self.state_outputs(group)
        conductivity = self.potentials.prepared.conductivity

        def fields(tensor: Output | None, state: Output | None, columns: Columns) -> Fields:
            project = self.project if self._projects else None
            return self.potentials.fields(tensor, state, columns, places, conductivity, project)

        return fields
