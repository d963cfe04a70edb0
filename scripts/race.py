"""``pinn-unaided`` against jinns: the CPU time that each takes to reach an error, over five seeds.

It needs jinns, which crashes Python 3.12.0 and 3.12.1, and an otherwise idle machine. Name another
problem to race on it, at 1% noise, in place of the second one.
"""

import os
import sys
import time
from contextlib import suppress
from importlib import import_module, metadata
from typing import Any

from common import ROOT, publish

# isort: split
import numpy as np

from anisobench.bench.execute.environment import ALLOCATOR
from anisobench.bench.execute.monitor import OutOfTime
from anisobench.methods import Context, Method, get_method
from anisobench.problems import Problem, get_problem
from anisobench.problems.scoring import Scorer

JINNS = f"{ROOT}/examples/jinns-plugin/anisobench_jinns.py:Jinns"
EXACT = {
    "potential_layers": (12, 12, 12),
    "tensor_layers": (10, 10),
    "spread": 1.0,
    "interior": 200,
    "boundary": 80,
}
"""The peer's settings for smooth and exact data. Its defaults are those for the random field."""
RAW = {"presmooth": False}
"""At the race's low noise, the peer reaches these errors sooner without presmoothing."""
RANDOM = sys.argv[1] if sys.argv[1:] else "random-2d:instance=1002,hole=0.6"
CASES = {"neumann-2d-partial": (0.0, [1e-3], EXACT | RAW), RANDOM: (0.01, [0.1, 0.06], RAW)}
"""The noise, the errors to reach, and the peer's options."""
SEEDS = 5
MOST_SECONDS = 45.0
SCORE_EVERY = 0.1
"""Seconds on the clock between two looks at the error."""


class Stopwatch(Context):
    """Notes the error against CPU time. Scoring and the peer's compilation are off the clock."""

    def __init__(self, seed: int, method: Method, scorer: Scorer, level: float) -> None:
        super().__init__(seed)
        self.history: list[tuple[float, float]] = [(0.0, np.inf)]
        self._method = method
        self._scorer = scorer
        self._level = level
        self._start = time.process_time()

    def report(self, iteration: int, loss: float, tensor: Any) -> None:
        now = time.process_time()
        seconds = now - self._start - getattr(self._method, "compile_seconds", 0.0)
        if seconds < self.history[-1][0] + SCORE_EVERY:
            return
        error = self._scorer.error(tensor(self._scorer.points))
        self.history.append((seconds, error))
        if error <= self._level or seconds > MOST_SECONDS:
            raise OutOfTime(tensor)
        self._start += time.process_time() - now


def seconds_to(
    levels: list[float], method: Method, problem: Problem, noise: float, seed: int
) -> list[float]:
    """Infinite for a level that is not reached."""
    data = problem.sample(noise, seed, method.needs(problem.task))
    for module in method.preload:
        import_module(module)
    method.setup(problem.task)
    watch = Stopwatch(seed, method, Scorer.of(problem, coarse=True), min(levels))
    with suppress(OutOfTime):
        method.solve(data, watch)
    print(method.name, seed, watch.history[-1], file=sys.stderr)
    return [next((s for s, error in watch.history if error <= own), np.inf) for own in levels]


def summary(seconds: np.ndarray) -> str:
    def shown(value: float) -> str:
        return f"{value:.1f}" if np.isfinite(value) else f"over {MOST_SECONDS:.0f}"

    return f"{shown(np.median(seconds))} ({shown(seconds.min())} to {shown(seconds.max())})"


def rows(name: str, noise: float, levels: list[float], options: dict) -> list[tuple[str, ...]]:
    problem = get_problem(name)
    methods = [get_method("pinn-unaided"), get_method(JINNS, **options)]
    times = [[seconds_to(levels, m, problem, noise, s) for m in methods] for s in range(SEEDS)]
    found = []
    for level, (ours, theirs) in zip(levels, np.transpose(times)):
        ratio = min(np.median(theirs), MOST_SECONDS) / np.median(ours)
        bound = "over " * bool(np.median(theirs) > MOST_SECONDS)
        case = (f"`{name}`", f"{noise:.0%}", f"{level:g}")
        found.append((*case, summary(ours), summary(theirs), f"{bound}{ratio:.1f}"))
    return found


if __name__ == "__main__":
    if not ALLOCATOR.keys() <= os.environ.keys():  # as in a worker of the benchmark
        os.execve(sys.executable, [sys.executable, *sys.argv], ALLOCATOR | os.environ)
    os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})  # JAX has no other limit on threads
    import_module("pytorch_optimizer")
    text = (
        f"Both ran in turns on one core, with the seeds 0 to {SEEDS - 1}. The cells give the "
        "median and the range of CPU seconds. They include our preparation of the data. They leave "
        f"out imports and the compilation of jinns {metadata.version('jinns')} by JAX "
        f"{metadata.version('jax')}. `pinn-unaided` has its defaults. The "
        "peer has its own settings for each problem, which are the best of a few trials. Both "
        "were tuned on the first problem, and on other instances of the second."
    )
    header = ("Problem", "Noise", "Error to reach", "`pinn-unaided`", "jinns", "jinns over ours")
    found = [row for name, case in CASES.items() for row in rows(name, *case)]
    publish("race", "The PINN against jinns", text, header, found)
