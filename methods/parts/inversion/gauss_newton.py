"""Gauss-Newton steps on the misfit of the readings, with the noise and the prior learnt on the way.

The unknowns are the prior's coefficients ``z`` and some constants ``c``. The cost is

    sum_i precision_i (datum_i - predicted_i)^2  +  z' C^-1 z  +  |c|^2.

While the model is far from the data, its misfit counts as noise. That keeps the first steps short
and smooth, where the linearisation is poor. The loop is the same on a mesh and on a grid. What
differs is the `Laplace` approximation that solves for each step.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from itertools import count
from typing import Any

import numpy as np

from ....problems.tensors import Array
from .estimate import Estimate
from .noise import Noise, NoiseModel

LONGEST_STEP = 1.5
"""The most that a step may change a logarithm, on all but a hundredth of the body. Longer steps
save few, and leave the reach of the linearisation."""
HALVINGS = 6
"""A step is tried at so many lengths. Each costs a forward solve, and a shorter one gains
nothing."""
SMALL_DECREMENT = 0.1
"""A step that is shorter than this, in posterior variances, changes nothing that the data show."""
SMALL_MOVEMENT = 3e-3
"""Nor does one that changes the logarithm by less than this, however exact the data are."""
STALLED = 0.75
"""Short steps that shrink less than this only rock to and fro with the prior's weights."""
HELD_OUT_WEIGHT = 1e-10
"""A reading that is held out keeps its row, so that all arrays keep their shapes."""


@dataclass(frozen=True)
class Iterate:
    coefficients: Array
    constants: Array
    coordinates: Array
    """Those of the map, in the layout of the discretisation."""
    linearisation: Any
    noise: Noise
    """The estimate with which the next step starts."""

    @property
    def predicted(self) -> Array:
        return self.linearisation.value


@dataclass(frozen=True)
class Proposal:
    """The full step to the mean of the linearised posterior."""

    coefficients: Array
    constants: Array
    changes: Array
    """``(places, coordinates)``: those of the map's coordinates in the body."""
    expected: Array
    """The change in the data, were they linear."""
    posterior: Any
    """What else the approximation keeps of this step."""


@dataclass(frozen=True)
class Update:
    """What a Laplace approximation has learnt from a step."""

    iterate: Iterate
    """The accepted one, with its unknowns scaled to the adapted prior."""
    leverages: Array
    effective_dof: float
    """The number of directions that the data determine."""
    decrement: float
    """The squared length of the step, over the posterior variance."""
    movement: float
    """The root mean square change of the logarithm."""
    is_settled: bool = True
    """Whether the priors of the nuisance parameters have stopped changing."""


class Laplace(ABC):
    """A Gaussian approximation of the posterior about each iterate."""

    values: Array
    """The measured data."""
    noise_model: NoiseModel
    prior: Any
    rounding = 0.0
    """A cost may rise by this much through rounding errors alone."""
    crowding = 1.0
    """In the first step, so many data count as one against the misfit that they share. It halves
    with each step, so that a misfit which no step can remove does not damp them for good."""

    @abstractmethod
    def at(self, coefficients: Array, constants: Array, noise: Noise) -> Iterate:
        """Solve forward for these unknowns."""

    def prepared(self, now: Iterate, number: int) -> Iterate:
        """The iterate from which the step of this number starts."""
        return now

    def unresolved(self, now: Iterate) -> Array | float:
        """The variance that each datum gains from what the discretisation cannot hold."""
        return 0.0

    @abstractmethod
    def step(self, now: Iterate, noise: Noise) -> Proposal: ...

    @abstractmethod
    def moved(self, now: Iterate, proposal: Proposal, length: float) -> Iterate:
        """Solve forward after this share of the step."""

    @abstractmethod
    def penalty(self, at: Iterate) -> float:
        """The prior's part of the cost."""

    @abstractmethod
    def update(self, proposal: Proposal, accepted: Iterate, length: float, noise: Noise) -> Update:
        """Adapt the priors after a step."""

    @abstractmethod
    def estimate(self, state: "GaussNewtonState") -> Estimate:
        """The field with its posterior variance."""


@dataclass(frozen=True)
class GaussNewtonState:
    """The latest of the steps under one prior."""

    laplace: Laplace
    iterate: Iterate
    posterior: Any
    update: Update
    used: Noise
    """That under which the step was taken."""
    unresolved: Array | float
    cost: float
    annealed: bool
    """Whether misfit still counted as noise."""
    movements: tuple[float, ...]
    """That of each step so far."""

    @property
    def count(self) -> int:
        return len(self.movements)

    @property
    def residuals(self) -> Array:
        return self.laplace.values - self.iterate.predicted

    @property
    def converged(self) -> bool:
        movement = self.update.movement
        is_short = self.update.decrement < SMALL_DECREMENT or movement < SMALL_MOVEMENT
        earlier = self.movements[-3] if self.count > 2 else np.inf
        is_rocking = STALLED * earlier < movement < 3 * SMALL_MOVEMENT
        return (is_short or is_rocking) and self.update.is_settled and not self.annealed

    def estimate(self) -> Estimate:
        return self.laplace.estimate(self)


