"""``pinn``: the paper's physics-informed loss on two neural networks."""

from pydantic import Field, NonNegativeFloat, PositiveFloat

from ..problems.observations import Observations, Privilege, Task
from .interface import Context, Method, Reconstruction
from .neural.plan import PRELOAD, Sizes, expected_seconds, make_plan
from .options import NetworkOptions

SIZES = {
    2: Sizes(
        tensor_layers=(12, 10, 8),
        state_layers=(10, 10, 10),
        shared_up_to=2,
        points=500,
        steps=80,
        affordable_steps=200,
        state_spread=2.0,
    ),
    3: Sizes(
        tensor_layers=(50,),
        state_layers=(30,),
        shared_up_to=1,
        points=600,
        steps=50,
        affordable_steps=600,
    ),
}


class PinnOptions(NetworkOptions):
    gamma_pde: PositiveFloat = Field(0.003, description="weight of the equation")
    gamma_b: PositiveFloat = Field(0.1, description="weight of the boundary condition")
    gamma_known: NonNegativeFloat = Field(
        0.1, description="weight of the boundary tensor; 0: not given"
    )
    gamma_u: NonNegativeFloat = Field(0.0, description="Neumann: weight of the boundary potential")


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
        from .neural.pinn_loss import PinnLoss
        from .neural.training import train
        from .preparation import prepare

        prepared = prepare(data, self.options)
        plan = make_plan(prepared, self.options, SIZES[data.dim])
        return train(PinnLoss(prepared, self.options), prepared, plan, self.options, context)
