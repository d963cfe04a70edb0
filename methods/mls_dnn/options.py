"""The options of ``mls-dnn``, and the default sizes of its networks."""

from dataclasses import replace

from pydantic import Field, NonNegativeInt, PositiveFloat

from ..parts.networks.hyperparameters import Sizes, Wide
from ..parts.networks.options import NetworkOptions

WIDE = Wide(
    tensor_layers=(32, 32),
    state_layers=(96, 96),
    waves=32,
    wavenumber=6.0,
    steps=1700,
    points=400,
    least_terms=250,
    at_jumps=False,
    beyond_readings=True,  # the loss leaves the tensor free there, and small networks run away
)
SIZES = {
    2: Sizes(
        tensor_layers=(8, 8, 8),
        state_layers=(12, 12, 12),
        shared_up_to=1,
        points=500,
        steps=90,
        affordable_steps=360,
        wide=WIDE,
    ),
    3: Sizes(
        tensor_layers=(50,),
        state_layers=(70,),
        shared_up_to=1,
        points=600,
        steps=70,
        affordable_steps=360,
        wide=replace(WIDE, tensor_layers=(48, 48), waves=48, wavenumber=4.0, steps=3500),
    ),
}
"""By dimension. Larger networks hold more detail, and Levenberg-Marquardt pays for their weights
cubed."""

COMPLETED_SIZES = {
    dim: replace(sizes, wide=replace(sizes.wide, least_terms=100, beyond_readings=False))
    for dim, sizes in SIZES.items()
}
"""Small networks that must give the potentials too can hold less detail."""


class MlsOptions(NetworkOptions):
    gamma_sigma: PositiveFloat = Field(0.01, description="weight of the divergence term")
    gamma_readings: PositiveFloat = Field(3.0, description="weight of potentials that are trained")
    gamma_b: PositiveFloat = Field(1.0, description="weight of the boundary term")
    relative: bool = Field(True, description="weigh the constitutive term by the local size of A")
    unprojected_steps: NonNegativeInt = Field(0, description="first steps without the projection")
    completed: bool = Field(
        False, description="train the potential too, so that the law holds in a hole"
    )
    gamma_gradient: PositiveFloat = Field(1.0, description="completed: weight of the gradients")


class CompletedOptions(MlsOptions):
    completed: bool = Field(True, description=MlsOptions.model_fields["completed"].description)
