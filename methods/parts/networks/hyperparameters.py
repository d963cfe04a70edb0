"""Sizes and weights that the options leave open, chosen from what the data show."""

from dataclasses import dataclass
from itertools import pairwise
from typing import TYPE_CHECKING, Literal

import numpy as np

from ....problems.support.errors import InputError
from .options import Activation, Initialization, NetworkOptions, OptimizerName

if TYPE_CHECKING:
    from ..smoothing.preparation import Prepared

FLOPS = 2.5e10
"""The speed of one core in dense algebra. It and the next four serve the expected time alone."""
ADAM_SECONDS_PER_UNIT = 1.1e-4
"""One epoch of Adam in 2D takes this long for each hidden unit and channel."""
STEP_OVERHEAD_SECONDS = {2: 0.2, 3: 0.5}
"""A Levenberg-Marquardt step takes this long besides its dense algebra."""
BATCH_OVERHEAD_SECONDS = 0.005
"""And so long does a step of SOAP."""
JACOBIAN_FILL = 0.6
"""The share of the Jacobian's entries that are not zero."""
MANY_EXCITATIONS = 4
"""More independent excitations than this can show fine detail, which takes longer to fit."""
EXTRA_EFFORT = {2: 4 / 3, 3: 1}
"""Fine detail and edges get this factor on points and steps. In 3D it would cost too much."""
TRAINED_STEPS = 560
LEAST_TRAINED_STEPS = 40
"""Trained potentials share the first number of steps, but each gets at least the second."""
Rates = tuple[tuple[float, float], ...]
"""SOAP's learning rate at some shares of its steps. It is linear between them."""
FALLING_RATES = ((0.0, 4e-4), (0.03, 2e-2), (1.0, 0.0))
PAPER_EPOCHS = 80_000
"""As the paper states it."""
NOISE_MARGIN = 1.6
SMALL_MISFIT = 5e-5
"""Noise explains a misfit below this times its variance, or below this, for each excitation."""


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
    """The interior points in a mini-batch."""
    least_terms: int
    """They beat the small networks where a potential has more Chebyshev terms than this."""
    at_jumps: bool
    """Whether they do so on a field with jumps too."""
    rates: Rates = FALLING_RATES
    beyond_readings: bool = False
    """Whether they do so where the readings leave out a whole side of the body too."""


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
class Architecture:
    """That of a built-in network."""

    layers: tuple[int, ...]
    activation: Activation = "tanh"
    fourier_features: int = 0
    wavenumbers: tuple[float, ...] = (1.0,)
    """The deviation of the features' wave vectors along each input."""
    initialization: Initialization = "near-constant"
    spread: float | None = None
    """The deviation of the first layer's initial weights. None gives Glorot's, and zero biases."""


@dataclass(frozen=True)
class Hyperparameters:
    networks: Literal["small", "wide"]
    optimizer: OptimizerName
    tensor: Architecture
    state: Architecture
    group_size: int
    steps: int
    """Those in stages, of a second-order optimiser."""
    steps_with_edges: int
    points: dict[str, int]
    """The points drawn in a stage, for each kind of term."""
    batch_steps: int
    """Those on mini-batches, of a first-order optimiser."""
    batch_points: dict[str, int]
    batch_rates: Rates
    weight_decay: float
    decays_with_misfit: bool
    """Whether a weight decay in proportion to the misfit is added."""
    is_sharp: bool
    """Whether edges are assumed from the start."""
    tolerance: float
    noise_floor: float
    """The misfit that the error in the data explains."""

    @property
    def is_first_order(self) -> bool:
        return self.optimizer in ("adam", "soap")


def _optimizer(options: NetworkOptions, is_wide: bool) -> OptimizerName:
    if options.optimizer not in ("auto", "lm"):
        return options.optimizer
    return "soap" if is_wide else "lm"


def _points(interior: int, groups: int, dim: int) -> dict[str, int]:
    return {
        "interior": groups * interior,
        "boundary": groups * interior * (dim - 1) // 4,
        "readings": groups * interior,
        "prior": interior,
    }


def _batch_steps(options: NetworkOptions, sizes: Sizes) -> int:
    return options.wide_steps or options.steps or options.epochs or sizes.wide.steps


