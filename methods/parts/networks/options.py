"""The options that ``mls-dnn`` and ``pinn`` share."""

from typing import Literal

from pydantic import Field, NonNegativeFloat, PositiveFloat, PositiveInt

from ..smoothing.options import BoundOptions, DataOptions

Layers = tuple[PositiveInt, ...]


class NetworkOptions(DataOptions, BoundOptions):
    """None stands for a choice made from the dimension and the estimated noise."""

    optimizer: Literal["lm", "adam"] = Field("lm", description="Levenberg-Marquardt, or Adam")
    networks: Literal["auto", "small", "wide"] = Field(
        "auto", description="lm: auto takes wide ones, by SOAP, if small ones leave a large misfit"
    )
    wide_steps: PositiveInt | None = Field(None, description="wide: steps, each on one batch")
    tensor_layers: Layers | None = Field(None, description="hidden widths of the network for A")
    state_layers: Layers | None = Field(None, description="those of the network for sigma or u")
    group_size: PositiveInt | None = Field(None, description="excitations that share that network")
    gamma_a: NonNegativeFloat = Field(0.0, description="weight of the L2 penalty on A")
    gamma_tv: NonNegativeFloat = Field(0.0, description="weight of total variation")
    edge_prior: bool = Field(True, description="lm: favour sharp edges while the misfit is large")
    tolerance: NonNegativeFloat = Field(1e-13, description="lm: misfit at which to stop")
    steps: PositiveInt | None = Field(None, description="lm: most steps")
    collocation: PositiveInt | None = Field(
        None, description="lm: interior points for each group; half as many in the first 20 steps"
    )
    weight_decay: NonNegativeFloat | None = Field(None, description="lm: on the weights; 0: none")
    adaptive_sampling: bool = Field(True, description="lm: more points where the loss is large")
    epochs: PositiveInt = Field(80_000, description="adam: steps, each over all points")
    learning_rate: PositiveFloat = Field(3e-3, description="adam: the first stage's rate")
    decay_rate: PositiveFloat = Field(0.8, le=1, description="adam: factor between stages")
    decay_every: PositiveInt = Field(3000, description="adam: epochs in a stage")
    device: str = Field("cpu", description="a torch device; only cpu is tested")
