"""``anisobench check``: trials of a method's contract, in a process of their own."""

import json
import os
import subprocess
import sys
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, get_args

import numpy as np

from ...methods.interface import Context, Method, Reconstruction
from ...methods.pipeline.checks.result import InvalidResult, checked, require_reconstruction
from ...methods.registry import get_method
from ...problems.registry import get_problem
from ...problems.simulation.problem import Problem
from ...problems.support.errors import InputError
from ...problems.support.plugins import split_file_reference
from ...problems.survey.observations import Privilege
from ...problems.tensors import Array, TensorField
from ..plan.job import method_code
from .debugging import plugin_lines
from .environment import worker_environment
from .monitor import OutOfTime
from .supervisor import death_cause

CHECKS = (
    "declared needs",
    "runs",
    "type",
    "shape",
    "finite values",
    "symmetry",
    "inputs left unchanged",
    "repeatability",
)
TRIALS = (
    "neumann-2d-poly:interior=600,boundary=200",
    "dirichlet-2d-partial:interior=600,boundary=200",
    "neumann-3d-partial:interior=1000,boundary=400",
)
GAUSSIAN_TRIAL = "random-{dim}d:interior=600,boundary=200"
"""For a method that needs the prior of the field, which the other trials lack."""
LATER_TRIALS_REPORTS = 3
"""The first trial runs to its end; the others are cut short."""


@dataclass(frozen=True)
class TrialResult:
    trial: str
    status: str
    """``ok``, ``skipped`` or ``failed``."""
    explanation: str
    traceback: str = ""
    """The lines in the plugin's own files that led to an exception."""


class _CutShort(Context):
    def __init__(self, reports: float) -> None:
        super().__init__(seed=1)
        self._left = reports

    def report(self, iteration: int, loss: float, tensor: TensorField) -> None:
        self._left -= 1
        if self._left <= 0:
            raise OutOfTime(tensor)


def _attempt(method: Method, problem: Problem, needs: Any, reports: float) -> Array:
    data = problem.sample(0.01, 1, needs)
    before = data.fingerprint()
    changed = InvalidResult(
        "inputs left unchanged: solve wrote to its observations; copy them first"
    )
    try:
        method.setup(data.task)
        result = require_reconstruction(method.solve(data, _CutShort(reports)))
    except OutOfTime as stop:
        result = Reconstruction(stop.tensor)
    except ValueError as error:
        if "read-only" in str(error):
            raise changed from error
        raise
    if data.fingerprint() != before:
        raise changed
    points = problem.domain.grid(7)
    values = checked(result.tensor, points)
    for some in (points[:1], points[5:10]):
        part = checked(result.tensor, some)
    if not np.allclose(part, values[5:10], rtol=1e-4, atol=1e-6):
        raise InvalidResult(
            "shape: the tensor at a point depends on which other points are asked for"
        )
    if result.std is not None and checked(result.std, points, "standard deviation").min() < 0:
        raise InvalidResult("finite values: a standard deviation is negative")
    return values


def _trial(reference: str, options: dict[str, Any], problem: Problem, reports: float) -> None:
    def attempt(needs: Any) -> Array:
        return _attempt(get_method(reference, **options), problem, needs, reports)

    needs = set(get_method(reference, **options).needs(problem.task))
    privileges = get_args(Privilege)
    for need in needs - set(privileges):
        raise InvalidResult(f"declared needs: '{need}' is none of {', '.join(privileges)}")
    try:
        first = attempt(needs)
    except Exception:
        for extra in sorted(set(privileges) - needs):
            try:
                attempt(needs | {extra})
            except Exception:
                continue
            raise InvalidResult(
                f"declared needs: it works only with '{extra}', which needs() must return"
            ) from None
        raise
    gap = np.abs(attempt(needs) - first).max()
    if gap > 1e-9 * np.abs(first).max():
        raise InvalidResult(
            f"repeatability: two runs differ by {gap:.2g}; draw all randomness from context.seed"
        )


def _traceback(error: Exception, reference: str) -> str:
    return plugin_lines(error, [file.resolve() for file in method_code(reference).user_files])


def _trial_results(reference: str, options: dict[str, Any]) -> Iterator[TrialResult]:
    reports = np.inf
    for problem in map(get_problem, TRIALS):
        name = f"{problem.task.boundary} {problem.task.dim}D"
        try:
            method = get_method(reference, **options)
            if "prior" in method.needs(problem.task):
                problem = get_problem(GAUSSIAN_TRIAL.format(dim=problem.task.dim)).draft()
                name = f"Gaussian {problem.task.dim}D"
            if reason := method.unsupported(problem.task):
                yield TrialResult(name, "skipped", reason)
                continue
            _trial(reference, options, problem, reports)
        except InvalidResult as error:
            yield TrialResult(name, "failed", str(error), _traceback(error, reference))
        except Exception as error:
            explanation = f"runs: {type(error).__name__}: {error}"
            yield TrialResult(name, "failed", explanation, _traceback(error, reference))
        else:
            yield TrialResult(name, "ok", ", ".join(CHECKS))
        reports = LATER_TRIALS_REPORTS
    if reports == np.inf:
        yield TrialResult("all", "failed", "runs: it supports none of the trials")


def check(reference: str, options: dict[str, Any], seconds: float) -> list[TrialResult]:
    try:
        get_method(reference, **options)  # bad names and options are the caller's fault
    except InputError as error:
        in_file = split_file_reference(reference)
        lines = (
            plugin_lines(error, list(in_file[0].resolve().parent.glob("*.py"))) if in_file else ""
        )
        raise InputError(f"{error}\n{lines}".strip()) from None
    module = f"{__package__}.contract_trials"
    command = [sys.executable, "-P", "-m", module, reference, json.dumps(options)]
    environment = worker_environment(threads=1)
    try:
        done = subprocess.run(command, stdout=subprocess.PIPE, env=environment, timeout=seconds)
        output = done.stdout
        trouble = death_cause(done.returncode) if done.returncode else None
    except subprocess.TimeoutExpired as error:
        output = error.stdout or b""
        trouble = f"not done after {seconds:g} s; raise --budget"
    outcomes = [TrialResult(**json.loads(line)) for line in output.splitlines()]
    if trouble or len(outcomes) < len(TRIALS):
        outcomes.append(TrialResult("next trial", "failed", f"runs: {trouble or death_cause(0)}"))
    return outcomes


if __name__ == "__main__":
    channel = os.fdopen(os.dup(1), "w", encoding="utf-8")
    os.dup2(2, 1)  # the method may print
    for outcome in _trial_results(sys.argv[1], json.loads(sys.argv[2])):
        print(json.dumps(vars(outcome)), file=channel, flush=True)
