"""The stages of Levenberg-Marquardt: their points, their penalties and when they end.

Both penalties follow the misfit down, so they steer the start but spare an exact fit.
"""

from dataclasses import dataclass, field

from ..hyperparameters import Hyperparameters

STAGE_STEPS = 10
ROUGH_STEPS = 20
"""These only find the outline, for which half the points are enough."""
STALLED = 0.97
DECAY_PER_MISFIT = 1e-5

STEPS_BEFORE_EDGES = 40
"""The edge prior resists a feature that is just emerging, so all must have had time to."""
JUMP_MISFIT = 2e-2
"""Features that leave a greater misfit overcome the prior, which may then start at once."""
EDGE_PARTICIPATION = 0.5
"""A tensor whose slopes are spread less evenly than this is taken to have edges."""
LEAST_EDGE_WEIGHT = 1e-5


@dataclass
class Schedule:
    chosen: Hyperparameters
    has_edges: bool = False
    misfits: list[float] = field(default_factory=list)
    """At the start of each stage since the loss last changed its form."""

    def begin_stage(self, step: int, misfit: float, participation_ratio: float) -> None:
        self.misfits.append(misfit)
        edges_may_start = step >= STEPS_BEFORE_EDGES or (step > 0 and misfit > JUMP_MISFIT)
        if edges_may_start and participation_ratio < EDGE_PARTICIPATION and not self.has_edges:
            self.has_edges, self.misfits = True, [misfit]

    @property
    def steps(self) -> int:
        return self.chosen.steps_with_edges if self.has_edges else self.chosen.steps

    @property
    def stop_reason(self) -> str | None:
        if self.misfits[-1] < self.chosen.tolerance:
            return "converged: the misfit is below the tolerance"
        earlier = self.misfits[: -3 if self.has_edges else -2]
        if earlier and self.misfits[-1] > STALLED * min(earlier):
            return "converged: the misfit has stopped falling"
        return None

    @property
    def weight_decay(self) -> float:
        return self.chosen.weight_decay + DECAY_PER_MISFIT * min(self.misfits[-1], 1e-3)

    @property
    def edge_weight(self) -> float:
        """Strong against the small misfit of gentle edges, gentler against that of true jumps."""
        misfit = self.misfits[-1]
        return min(5 * misfit, 6e-4 + 0.3 * misfit, 5e-3) if self.has_edges else 0.0

    def points(self, step: int) -> dict[str, int]:
        share = 0.5 if step < ROUGH_STEPS < self.steps else 1.0
        counts = {kind: round(share * points) for kind, points in self.chosen.points.items()}
        return counts if self.edge_weight > LEAST_EDGE_WEIGHT else counts | {"prior": 0}