def gauss_newton(
    laplace: Laplace,
    now: Iterate,
    held_out: Array | None = None,
    movements: tuple[float, ...] = (),
) -> Iterator[GaussNewtonState]:
    """Steps without end. ``held_out``: flags for the data that they must not use.

    ``movements``: those of any steps that have led to ``now``.
    """
    counted = 1.0 if held_out is None else np.where(held_out, HELD_OUT_WEIGHT, 1.0)
    for number in count(len(movements) + 1):
        now = laplace.prepared(now, number)
        residuals = laplace.values - now.predicted
        known = Noise(now.noise.variances, counted * now.noise.weights)
        crowding = max(laplace.crowding * 0.5 ** (number - 1), 1.0)
        plain, annealed = annealed_noise(known, residuals, laplace.prior.annealing, crowding)
        unresolved = laplace.unresolved(now)
        noise = Noise(plain.variances + unresolved, plain.weights)

        proposal = laplace.step(now, noise)
        accepted, length, cost = _line_search(laplace, now, proposal, noise)
        update = laplace.update(proposal, accepted, length, noise)

        # The noise is learnt from what the linearised step leaves, so a poor start does no harm.
        left = (residuals - proposal.expected) * np.sqrt(plain.variances / noise.variances)
        now = replace(update.iterate, noise=_learnt_noise(laplace, left, update, plain, counted))
        movements = (*movements, update.movement)
        outcome = (noise, unresolved, cost, annealed, movements)
        yield GaussNewtonState(laplace, now, proposal.posterior, update, *outcome)


def until(
    states: Iterable[GaussNewtonState], is_done: Callable[[GaussNewtonState], bool]
) -> GaussNewtonState:
    """The first state that is done, or else the last."""
    last = None
    for last in states:
        if is_done(last):
            break
    assert last is not None
    return last


def annealed_noise(
    noise: Noise, residuals: Array, share: float, crowding: float = 1.0
) -> tuple[Noise, bool]:
    """The noise, raised if need be to ``share`` of the present misfit, and whether it was."""
    misfit = np.average(residuals.clip(-1e100, 1e100) ** 2 / noise.variances, weights=noise.weights)
    shared = max(misfit - 1, 0.0)  # unlike the noise, this part does not average out
    factor = max(share**2 * (misfit + (crowding - 1) * shared), 1.0)
    return Noise(factor * noise.variances, noise.weights), factor > 1


def _line_search(
    laplace: Laplace, now: Iterate, proposal: Proposal, noise: Noise
) -> tuple[Iterate, float, float]:
    """Halve the step until the cost falls. Returns the iterate, its share and its cost."""

    def cost(at: Iterate) -> float:
        return float(noise.precisions @ (laplace.values - at.predicted) ** 2) + laplace.penalty(at)

    start = cost(now)
    reach = float(np.quantile(np.abs(proposal.changes).max(axis=1), 0.99))
    length = min(1.0, LONGEST_STEP / max(reach, 1e-300))
    trial = laplace.moved(now, proposal, length)
    for _ in range(HALVINGS - 1):
        if cost(trial) <= start + laplace.rounding:
            break
        length /= 2
        trial = laplace.moved(now, proposal, length)
    return trial, length, cost(trial)


def _learnt_noise(
    laplace: Laplace, left: Array, update: Update, before: Noise, counted: Array | float
) -> Noise:
    """The variances and outlier weights, from the residuals that a linearised step has left."""
    noise_model = laplace.noise_model
    learnt = noise_model.fitted(left, update.leverages, before)
    variances = np.maximum(learnt.variances, (laplace.prior.least_noise * noise_model.spreads) ** 2)
    misfits = laplace.values - update.iterate.predicted
    counting = Noise(variances, counted * learnt.weights)
    following, _ = annealed_noise(counting, misfits, laplace.prior.annealing)
    weights = noise_model.weights(left, update.leverages, before, following.variances)
    return Noise(variances, weights)


def conjugate_gradients(
    times: Callable[[Array], Array],
    precondition: Callable[[Array], Array],
    load: Array,
    tolerance: float,
    steps: range,
) -> Array:
    """The flexible form, which bears inexact products. It takes a number of steps in ``steps``.

    It stops once a step adds little to the decrease of the quadratic model (Nash and Sofer).
    """
    solution = np.zeros_like(load)
    residual = load.copy()
    decrease = 0.0
    direction = precondition(residual)
    for step in range(1, steps.stop):
        image = times(direction)
        curvature = float(direction @ image)
        if not curvature > 0:
            break
        length = float(residual @ direction) / curvature
        solution += length * direction
        gain = length**2 * curvature
        decrease += gain
        if step == steps[-1] or (step in steps and step * gain < tolerance * decrease):
            break
        residual -= length * image
        ahead = precondition(residual)
        direction = ahead - float(ahead @ image) / curvature * direction
    return solution
