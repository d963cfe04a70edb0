"""What training needs to know of a loss."""

from dataclasses import dataclass
from typing import Protocol

from .....problems.tensors import Array
from .potentials import Potentials
from .terms import Term


@dataclass(frozen=True)
class StateOutputs:
    """The meaning of a state network's outputs, for one group of excitations."""

    constant: Array
    """The constant outputs that best suit the typical conductivity."""
    flux: Array
    """``(excitations, dim)``: the places of the fluxes among the outputs. Empty without any."""
    potential: Array
    """``(excitations,)``: the same for the potentials."""


class Loss(Protocol):
    @property
    def potentials(self) -> Potentials: ...

    @property
    def aids(self) -> dict[str, bool]:
        """Whether each change to the paper's loss is in effect."""
        ...

    def state_outputs(self, group: slice) -> StateOutputs: ...

    def terms(self, group: slice) -> list[Term]: ...

    def begin_step(self, step: int) -> None:
        """Take the form that the loss has in this step."""
        ...
