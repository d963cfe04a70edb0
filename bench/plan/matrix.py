"""From matrices to jobs. Every name and option is checked here, before any work starts."""

import json
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from itertools import product
from math import isfinite, prod
from pathlib import Path
from typing import Any, get_args

from ...methods.interface import Method, skip_reason, undeclared
from ...methods.registry import find_method, method_names
from ...problems.registry import Found, find_problem, join_parameters, split_parameters
from ...problems.simulation.problem import Problem
from ...problems.support.errors import InputError, unknown_name
from ...problems.support.plugins import split_file_reference
from ...problems.survey.observations import Privilege
from .job import (
    Identity,
    Job,
    method_code,
    method_fingerprint,
    problem_code,
    problem_fingerprint,
    simulated_mark,
)
from .option_files import files_fingerprint, named_paths
from .suite import Matrix, Variant

MOST_RUNS = 1_000_000


@dataclass(frozen=True)
class Limits:
    budget: float | None = None
    memory_mb: float | None = None
    threads: int = 1

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if value is not None and not (isfinite(value) and value > 0):
                raise InputError(f"{name} must be a positive number, not {value}")


@dataclass(frozen=True)
class _NamedMethod:
    """A method as a matrix names it."""

    label: str
    name: str
    reference: str
    kind: type[Method]
    options: Mapping[str, Any]
    fingerprint: str
    files: tuple[Path, ...]
    folder: Path
    """That of its source."""


def _named_method(label: str, variants: Mapping[str, Variant]) -> _NamedMethod:
    variant = variants.get(label, Variant(method=label))
    name = reference = variant.method
    in_file = split_file_reference(reference)
    if not in_file and reference not in method_names():
        raise unknown_name("method", reference, [*method_names(), *variants])
    kind, file = find_method(reference)
    code = method_code(reference)
    if in_file:
        name = vars(kind).get("name") or in_file[1]
        reference = f"{file}:{in_file[1]}"
    files = code.user_files if in_file else ()
    label = label if label in variants else name
    return _NamedMethod(
        label, name, reference, kind, variant.options, method_fingerprint(code), files, file.parent
    )


def _combinations(grid: Mapping[str, Any]) -> list[dict[str, Any]]:
    for key, values in grid.items():
        if not isinstance(values, list | tuple) or not values:
            raise InputError(f"the grid over {key} needs a list of values")
    if prod(map(len, grid.values())) > MOST_RUNS:
        raise InputError(f"the grid has more than {MOST_RUNS:,} points")
    keys = sorted(grid)
    return [dict(zip(keys, values)) for values in product(*(grid[key] for key in keys))]


def _addressed(settings: Mapping[str, Any], *owners: str) -> dict[str, Any]:
    """The settings ``owner.name``, later owners winning. The owner "" is every problem."""
    split = [(*key.rpartition(".")[::2], value) for key, value in settings.items()]
    return {name: value for owner in owners for target, name, value in split if target == owner}


def _configured(named: _NamedMethod, matrix: Matrix) -> Iterator[tuple[str, Method]]:
    owners = (named.name, named.label)
    fixed = {**named.options, **_addressed(matrix.set, *owners)}
    for point in _combinations(_addressed(matrix.grid, *owners)):
        try:
            method = named.kind(**fixed | point)
        except InputError:
            raise
        except Exception as error:
            raise InputError(f"the method '{named.label}' cannot be built: {error!r}") from error
        resolved = method.options.model_dump(mode="json")
        shown = ",".join(f"{key}={_short(resolved[key])}" for key in point)
        yield f"{named.label}[{shown}]" if point else named.label, method


def _short(value: Any) -> str:
    if isinstance(value, list):
        repeats = len(value) > 1 and all(item == value[0] for item in value)
        return f"{len(value)}x{_short(value[0])}" if repeats else "-".join(map(_short, value))
    return value if isinstance(value, str) else json.dumps(value)


def _version(stated: object) -> int:
    """Older plugins may use this name for a text, such as "1.0". They count as the first."""
    return stated if isinstance(stated, int) and stated >= 1 else 1


