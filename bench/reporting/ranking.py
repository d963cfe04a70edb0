"""The methods over many problems: each one's error over the best on the same case."""

from collections.abc import Sequence
from dataclasses import dataclass
from statistics import geometric_mean

from ...problems.registry import split_parameters
from .cases import Case

LEAST_PROBLEMS = 3
"""Fewer different problems are read more easily from the table of errors."""
LEAST_ERROR = 1e-4
"""Errors below this count as equal. Otherwise one exact case would decide the whole ranking."""


@dataclass(frozen=True)
class Standing:
    method: str
    ratios: list[float]
    """For each case in which it and another method have a result."""
    seconds: list[float | None]
    """For the same cases."""
    ran: int
    failed: int

    @property
    def mean_ratio(self) -> float | None:
        return geometric_mean(self.ratios) if self.ratios else None


def standings(cases: Sequence[Case]) -> list[Standing]:
    """The best first. Empty if the problems are few, or nothing can be compared."""
    compared = [case for case in cases if case.is_contest]
    if len({split_parameters(case.problem)[0] for case in compared}) < LEAST_PROBLEMS:
        return []
    found = []
    for method in dict.fromkeys(runs.method for case in cases for runs in case.entries):
        own = [runs for case in cases for runs in case.entries if runs.method == method]
        pairs = [
            (runs, case.ranking[0])
            for case in compared
            for runs in case.ranking
            if runs.method == method
        ]
        found.append(
            Standing(
                method,
                [
                    max(runs.error, LEAST_ERROR) / max(best.error, LEAST_ERROR)
                    for runs, best in pairs
                ],
                [runs.cost("solve_seconds") for runs, _ in pairs],
                sum(bool(runs.finished) for runs in own),
                sum(bool(runs.count("failed", "timeout")) for runs in own),
            )
        )
    return sorted(found, key=lambda standing: standing.mean_ratio or float("inf"))
