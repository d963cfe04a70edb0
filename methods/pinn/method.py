"""``pinn``: the paper's physics-informed loss on two neural networks."""

from typing import TYPE_CHECKING

from ...problems.survey.observations import Privilege, Task
from ..parts.networks.hyperparameters import Sizes, expected_seconds
from ..parts.networks.network_method import NetworkMethod
from .options import SIZES, PinnOptions, UnaidedOptions

if TYPE_CHECKING:
    from ..parts.networks.losses.loss import Loss
    from ..parts.networks.losses.potentials import Potentials


class Pinn(NetworkMethod):
    """Physics-informed neural networks for the tensor and the potentials."""

    name = "pinn"
    version = 4
    Options = PinnOptions
    _base_options = PinnOptions
    _state_role = "potential"

    def needs(self, task: Task) -> set[Privilege]:
        if task.is_experiment:
            return set()
        needs: set[Privilege] = {"boundary-tensor"} if self.options.gamma_known else set()
        if not self.options.aided:
            needs &= task.usual_inputs
        if self.options.gamma_u and task.boundary == "neumann":
            needs.add("boundary-potential")
        return needs

    def expected_seconds(self, task: Task) -> float:
        channels = (task.dim + 1) * (task.dim + 2) // 2
        return expected_seconds(self.options, SIZES[task.dim], task.dim, channels)

    def _sizes(self, dim: int) -> Sizes:
        return SIZES[dim]

    def _formulation(self, potentials: "Potentials") -> "Loss":
        from .formulation import formulation

        return formulation(potentials, self.options)


class UnaidedPinn(Pinn):
    """The same with no more inputs than the other methods get."""

    name = "pinn-unaided"
    Options = UnaidedOptions
