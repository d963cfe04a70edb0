"""``mls-dnn``: the paper's mixed least-squares loss on two neural networks."""

from ...problems.observations import Observations, Privilege, Task
from ..interface import Context, Method, Reconstruction, dirichlet_needs
from ..neural.hyperparameters import PRELOAD, choose_hyperparameters, expected_seconds
from .options import SIZES, MlsOptions


class MlsDnn(Method):
    """Mixed least squares with neural networks for the tensor and the fluxes."""

    name = "mls-dnn"
    Options = MlsOptions
    features = ("isotropic", "diagonal", "mixed-boundary", "electrodes", "wells")
    preload = PRELOAD

    def needs(self, task: Task) -> set[Privilege]:
        return dirichlet_needs(task)

    def expected_seconds(self, task: Task) -> float:
        return expected_seconds(self.options, SIZES[task.dim], task.dim, channels=1 + task.dim)

    def solve(self, data: Observations, context: Context) -> Reconstruction:
        from ..neural.experiments import prepare_experiment
        from ..neural.training import train
        from ..preprocess.pipeline import prepare
        from .experiment_loss import MlsExperimentLoss
        from .loss import MlsLoss

        if data.experiment is None:
            loss = MlsLoss(prepare(data, self.options), self.options)
        else:
            loss = MlsExperimentLoss(prepare_experiment(data), self.options)
        chosen = choose_hyperparameters(loss.prepared, self.options, SIZES[data.dim])
        return train(loss, loss.prepared, chosen, self.options, context)
