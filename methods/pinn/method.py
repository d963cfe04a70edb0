"""``pinn``: the paper's physics-informed loss on two neural networks."""

from ...problems.observations import Observations, Privilege, Task
from ..interface import Context, Method, Reconstruction
from ..neural.hyperparameters import PRELOAD, choose_hyperparameters, expected_seconds
from .options import SIZES, PinnOptions


class Pinn(Method):
    """Physics-informed neural networks for the tensor and the potentials."""

    name = "pinn"
    Options = PinnOptions
    preload = PRELOAD

    def needs(self, task: Task) -> set[Privilege]:
        needs: set[Privilege] = {"boundary-tensor"} if self.options.gamma_known else set()
        if self.options.gamma_u and task.boundary == "neumann":
            needs.add("boundary-potential")
        return needs

    def expected_seconds(self, task: Task) -> float:
        channels = (task.dim + 1) * (task.dim + 2) // 2
        return expected_seconds(self.options, SIZES[task.dim], task.dim, channels)

    def solve(self, data: Observations, context: Context) -> Reconstruction:
        from ..neural.training import train
        from ..preprocess.pipeline import prepare
        from .loss import PinnLoss

        prepared = prepare(data, self.options)
        chosen = choose_hyperparameters(prepared, self.options, SIZES[data.dim])
        return train(PinnLoss(prepared, self.options), prepared, chosen, self.options, context)
