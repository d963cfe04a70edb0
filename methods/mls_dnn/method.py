"""``mls-dnn``: the paper's mixed least-squares loss on two neural networks."""

from ...problems.observations import Observations, Privilege, Task
from ..interface import Context, Method, Reconstruction
from ..neural.hyperparameters import PRELOAD, choose_hyperparameters, expected_seconds
from .options import SIZES, MlsOptions


class MlsDnn(Method):
    """Mixed least squares with neural networks for the tensor and the fluxes."""

    name = "mls-dnn"
    Options = MlsOptions
    preload = PRELOAD

    def needs(self, task: Task) -> set[Privilege]:
        return {"boundary-tensor"} if task.boundary == "dirichlet" else set()

    def expected_seconds(self, task: Task) -> float:
        return expected_seconds(self.options, SIZES[task.dim], task.dim, channels=1 + task.dim)

    def solve(self, data: Observations, context: Context) -> Reconstruction:
        from ..neural.training import train
        from ..preprocess.pipeline import prepare
        from .loss import MlsLoss

        prepared = prepare(data, self.options)
        chosen = choose_hyperparameters(prepared, self.options, SIZES[data.dim])
        return train(MlsLoss(prepared, self.options), prepared, chosen, self.options, context)
