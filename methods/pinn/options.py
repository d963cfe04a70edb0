"""The options of ``pinn``, and the default sizes of its networks."""

from pydantic import Field, NonNegativeFloat, PositiveFloat

from ..parts.networks.hyperparameters import Sizes, Wide
from ..parts.networks.options import NetworkOptions

ONE_CYCLE = ((0.0, 6e-4), (0.01, 0.012), (0.2, 0.012), (0.5, 0.03), (1.0, 0.0))
"""A low learning rate finds a smooth outline soonest, and a high one then polishes faster."""
SIZES = {
    2: Sizes(
        tensor_layers=(12, 10, 8),
        state_layers=(10, 10, 10),
        shared_up_to=2,
        points=500,
        steps=80,
        affordable_steps=200,
        wide=Wide(
            (32, 32),
            (48, 48),
            32,
            4.0,
            steps=2000,
            points=400,
            least_terms=100,
            at_jumps=True,
            rates=ONE_CYCLE,
        ),
        state_spread=2.0,
    ),
    3: Sizes(
        tensor_layers=(50,),
        state_layers=(30,),
        shared_up_to=1,
        points=600,
        steps=50,
        affordable_steps=600,
        wide=Wide(
            (48, 48), (64, 64), 48, 4.0, steps=3200, points=300, least_terms=100, at_jumps=True
        ),
    ),
}
"""By dimension. Larger networks hold more detail, and Levenberg-Marquardt pays for their weights
cubed."""


class PinnOptions(NetworkOptions):
    gamma_pde: PositiveFloat = Field(0.003, description="weight of the equation")
    gamma_readings: PositiveFloat = Field(10.0, description="weight of potentials that are trained")
    gamma_b: PositiveFloat = Field(0.1, description="weight of the boundary condition")
    gamma_known: NonNegativeFloat = Field(
        0.1, description="weight of the boundary tensor; 0: not given"
    )
    aided: bool = Field(True, description="false: no boundary tensor unless every method gets it")
    gamma_u: NonNegativeFloat = Field(0.0, description="Neumann: weight of the boundary potential")


class UnaidedOptions(PinnOptions):
    aided: bool = Field(False, description=PinnOptions.model_fields["aided"].description)
