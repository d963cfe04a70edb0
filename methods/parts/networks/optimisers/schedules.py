"""The schedules of training: the points on which each step is taken, and when the steps end."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from itertools import cycle, islice

import numpy as np

from ..hyperparameters import Hyperparameters
from ..losses.objective import Objective
from ..losses.prior import PriorTerm
from .adaptation import Adaptation
from .collocation import Pool, PoolLoss
from .stages import STAGE_STEPS, StagedTraining

SETTLED = 0.75
"""The loss has settled if the second half of the steps leaves more than this share of it."""
TRAINED = 0.1
"""But the first half must have left less than this share, or the training has not yet begun."""
REDRAW_STEPS = 250
DRAWN_BATCHES = 25
"""After the first number of steps, the second number of mini-batches is drawn, and used in turn."""


class Schedule(ABC):
    weight_decay = 0.0
    edge_weight = 0.0
    prior: PriorTerm | None = None
    """Those of the present step."""
    has_edges = False
    """Whether the edge prior has been switched on."""

    @abstractmethod
    def batches(self, first_step: int) -> Iterator[Objective]:
        """The loss of each step. Training ends when they do."""

    @abstractmethod
    def outcome(self, losses: Sequence[float]) -> tuple[str, bool]:
        """Why training ended, and whether it converged, from the loss in each step."""


def has_settled(losses: Sequence[float]) -> bool:
    """Whether the second half of the steps gained little. Means smooth out the batches' scatter."""
    half = len(losses) // 2
    window = len(losses) // 20 + 1
    halfway = np.mean(losses[half : half + window])
    last = np.mean(losses[-window:])
    return bool(SETTLED * halfway < last < halfway < TRAINED * losses[0])


class FullBatch(Schedule):
    """Every step is taken on all points, as in the paper."""

    def __init__(self, objective: Objective, epochs: int) -> None:
        self._objective = objective
        self._epochs = epochs

    def batches(self, first_step: int) -> Iterator[Objective]:
        return (self._objective for _ in range(first_step, self._epochs))

    def outcome(self, losses: Sequence[float]) -> tuple[str, bool]:
        return f"ran its {self._epochs} epochs", has_settled(losses)


class Staged(Schedule):
    """Each stage measures the whole loss, adapts the priors to it, and draws its own points."""

    def __init__(self, pool: Pool, chosen: Hyperparameters, adaptation: Adaptation | None) -> None:
        self._pool = pool
        self._chosen = chosen
        self._adaptation = adaptation
        self._stages = StagedTraining(chosen, has_edges=chosen.is_sharp)

    def _begin_stage(self, step: int) -> PoolLoss:
        pool_loss = self._pool.pool_loss()
        self._stages.begin_stage(step, pool_loss.misfit, self._pool.participation_ratio())
        return pool_loss

    def _adapt(self, misfit: float, progress: float) -> None:
        self.has_edges = self._stages.has_edges
        self.edge_weight = self._stages.edge_weight
        if self._adaptation is not None:
            weights = self._pool.networks.weights
            self.prior = self._adaptation.term(weights, misfit, progress, self.has_edges)


class MiniBatches(Staged):
    """Each step is taken on other points than the one before, for a first-order optimiser."""

    def batches(self, first_step: int) -> Iterator[Objective]:
        stages = self._stages
        steps = self._chosen.batch_steps
        for first in range(first_step, steps, REDRAW_STEPS):
            pool_loss = self._begin_stage(first)
            self._adapt(pool_loss.misfit, first / steps)
            points = stages.with_prior(self._chosen.batch_points)
            drawn = self._pool.batches(pool_loss, points, self.edge_weight, joins_blocks=True)
            count = min(REDRAW_STEPS, steps - first)
            yield from islice(cycle(list(islice(drawn, min(DRAWN_BATCHES, count)))), count)

    def outcome(self, losses: Sequence[float]) -> tuple[str, bool]:
        is_within_noise = self._pool.pool_loss().misfit <= self._chosen.noise_floor
        return f"took its {len(losses)} steps", is_within_noise or has_settled(losses)


class StagedBatches(Staged):
    """The points stay the same for some steps, as an optimiser that learns the curvature needs."""

    def __init__(
        self,
        pool: Pool,
        chosen: Hyperparameters,
        adaptation: Adaptation | None,
        needs_jacobian: bool,
        stops_early: bool,
    ) -> None:
        super().__init__(pool, chosen, adaptation)
        self._needs_jacobian = needs_jacobian
        self._stops_early = stops_early

    def batches(self, first_step: int) -> Iterator[Objective]:
        stages = self._stages
        first = first_step
        while first < stages.steps:
            pool_loss = self._begin_stage(first)
            if stages.stop_reason and self._stops_early:
                return
            self._adapt(pool_loss.misfit, first / stages.steps)
            self.weight_decay = stages.weight_decay
            points = stages.points(first)
            joins = not self._needs_jacobian
            batch = next(self._pool.batches(pool_loss, points, self.edge_weight, joins))
            yield from [batch] * min(STAGE_STEPS, stages.steps - first)
            first += STAGE_STEPS

    def outcome(self, losses: Sequence[float]) -> tuple[str, bool]:
        reason = self._stages.stop_reason
        return reason or f"took its {self._stages.steps} steps", reason is not None