def _declared(label: str, method: Method, problem: Problem) -> dict[str, Any]:
    task = problem.task
    try:
        reason = problem.unavailable or skip_reason(method, task)
        reason = reason or problem.cannot_give(method.needs(task))
        needs = [] if reason else sorted(method.needs(task))
        seconds = 0.0 if reason else method.expected_seconds(task)
        training = method.training_seconds and float(method.training_seconds)
        learned = {"trained_on": str(method.trained_on or ""), "training_seconds": training}
    except Exception as error:
        raise InputError(f"the method '{label}' fails to describe itself: {error!r}") from error
    tried = method.settings_tried
    if tried is not None and not (isinstance(tried, int) and tried >= 1):
        raise InputError(f"{label}.settings_tried must be a whole number from 1 up, not {tried!r}")
    for need in set(needs) - set(get_args(Privilege)):
        raise unknown_name(f"need of {label}", str(need), get_args(Privilege))
    is_plugin = not type(method).__module__.startswith("anisobench.")
    return learned | {
        "skip_reason": reason or None,
        "settings_tried": tried,
        "given": needs,
        "expected_seconds": seconds,
        "usual_inputs": sorted(task.usual_inputs),
        "version": _version(method.version),
        "problem_version": _version(problem.version),
        "track": problem.track,
        "undeclared": undeclared(method, task) if is_plugin else (),
    }


def plan(
    matrices: Sequence[Matrix],
    variants: Mapping[str, Variant],
    settings: Mapping[str, Any],
    grid: Mapping[str, Any],
    limits: Limits,
) -> list[Job]:
    """``settings`` and ``grid`` are the caller's, and go over those of each matrix."""
    method_for = cache(lambda label: _named_method(label, variants))
    fingerprint_of = cache(files_fingerprint)

    @cache
    def problem_for(reference: str) -> tuple[Found, str, tuple[Path, ...]]:
        found = find_problem(reference)
        return found, problem_fingerprint(found), (*found.files, *problem_code(found).user_files)

    named_methods = [method_for(label) for matrix in matrices for label in matrix.methods]
    owners = dict.fromkeys(name for named in named_methods for name in (named.label, named.name))
    owners |= {split_parameters(name)[0]: None for m in matrices for name in m.problems}
    in_suite = [key for matrix in matrices for key in (*matrix.set, *matrix.grid)]
    for keys, valid in (
        ([*settings, *grid], [*owners]),
        (in_suite, [*owners, *variants, *method_names()]),
    ):
        for owner in {key.rpartition(".")[0] for key in keys} - {"", *valid}:
            raise unknown_name("method or problem of this run", owner, valid)

    jobs: dict[str, Job] = {}
    for block in matrices:
        swept = {key: values for key, values in block.grid.items() if key not in settings}
        matrix = block.model_copy(
            update={"set": {**block.set, **settings}, "grid": {**swept, **grid}}
        )
        seeds = range(matrix.seeds) if isinstance(matrix.seeds, int) else matrix.seeds
        methods = [
            (named, label, method, named_paths(method, [Path.cwd(), named.folder]))
            for named in map(method_for, matrix.methods)
            for label, method in _configured(named, matrix)
        ]
        points = _combinations(_addressed(matrix.grid, ""))
        if prod(map(len, (matrix.problems, points, methods, matrix.noise, seeds))) > MOST_RUNS:
            raise InputError(f"the matrix has more than {MOST_RUNS:,} runs")
        for (base, stated_parameters), point in product(
            map(split_parameters, matrix.problems), points
        ):
            reference = join_parameters(
                base, stated_parameters | _addressed(matrix.set, "", base) | point
            )
            found, fingerprint, files = problem_for(reference)
            is_cached = simulated_mark(found.problem.name, fingerprint).exists()
            for named, label, method, paths in methods:
                declared = _declared(label, method, found.problem)
                for noise, seed in product(matrix.noise, seeds):
                    identity = Identity(
                        problem=found.problem.name,
                        method=label,
                        noise=noise + 0.0,
                        seed=seed,
                        base_method=named.name,
                        options=method.options.model_dump(mode="json"),
                        budget=limits.budget,
                        threads=limits.threads,
                        problem_fingerprint=fingerprint,
                        method_fingerprint=named.fingerprint,
                        files_fingerprint=fingerprint_of(paths),
                    )
                    job = Job(
                        identity=identity,
                        problem_reference=found.reference,
                        method_reference=named.reference,
                        files=tuple(map(str, (*files, *named.files))),
                        named_paths=paths,
                        memory_mb=limits.memory_mb,
                        simulation_seconds=0 if is_cached else found.problem.simulation_seconds,
                        **declared,
                    )
                    if jobs.setdefault(identity.cell, job).identity.key != identity.key:
                        raise InputError(
                            f"two different runs are called '{label}' on '{identity.problem}': "
                            "rename one, or give it a label as a variant in a suite"
                        )
    if not jobs:
        raise InputError("nothing to run: a matrix needs at least one problem and one method")
    return list(jobs.values())
