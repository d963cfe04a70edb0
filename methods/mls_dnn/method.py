"""``mls-dnn``: the paper's mixed least-squares loss on two neural networks."""

from typing import TYPE_CHECKING

from ...problems.survey.observations import Privilege, Task
from ..parts.networks.hyperparameters import Sizes, expected_seconds
from ..parts.networks.network_method import NetworkMethod
from .options import COMPLETED_SIZES, SIZES, CompletedOptions, MlsOptions

if TYPE_CHECKING:
    from ..parts.networks.losses.loss import Loss
    from ..parts.networks.losses.potentials import Potentials


class MlsDnn(NetworkMethod):
    """Mixed least squares with neural networks for the tensor and the fluxes."""

    name = "mls-dnn"
    version = 5
    Options = MlsOptions
    _base_options = MlsOptions
    _state_role = "flux"

    def needs(self, task: Task) -> set[Privilege]:
        return task.usual_inputs

    def expected_seconds(self, task: Task) -> float:
        return expected_seconds(self.options, SIZES[task.dim], task.dim, channels=1 + task.dim)

    def _sizes(self, dim: int) -> Sizes:
        return (COMPLETED_SIZES if self.options.completed else SIZES)[dim]

    def _formulation(self, potentials: "Potentials") -> "Loss":
        from .formulation import formulation

        return formulation(potentials, self.options)


class CompletedMlsDnn(MlsDnn):
    """The same with a trained potential, so that the constitutive law holds in a hole too."""

    name = "mls-dnn-completed"
    version = 4
    Options = CompletedOptions
