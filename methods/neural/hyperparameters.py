"""Sizes and weights that the options leave open, chosen from what the data show."""

from dataclasses import dataclass
from itertools import pairwise
from typing import TYPE_CHECKING

from .options import NetworkOptions

if TYPE_CHECKING:
    from ..preprocess.pipeline import Prepared

PRELOAD = (f"{__package__}.training", "torch.fx.experimental.symbolic_shapes")
"""Autograd would import the second in the middle of the first step."""
FLOPS = 2.5e10
"""Of one core in dense algebra, for the expected time alone."""


@dataclass(frozen=True)
class Sizes:
    """A method's defaults in one dimension."""

    tensor_layers: tuple[int, ...]
    state_layers: tuple[int, ...]
    shared_up_to: int
    """So many excitations share one state network; with more, each has its own."""
    points: int
    """For each group of excitations."""
    steps: int
    affordable_steps: int
    """With one group. Few groups make a step cheap, and more steps let slow seeds catch up."""
    state_spread: float = 1.0
    """Of the first layer's weights at the start."""


@dataclass(frozen=True)
class Hyperparameters:
    tensor_layers: tuple[int, ...]
    state_layers: tuple[int, ...]
    group_size: int
    steps: int
    steps_with_edges: int
    points: dict[str, int]
    """In a stage, for each kind of term."""
    weight_decay: float
    tolerance: float
    tensor_spread: float | None
    state_spread: float | None
    matched_start: bool
    """Whether the state starts in agreement with the tensor, and not at zero.

    Adam would otherwise drag the tensor after it, to where the projection passes no gradient.
    """


def choose_hyperparameters(
    prepared: "Prepared", options: NetworkOptions, sizes: Sizes
) -> Hyperparameters:
    data = prepared.data
    group_size = options.group_size or (
        data.excitations if data.excitations <= sizes.shared_up_to else 1
    )
    groups = -(-data.excitations // group_size)
    # Fine detail takes longer to fit. Many independent excitations show it, and so do edges.
    most_effort = 4 / 3 if data.dim == 2 else 1
    effort = most_effort if data.excitations > 4 else 1
    points = options.collocation or round(effort * sizes.points)
    affordable, adam = sizes.affordable_steps // groups, options.optimizer == "adam"
    # A unit Gaussian prior on the weights, against the noise in one coefficient of the data.
    decay = prepared.mode_variance if options.weight_decay is None else options.weight_decay
    return Hyperparameters(
        tensor_layers=options.tensor_layers or sizes.tensor_layers,
        state_layers=options.state_layers or sizes.state_layers,
        group_size=group_size,
        steps=options.steps or max(round(effort * sizes.steps), affordable),
        steps_with_edges=options.steps or max(round(most_effort * sizes.steps), affordable),
        points={
            "interior": groups * points,
            "boundary": groups * points * (data.dim - 1) // 4,
            "prior": points,
        },
        weight_decay=decay,
        tolerance=options.tolerance * prepared.conductivity**2,
        tensor_spread=None if adam else 1.0,
        state_spread=None if adam else sizes.state_spread,
        matched_start=adam,
    )


def expected_seconds(options: NetworkOptions, sizes: Sizes, dim: int, channels: int) -> float:
    """At the paper's sample counts. ``channels``: the value and derivatives of the state."""
    tensor = options.tensor_layers or sizes.tensor_layers
    state = options.state_layers or sizes.state_layers
    if options.optimizer == "adam":
        return options.epochs * 1.1e-4 * (dim - 1) * (sum(tensor) + channels * sum(state))
    weights = sum(a * b for layers in (tensor, state) for a, b in pairwise([dim, *layers, dim]))
    residuals = dim * (dim + 1) * (options.collocation or sizes.points)
    order = min(weights, residuals)
    algebra = (0.6 * residuals * weights * order + order**3 / 3) / FLOPS
    return (options.steps or sizes.steps) * ((0.2 if dim == 2 else 0.5) + algebra)