def _group_size(prepared: "Prepared", options: NetworkOptions, sizes: Sizes, is_wide: bool) -> int:
    if prepared.trains_potential:
        return 1
    excitations = prepared.data.excitations
    is_shared = is_wide or excitations <= sizes.shared_up_to
    return options.group_size or (excitations if is_shared else 1)


def choose_hyperparameters(
    prepared: "Prepared", options: NetworkOptions, sizes: Sizes, is_wide: bool
) -> Hyperparameters:
    if prepared.trains_potential and options.networks == "wide":
        raise InputError("networks=wide needs readings that are dense enough to smooth")
    data = prepared.data
    optimizer = _optimizer(options, is_wide)
    group_size = _group_size(prepared, options, sizes, is_wide)
    groups = -(-data.excitations // group_size)
    most_effort = EXTRA_EFFORT[data.dim]
    effort = most_effort if data.excitations > MANY_EXCITATIONS else 1

    def steps(effort: float) -> int:
        count = max(round(effort * sizes.steps), sizes.affordable_steps // groups)
        if prepared.trains_potential:
            count = min(count, max(TRAINED_STEPS // groups, LEAST_TRAINED_STEPS))
        return options.steps or count

    def architecture(layers: tuple[int, ...], spread: float) -> Architecture:
        waves = options.fourier_features
        waves = sizes.wide.waves * is_wide if waves is None else waves
        sides = data.domain.sides
        input_lengths = sides / 2 if options.scale_inputs else np.ones(data.dim)
        wavenumbers = (options.fourier_scale or sizes.wide.wavenumber) * input_lengths / sides.max()
        return Architecture(
            layers,
            options.activation,
            waves,
            tuple(wavenumbers.tolist()),
            options.initialization,
            spread=None if waves or is_wide or optimizer == "adam" else spread,
        )

    default = sizes.wide if is_wide else sizes
    # A unit Gaussian prior on the weights, against the noise in one coefficient of the data.
    decay = options.weight_decay
    has_own_rules = options.prior != "none" and not options.has_shared_prior
    if decay is None:
        decay = prepared.mode_variance if has_own_rules else 0.0
    explained = max(NOISE_MARGIN * prepared.gradient_variance, SMALL_MISFIT)
    return Hyperparameters(
        networks="wide" if is_wide else "small",
        optimizer=optimizer,
        tensor=architecture(options.tensor_layers or default.tensor_layers, 1.0),
        state=architecture(options.state_layers or default.state_layers, sizes.state_spread),
        group_size=group_size,
        steps=steps(effort),
        steps_with_edges=steps(most_effort),
        points=_points(options.collocation or round(effort * sizes.points), groups, data.dim),
        batch_steps=_batch_steps(options, sizes),
        batch_points=_points(options.collocation or sizes.wide.points, groups, data.dim),
        batch_rates=sizes.wide.rates,
        weight_decay=decay,
        decays_with_misfit=options.weight_decay != 0 and has_own_rules,
        is_sharp=options.prior == "sharp",
        tolerance=options.tolerance * prepared.conductivity**2,
        noise_floor=explained * data.excitations * prepared.conductivity**2,
    )


def epochs_of(options: NetworkOptions) -> int:
    return options.epochs or options.steps or PAPER_EPOCHS


def expected_seconds(options: NetworkOptions, sizes: Sizes, dim: int, channels: int) -> float:
    """At the paper's sample counts. ``channels``: the value and derivatives of the state."""
    is_wide = options.networks == "wide"
    default = sizes.wide if is_wide else sizes
    tensor = options.tensor_layers or default.tensor_layers
    state = options.state_layers or default.state_layers
    optimizer = _optimizer(options, is_wide)
    if optimizer == "adam":
        return (
            epochs_of(options)
            * ADAM_SECONDS_PER_UNIT
            * (dim - 1)
            * (sum(tensor) + channels * sum(state))
        )
    weights = sum(a * b for layers in (tensor, state) for a, b in pairwise([dim, *layers, dim]))
    if optimizer == "soap":
        passes = 6 * channels * weights * (options.collocation or sizes.wide.points) / FLOPS
        return _batch_steps(options, sizes) * (BATCH_OVERHEAD_SECONDS + passes)
    residuals = dim * (dim + 1) * (options.collocation or sizes.points)
    order = min(weights, residuals)
    algebra = (JACOBIAN_FILL * residuals * weights * order + order**3 / 3) / FLOPS
    return (options.steps or sizes.steps) * (STEP_OVERHEAD_SECONDS[dim] + algebra)
