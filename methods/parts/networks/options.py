"""The options that ``mls-dnn`` and ``pinn`` share."""

from typing import TYPE_CHECKING, Literal, Self

from pydantic import (
    Field,
    NonNegativeFloat,
    NonNegativeInt,
    PositiveFloat,
    PositiveInt,
    model_validator,
)

from ..smoothing.options import BoundOptions, DataOptions, PriorOptions

if TYPE_CHECKING:
    from ..smoothing.preparation import Prepared

Layers = tuple[PositiveInt, ...]
OptimizerName = Literal["lm", "soap", "adam", "lbfgs", "ssbroyden"]
Activation = Literal["tanh", "sin", "gelu", "silu", "softplus", "relu"]
Initialization = Literal["near-constant", "xavier"]


class NetworkOptions(DataOptions, BoundOptions, PriorOptions):
    """None stands for a choice made from the dimension and the data."""

    networks: Literal["auto", "small", "wide"] = Field(
        "auto", description="auto takes wide ones if the data hold more detail than small ones can"
    )
    optimizer: Literal["auto", OptimizerName] = Field(
        "auto", description="auto takes Levenberg-Marquardt (lm) for small networks, and else soap"
    )
    tensor_layers: Layers | None = Field(None, description="hidden widths of the network for A")
    state_layers: Layers | None = Field(None, description="those of the network for sigma or u")
    activation: Activation = Field("tanh", description="that of the hidden layers")
    fourier_features: NonNegativeInt | None = Field(
        None, description="random waves, whose sines and cosines join the inputs"
    )
    fourier_scale: PositiveFloat | None = Field(
        None, description="deviation of their wavenumbers, times the longest side"
    )
    initialization: Initialization = Field(
        "near-constant", description="xavier: truncated normal weights, and outputs near zero"
    )
    scale_inputs: bool = Field(True, description="map the coordinates to [-1, 1]")
    group_size: PositiveInt | None = Field(None, description="excitations that share a network")
    gamma_a: NonNegativeFloat = Field(0.0, description="weight of the L2 penalty on A")
    gamma_tv: NonNegativeFloat = Field(0.0, description="weight of total variation")
    absolute_bounds: bool = Field(False, description="c0 and c1 are in the units of the data")
    steps: PositiveInt | None = Field(None, description="most steps of the optimiser")
    wide_steps: PositiveInt | None = Field(None, description="overrides steps on mini-batches")
    epochs: PositiveInt | None = Field(None, description="overrides steps for adam")
    collocation: PositiveInt | None = Field(
        None, description="interior points of a step, for each group; adam takes all"
    )
    adaptive_sampling: bool = Field(True, description="more points where the loss is large")
    edge_prior: bool = Field(True, description="favour sharp edges while the misfit is large")
    weight_decay: NonNegativeFloat | None = Field(None, description="on the weights; 0: none")
    tolerance: NonNegativeFloat = Field(1e-13, description="misfit at which to stop")
    learning_rate: PositiveFloat | None = Field(None, description="adam, soap: the highest rate")
    decay_rate: PositiveFloat = Field(0.8, le=1, description="adam: factor between stages")
    decay_every: PositiveInt = Field(3000, description="adam: epochs in a stage")
    smooth_decay: bool = Field(False, description="adam: lower the rate in every epoch")
    device: str = Field("cpu", description="a torch device, such as cpu or cuda")

    @model_validator(mode="after")
    def _can_take_the_prior(self) -> Self:
        if self.has_shared_prior and self.optimizer == "adam":
            raise ValueError("optimizer=adam takes neither the shared prior nor members")
        return self

    @property
    def has_shared_prior(self) -> bool:
        """Without it, ``prior=auto`` stands for the networks' weight decay and edge prior."""
        return self.prior in ("smooth", "sharp") or self.members is not None

    @property
    def allows_edges(self) -> bool:
        return self.edge_prior and self.prior in ("auto", "sharp")

    def bounds(self, prepared: "Prepared") -> tuple[float, float]:
        """Those of the tensor's eigenvalues, in the units of the prepared data."""
        if not self.absolute_bounds:
            return prepared.bounds(self)
        unit = prepared.units.conductivity
        return self.lower_bound / unit, self.upper_bound / unit
