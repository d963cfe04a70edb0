"""The stages of a second-order optimiser: their points, their penalties and when they end.

Two penalties, weight decay and the edge prior, shrink with the misfit. They steer the start of
training and leave an exact fit alone. Misfits are in units in which the data are of order one.
The constants were set by trial on the paper's examples and the suite ``hard``.
"""

from dataclasses import dataclass, field

from ..hyperparameters import Hyperparameters

STAGE_STEPS = 10
"""Steps on one draw of points. More would overfit the draw; fewer would waste time on drawing."""
ROUGH_STEPS = 20
"""The first steps only find the outline of the fields, for which half the points are enough."""
STALLED = 0.97
"""Training ends once two stages leave the misfit above this share of its lowest earlier value."""
DECAY_PER_MISFIT = 1e-5
"""Weight decay for each unit of misfit. More gives smoother fields and a slower descent."""
MOST_DECAYED_MISFIT = 1e-3
"""A larger misfit adds no more decay, which would otherwise keep the networks from starting."""

STEPS_BEFORE_EDGES = 40
"""The edge prior resists a feature that is just emerging, so it waits for this many steps."""
JUMP_MISFIT = 2e-2
"""Features that leave a greater misfit overcome the edge prior, which may then start at once."""
EDGE_PARTICIPATION = 0.5
"""A tensor whose slopes occupy less than this share of the domain is taken to have edges."""
GENTLE_EDGE_SLOPE = 5
JUMP_EDGE_OFFSET = 6e-4
JUMP_EDGE_SLOPE = 0.3
MOST_EDGE_WEIGHT = 5e-3
"""The edge prior's weight is the least of two lines in the misfit and a cap; see `edge_weight`."""
LEAST_EDGE_WEIGHT = 1e-5
"""Below this weight the edge prior changes nothing, and its points are saved."""


@dataclass
class StagedTraining:
    chosen: Hyperparameters
    has_edges: bool = False
    misfits: list[float] = field(default_factory=list)
    """The misfit at the start of each stage since the loss last changed its form."""

    def begin_stage(self, step: int, misfit: float, participation_ratio: float) -> None:
        self.misfits.append(misfit)
        edges_may_start = step >= STEPS_BEFORE_EDGES or (step > 0 and misfit > JUMP_MISFIT)
        if edges_may_start and participation_ratio < EDGE_PARTICIPATION and not self.has_edges:
            self.has_edges = True
            self.misfits = [misfit]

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
        misfit = min(self.misfits[-1], MOST_DECAYED_MISFIT) * self.chosen.decays_with_misfit
        return self.chosen.weight_decay + DECAY_PER_MISFIT * misfit

    @property
    def edge_weight(self) -> float:
        """The weight rises steeply with the small misfit of gentle edges, and slowly with jumps."""
        misfit = self.misfits[-1]
        gentle = GENTLE_EDGE_SLOPE * misfit
        jumps = JUMP_EDGE_OFFSET + JUMP_EDGE_SLOPE * misfit
        weight = min(gentle, jumps, MOST_EDGE_WEIGHT)
        return weight if self.has_edges and weight > LEAST_EDGE_WEIGHT else 0.0

    def points(self, step: int) -> dict[str, int]:
        share = 0.5 if step < ROUGH_STEPS < self.steps else 1.0
        counts = {kind: round(share * points) for kind, points in self.chosen.points.items()}
        return self.with_prior(counts)

    def with_prior(self, counts: dict[str, int]) -> dict[str, int]:
        """The same numbers of points, but none for the edge prior while that is off."""
        return counts if self.edge_weight else counts | {"prior": 0}
