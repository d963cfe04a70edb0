"""The suite ``trust``: whether ``solve`` warns when it is wrong, and only then.

With a first case as its argument, it runs 60 others, and prints without publishing.
"""

import sys
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from typing import Any

from common import publish

FIRST = 1000
NOISE = 0.003
"""The checks were developed on the cases below 1000."""
COVERED = 0.8


@dataclass(frozen=True)
class Verdict:
    case: int
    description: str
    error: float
    coverage: float
    warnings: tuple[str, ...]
    seconds: float
    solver_seconds: float


def judged(case: int) -> Verdict:
    import numpy as np

    from anisobench.methods import solve
    from anisobench.methods.adjoint.method import Adjoint
    from anisobench.problems import get_problem
    from anisobench.problems.scoring import Scorer

    class Timed(Adjoint):
        seconds = 0.0

        def solve(self, data: Any, context: Any) -> Any:
            start = time.process_time()
            result = super().solve(data, context)
            self.seconds = self.seconds or time.process_time() - start
            return result

    problem = get_problem("trust", case=case)
    data = problem.sample(NOISE, 0)
    method = Timed()
    method.setup(data.task)
    start = time.process_time()
    solution = solve(data, method)
    took = time.process_time() - start
    scorer = Scorer.of(problem, coarse=True)
    scores = scorer.scores(
        solution.tensor(scorer.points), solution.std and solution.std(scorer.points)
    )
    found = scores["error_log"], scores.get("coverage", np.nan), solution.warnings
    return Verdict(case, problem.description, *found, took, method.seconds)


def shares(verdicts: list[Verdict]) -> list[list[str]]:
    sound = [v for v in verdicts if v.case % 2 == 0]
    slipped = [v for v in verdicts if v.case % 2]

    def row(
        text: str, among: list[Verdict], holds: Callable[[Verdict], Any], target: str
    ) -> list[str]:
        count = sum(bool(holds(v)) for v in among)
        return [text, f"{count} of {len(among)}", f"{count / len(among):.0%}", target]

    def is_silent(v: Verdict) -> bool:
        return not v.warnings and not v.coverage >= COVERED

    solver = sum(v.solver_seconds for v in verdicts)
    added = sum(v.seconds for v in verdicts) / solver - 1
    return [
        row("With a slip: wrong and unwarned", slipped, is_silent, "0"),
        row("Sound: wrong and unwarned", sound, is_silent, "0"),
        row("Sound but warned", sound, lambda v: v.warnings, "at most 10%"),
        row("Sound, and covered", sound, lambda v: v.coverage >= COVERED, "at least 90%"),
        ["Time of all checks, over the solver's", "", f"{added:.0%}", "at most 33%"],
    ]


if __name__ == "__main__":
    first = int(sys.argv[1]) if sys.argv[1:] else FIRST
    verdicts = []
    with ProcessPoolExecutor() as pool:
        for verdict in pool.map(judged, range(first, first + 60)):
            verdicts.append(verdict)
            print(verdict, flush=True)
    lines = [
        f"- Case {v.case}, {v.description}: {v.coverage:.0%} covered, "
        + (
            f'and warned that "{v.warnings[0].split(". ")[0].rstrip(".")}".'
            if v.warnings
            else "unwarned."
        )
        for v in verdicts
        if (v.warnings and v.case % 2 == 0) or not (v.warnings or v.coverage >= COVERED)
    ]
    text = (
        f"The cases {first} to {first + 59} of the problem `trust` are pumping tests with random "
        "outlines, fields, contrasts up to 1e4 and counts. Every second one has a planted slip: an "
        "offset, a sign, an axis, leakage, axisymmetry, or 3D taken as 2D. A result is covered if "
        f"its 95% intervals hold at least {COVERED:.0%} of the truth, and else wrong. The "
        "checks were developed on the cases 0 to 47. These cases count against a target:\n\n"
    )
    if first == FIRST:
        header = ["Measure", "Cases", "Share", "Target"]
        publish(
            "trust",
            "Does solve warn when it is wrong?",
            text + "\n".join(lines),
            header,
            shares(verdicts),
        )
    else:
        print(*lines, *shares(verdicts), sep="\n")
