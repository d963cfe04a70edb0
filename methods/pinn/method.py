"""``pinn``: the paper's physics-informed loss on two neural networks."""

from ...problems.observations import Observations, Privilege, Task
from ..interface import Context, Method, Reconstruction
from ..neural.hyperparameters import PRELOAD, choose_hyperparameters, expected_seconds
from .options import SIZES, PinnOptions


class Pinn(Method):
    """Physics-informed neural networks for the tensor and the potentials."""

    name = "pinn"
    Options = PinnOptions
    features = ("isotropic", "diagonal", "mixed-boundary", "electrodes", "wells")
    preload = PRELOAD

    def needs(self, task: Task) -> set[Privilege]:
        if task.is_experiment:
            return set()
        needs: set[Privilege] = {"boundary-tensor"} if self.options.gamma_known else set()
        if self.options.gamma_u and task.boundary == "neumann":
            needs.add("boundary-potential")
        return needs

    def expected_seconds(self, task: Task) -> float:
        channels = (task.dim + 1) * (task.dim + 2) // 2
        return expected_seconds(self.options, SIZES[task.dim], task.dim, channels)

    def solve(self, data: Observations, context: Context) -> Reconstruction:
        from ..neural.experiments import prepare_experiment
        from ..neural.training import train
        from ..preprocess.pipeline import prepare
        from .experiment_loss import PinnExperimentLoss
        from .loss import PinnLoss

        if data.experiment is None:
            loss = PinnLoss(prepare(data, self.options), self.options)
        else:
            loss = PinnExperimentLoss(prepare_experiment(data), self.options)
        chosen = choose_hyperparameters(loss.prepared, self.options, SIZES[data.dim])
        return train(loss, loss.prepared, chosen, self.options, context)
