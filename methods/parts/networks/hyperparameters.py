"""Sizes and weights that the options leave open, chosen from what the data show."""

from dataclasses import dataclass
from itertools import pairwise
from typing import TYPE_CHECKING

import numpy as np

from ....problems.support.errors import InputError
from ....problems.tensors import Array
from .options import NetworkOptions

if TYPE_CHECKING:
    from ..smoothing.preparation import Prepared

PRELOAD = (
    f"{__package__}.training",
    f"{__package__}.trained_potentials",
    "torch.fx.experimental.symbolic_shapes",
)
"""Autograd would import the second in the middle of the first step."""
FLOPS = 2.5e10
"""The speed of one core in dense algebra. It and the next three serve the expected time alone."""
ADAM_SECONDS_PER_UNIT = 1.1e-4
"""One epoch of Adam in 2D takes this long for each hidden unit and channel."""
STEP_OVERHEAD_SECONDS = {2: 0.2, 3: 0.5}
"""A Levenberg-Marquardt step takes this long besides its dense algebra."""
JACOBIAN_FILL = 0.6
"""The share of the Jacobian's entries that are not zero."""
MANY_EXCITATIONS = 4
"""More independent excitations than this can show fine detail, which takes longer to fit."""
EXTRA_EFFORT = {2: 4 / 3, 3: 1}
"""Fine detail and edges get this factor on points and steps. In 3D it would cost too much."""
TRAINED_STEPS, LEAST_TRAINED_STEPS = 560, 40
"""Trained potentials share the first number of steps, but each gets at least the second."""


@dataclass(frozen=True)
class Wide:
    """The networks for fields with fine detail. All excitations share the one for the state."""

    tensor_layers: tuple[int, ...]
    state_layers: tuple[int, ...]
    waves: int
    """The number of random wave vectors, each of which gives two inputs."""
    wavenumber: float
    """The deviation of their components, times the longest side."""
    steps: int
    points: int
    """The interior points in a batch."""
    at_edges: bool
    """Whether they beat the small ones on jumps too."""


@dataclass(frozen=True)
class Sizes:
    """A method's defaults in one dimension."""

    tensor_layers: tuple[int, ...]
    state_layers: tuple[int, ...]
    shared_up_to: int
    """So many excitations share one state network; with more, each has its own."""
    points: int
    """The number of interior points for each group of excitations."""
    steps: int
    affordable_steps: int
    """The steps allowed to one group. Few groups make a step cheap, so slow seeds can catch up."""
    wide: Wide
    state_spread: float = 1.0
    """The standard deviation of the first layer's initial weights."""


@dataclass(frozen=True)
class Hyperparameters:
    tensor_layers: tuple[int, ...]
    state_layers: tuple[int, ...]
    group_size: int
    steps: int
    steps_with_edges: int
    points: dict[str, int]
    """The points drawn in a stage, for each kind of term."""
    weight_decay: float
    tolerance: float
    tensor_spread: float | None
    state_spread: float | None
    matched_start: bool
    """Whether the state starts in agreement with the tensor, and not at zero.

    Adam would otherwise drag the tensor after it, to where the projection passes no gradient.
    """
    waves: Array | None = None
    decays_with_misfit: bool = False
    """Whether a weight decay in proportion to the misfit is added."""


def choose_hyperparameters(
    prepared: "Prepared", options: NetworkOptions, sizes: Sizes
) -> Hyperparameters:
    data = prepared.data
    group_size = options.group_size or (
        data.excitations if data.excitations <= sizes.shared_up_to else 1
    )
    group_size = 1 if prepared.trains_potential else group_size
    groups = -(-data.excitations // group_size)
    most_effort = EXTRA_EFFORT[data.dim]
    effort = most_effort if data.excitations > MANY_EXCITATIONS else 1
    points = options.collocation or round(effort * sizes.points)
    affordable, adam = sizes.affordable_steps // groups, options.optimizer == "adam"
    most = (
        max(TRAINED_STEPS // groups, LEAST_TRAINED_STEPS) if prepared.trains_potential else np.inf
    )
    # A unit Gaussian prior on the weights, against the noise in one coefficient of the data.
    decay = prepared.mode_variance if options.weight_decay is None else options.weight_decay
    return Hyperparameters(
        tensor_layers=options.tensor_layers or sizes.tensor_layers,
        state_layers=options.state_layers or sizes.state_layers,
        group_size=group_size,
        steps=options.steps or int(min(max(round(effort * sizes.steps), affordable), most)),
        steps_with_edges=options.steps
        or int(min(max(round(most_effort * sizes.steps), affordable), most)),
        points={
            "interior": groups * points,
            "boundary": groups * points * (data.dim - 1) // 4,
            "readings": groups * points,
            "prior": points,
        },
        weight_decay=decay,
        tolerance=options.tolerance * prepared.conductivity**2,
        tensor_spread=None if adam else 1.0,
        state_spread=None if adam else sizes.state_spread,
        matched_start=adam,
        decays_with_misfit=options.weight_decay != 0,
    )


def wide_hyperparameters(
    prepared: "Prepared", options: NetworkOptions, wide: Wide, seed: int
) -> Hyperparameters:
    data, steps = prepared.data, options.wide_steps or wide.steps
    if prepared.trains_potential:
        raise InputError("networks=wide needs readings that are dense enough to smooth")
    waves = np.random.default_rng([seed, 2]).normal(0, wide.wavenumber, (wide.waves, data.dim))
    return Hyperparameters(
        tensor_layers=options.tensor_layers or wide.tensor_layers,
        state_layers=options.state_layers or wide.state_layers,
        group_size=data.excitations,
        steps=steps,
        steps_with_edges=steps,
        points={"interior": wide.points, "boundary": wide.points * (data.dim - 1) // 4},
        weight_decay=0.0,
        tolerance=0.0,
        tensor_spread=None,
        state_spread=None,
        matched_start=True,
        waves=waves / data.domain.sides.max(),
    )


def expected_seconds(options: NetworkOptions, sizes: Sizes, dim: int, channels: int) -> float:
    """At the paper's sample counts. ``channels``: the value and derivatives of the state."""
    tensor = options.tensor_layers or sizes.tensor_layers
    state = options.state_layers or sizes.state_layers
    if options.optimizer == "adam":
        return (
            options.epochs
            * ADAM_SECONDS_PER_UNIT
            * (dim - 1)
            * (sum(tensor) + channels * sum(state))
        )
    weights = sum(a * b for layers in (tensor, state) for a, b in pairwise([dim, *layers, dim]))
    residuals = dim * (dim + 1) * (options.collocation or sizes.points)
    order = min(weights, residuals)
    algebra = (JACOBIAN_FILL * residuals * weights * order + order**3 / 3) / FLOPS
    return (options.steps or sizes.steps) * (STEP_OVERHEAD_SECONDS[dim] + algebra)
