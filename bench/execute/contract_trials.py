"""``anisobench check``: trials of a method's contract, in a process of their own."""

import json
import os
import subprocess
import sys
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, cast, get_args

import numpy as np

from ...methods.interface import Context, Method, Reconstruction
from ...methods.pipeline.checks.result import InvalidResult, checked, require_reconstruction
from ...methods.registry import get_method
from ...problems.geometry.box import Box
from ...problems.registry import get_problem
from ...problems.simulation.problem import Problem
from ...problems.support.errors import InputError
from ...problems.support.plugins import split_file_reference
from ...problems.survey.observations import Observations, Privilege
from ...problems.tensors import Array, TensorField
from ..plan.job import method_code
from .debugging import plugin_lines
from .environment import worker_environment
from .ground_truth import bounded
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
"""Their tensors have a size near one."""
GAUSSIAN_TRIAL = "random-{dim}d:interior=600,boundary=200"
"""For a method that needs the prior of the field, which the other trials lack."""
ROUNDING = 1e-9
LATER_TRIALS_REPORTS = 3
"""The first trial runs to its end; the others are cut short."""


@dataclass(frozen=True)
class TrialResult:
    trial: str
    status: str
    """``ok``, ``skipped`` or ``failed``. ``started`` tells the case of a process that then dies."""
    explanation: str
    traceback: str = ""
    """The lines in the plugin's own files that led to an exception."""
    case: str = ""
    """A sentence on the problem of a trial that failed."""


class _CutShort(Context):
    def __init__(self, reports: float) -> None:
        super().__init__(seed=1)
        self._left = reports

    def report(self, iteration: int, loss: float, tensor: TensorField) -> None:
        self._left -= 1
        if self._left <= 0:
            raise OutOfTime(tensor)


def _attempt(method: Method, data: Observations, reports: float) -> Array:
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
    points = data.domain.grid(7)
    values = bounded(result.tensor, points, "tensor", size=1)
    for some in (points[:1], points[5:10]):
        part = checked(result.tensor, some)
    if not np.allclose(part, values[5:10], rtol=1e-4, atol=1e-6):
        raise InvalidResult(
            "shape: the tensor at a point depends on which other points are asked for"
        )
    if (
        result.std is not None
        and bounded(result.std, points, "standard deviation", size=1).min() < 0
    ):
        raise InvalidResult("finite values: a standard deviation is negative")
    return values


def _is_same(one: Array, other: Array) -> bool:
    return np.abs(one - other).max() <= ROUNDING * np.abs(one).max()


def _with_other_sources(data: Observations) -> Observations:
    """The bump changes a source that is zero too, and is of the size that the readings suggest."""
    slopes = np.nanmax(np.abs(data.gradient)) / data.domain.sides.max()
    bump = np.cos(np.pi * (data.points - data.domain.lower) / data.domain.sides).prod(axis=1)
    return replace(data, source=1.5 * data.source + slopes * bump[:, None])


def _trial(reference: str, options: dict[str, Any], problem: Problem, reports: float) -> str:
    """Returns what was found to hold."""

    def solved(data: Observations, reports: float) -> Array:
        return _attempt(get_method(reference, **options), data, reports)

    def attempt(needs: Any) -> Array:
        return solved(problem.sample(0.01, 1, needs), reports)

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
    if not _is_same(first, second := attempt(needs)):
        raise InvalidResult(
            f"repeatability: two runs differ by {np.abs(second - first).max():.2g}; draw all "
            "randomness from context.seed"
        )
    data = problem.sample(0.01, 1, cast(set[Privilege], needs))
    other = _with_other_sources(data)
    is_blind = _is_same(first, solved(other, reports))
    if is_blind and reports < np.inf:  # its first steps may not use them yet
        first = solved(data, np.inf)
        is_blind = _is_same(first, solved(other, np.inf))
    if not is_blind:
        return ", ".join([*CHECKS, "sources"])
    if _is_same(first, first[:1]):
        return f"{', '.join(CHECKS)}. It ignores the sources, as only a uniform result may"
    raise InvalidResult(
        "sources: the result stays the same when data.source changes, but the equation is "
        "-div(A grad u) = source, and most problems have one"
    )


def _case(problem: Problem) -> str:
    """In words that let the user run it."""
    hole = problem.hole
    if not isinstance(hole, Box):
        return f"The case is {problem.name}, which has no hole."
    lower, upper = (", ".join(f"{x:g}" for x in corner) for corner in (hole.lower, hole.upper))
    return (
        f"The case is {problem.name}, whose readings are NaN in the hole from ({lower}) to "
        f"({upper})."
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
            yield TrialResult(name, "started", "", case=_case(problem))
            passed = _trial(reference, options, problem, reports)
        except InvalidResult as error:
            yield TrialResult(
                name, "failed", str(error), _traceback(error, reference), _case(problem)
            )
        except Exception as error:
            explanation = f"runs: {type(error).__name__}: {error}"
            yield TrialResult(
                name, "failed", explanation, _traceback(error, reference), _case(problem)
            )
        else:
            yield TrialResult(name, "ok", passed)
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
    told = [TrialResult(**json.loads(line)) for line in output.splitlines()]
    outcomes = [outcome for outcome in told if outcome.status != "started"]
    if trouble or len(outcomes) < len(TRIALS):
        is_within = told and told[-1].status == "started"
        last = told[-1] if is_within else TrialResult("next trial", "started", "")
        cause = f"runs: {trouble or death_cause(0)}"
        outcomes.append(replace(last, status="failed", explanation=cause))
    return outcomes


if __name__ == "__main__":
    channel = os.fdopen(os.dup(1), "w", encoding="utf-8")
    os.dup2(2, 1)  # the method may print
    for outcome in _trial_results(sys.argv[1], json.loads(sys.argv[2])):
        print(json.dumps(vars(outcome)), file=channel, flush=True)
