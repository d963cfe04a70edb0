"""``pinn``: the paper's physics-informed loss on two neural networks."""

from ...problems.survey.observations import Observations, Privilege, Task
from ..interface import Context, Method, Reconstruction
from ..parts.networks.hyperparameters import PRELOAD, expected_seconds
from .options import SIZES, PinnOptions, UnaidedOptions


class Pinn(Method):
    """Physics-informed neural networks for the tensor and the potentials."""

    name = "pinn"
    version = 2
    Options = PinnOptions
    features = (
        "isotropic",
        "diagonal",
        "mixed-boundary",
        "electrodes",
        "wells",
        "wall-parts",
        "currents",
        "voxels",
    )
    preload = PRELOAD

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

    def solve(self, data: Observations, context: Context) -> Reconstruction:
        from ..parts.networks.trained_potentials import potentials_for
        from ..parts.networks.training import train
        from .loss import PinnLoss

        loss = PinnLoss(potentials_for(data, self.options), self.options)
        return train(loss, SIZES[data.dim], self.options, context)


class UnaidedPinn(Pinn):
    """The same with no more inputs than the other methods get."""

    name = "pinn-unaided"
    Options = UnaidedOptions
