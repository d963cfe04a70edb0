"""``mls-dnn``: the paper's mixed least-squares loss on two neural networks."""

from pydantic import Field, PositiveFloat

from ..problems.observations import Observations, Privilege, Task
from .interface import Context, Method, Reconstruction
from .neural.plan import PRELOAD, Sizes, expected_seconds, make_plan
from .options import NetworkOptions

SIZES = {
    2: Sizes(
        tensor_layers=(8, 8, 8),
        state_layers=(12, 12, 12),
        shared_up_to=1,
        points=500,
        steps=90,
        affordable_steps=360,
    ),
    3: Sizes(
        tensor_layers=(50,),
        state_layers=(70,),
        shared_up_to=1,
        points=600,
        steps=70,
        affordable_steps=360,
    ),
}


class MlsOptions(NetworkOptions):
    gamma_sigma: PositiveFloat = Field(0.01, description="weight of the divergence term")
    gamma_b: PositiveFloat = Field(1.0, description="weight of the boundary term")
    relative: bool = Field(True, description="weigh the constitutive term by the local size of A")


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
        from .neural.mls_loss import MlsLoss
        from .neural.training import train
        from .preparation import prepare

        prepared = prepare(data, self.options)
        plan = make_plan(prepared, self.options, SIZES[data.dim])
        return train(MlsLoss(prepared, self.options), prepared, plan, self.options, context)
