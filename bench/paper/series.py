"""One column of ``results.csv`` by method and along one axis. Tables and figures both show it."""

from collections import defaultdict
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from numbers import Real
from statistics import fmean, stdev
from typing import Any

from ...methods.pipeline.checks.findings import listed
from ...problems.registry import join_parameters, split_parameters
from ...problems.support.errors import InputError, unknown_name
from ..reporting.cases import CONSTANTS, FAILURE_RULE, Case, counted, is_error, percent
from ..store.record import Record
from ..store.rows import natural, row
from ..store.selection import split_label

SCALED_NOTE = "The seconds of others' records are scaled to this machine."
TITLES = {
    "error": "Relative L2 error",
    "error_log": "Log error",
    "error_observed": "Error where observed",
    "error_unobserved": "Error where unobserved",
    "error_angle": "Angle error (degrees)",
    "cpu_seconds": "CPU seconds",
}


@dataclass(frozen=True)
class Position:
    """The curve and the point on it to which a run belongs."""

    method: str
    x: Any
    """Its value on the axis, or None if the axis does not apply to it."""
    problem: Hashable
    """Its problem and noise level, without the part that is on the axis. Means are over these."""


Axis = Callable[[Record], Position | None]


def by_noise(record: Record) -> Position:
    run = record.identity
    return Position(run.method, run.noise, run.problem)


def by_method(record: Record) -> Position:
    """One point for each method, with no axis."""
    run = record.identity
    return Position(run.method, None, (run.problem, run.noise))


def by_parameter(name: str, records: Sequence[Record]) -> Axis:
    """The axis of a problem's parameter, or of an option over which a grid was run."""
    problems = {key for r in records for key in split_parameters(r.identity.problem)[1]}
    options = {key for r in records for key in split_label(_label(r))[1]}
    if name not in problems | options:
        raise unknown_name("parameter of these runs", name, sorted(problems | options))

    def of_problem(record: Record) -> Position | None:
        run = record.identity
        family, values = split_parameters(run.problem)
        x = values.pop(name, None)
        rest = (join_parameters(family, values), run.noise)
        return None if x is None else Position(run.method, _number(x), rest)

    def of_method(record: Record) -> Position:
        label, values = split_label(_label(record))
        x = values.pop(name, None)
        is_default = x is None and label in swept
        shown, shown_values = split_label(record.identity.method)
        # A name for one point of a grid must not take that point off its curve.
        label = shown if shown_values or x is None else label
        rest = ",".join(f"{key}={value}" for key, value in values.items())
        method = f"{label}[{rest}]" if rest else label
        method += " (default)" if is_default else ""
        return replace(by_method(record), method=method, x=None if x is None else _number(x))

    labels = [split_label(_label(record)) for record in records]
    swept = {label for label, values in labels if name in values}
    return of_method if name in options else of_problem


def _label(record: Record) -> str:
    """The method's label before any display name replaced it."""
    return record.renamed_from or record.identity.method


def _number(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text


@dataclass(frozen=True)
class Sample:
    """One run, with its value in the column."""

    case: Case
    record: Record
    value: float | None


@dataclass(frozen=True)
class Point:
    """The runs of one method at one place on the axis."""

    samples: list[Sample]

    @property
    def values(self) -> list[float]:
        return [sample.value for sample in self.samples if sample.value is not None]

    @property
    def mean(self) -> float:
        return fmean(self.values)

    @property
    def deviation(self) -> float | None:
        """The sample standard deviation over the runs, if there are several."""
        return stdev(self.values) if len(self.values) > 1 else None

    @property
    def band(self) -> tuple[float, float]:
        """The least and the greatest of the seeds' means over the problems."""
        by_seed: dict[int, list[float]] = defaultdict(list)
        for sample in self.samples:
            if sample.value is not None:
                by_seed[sample.record.identity.seed].append(sample.value)
        means = [fmean(values) for values in by_seed.values()]
        return min(means), max(means)

    @property
    def is_whole(self) -> bool:
        """Whether every run finished, and has a value."""
        return all(s.record.status == "ok" and s.value is not None for s in self.samples)


@dataclass(frozen=True)
class Series:
    column: str
    points: dict[str, dict[Any, Point]]
    """By method, and by the place on the axis."""
    notes: list[str]
    """Sentences for a caption, on what is averaged and what is left out."""

    @property
    def title(self) -> str:
        return TITLES.get(self.column, self.column)

    @property
    def axis(self) -> list[Any]:
        places = {x for points in self.points.values() for x in points} - {None}
        is_numeric = all(isinstance(x, float) for x in places)
        return sorted(places, key=None if is_numeric else lambda x: natural(str(x)))

    def records(self, method: str) -> list[Record]:
        return [s.record for point in self.points[method].values() for s in point.samples]

    @property
    def all_records(self) -> list[Record]:
        return [record for method in self.points for record in self.records(method)]

    @property
    def given(self) -> dict[str, set[str]]:
        """Each method's privileged inputs."""
        return {m: {name for r in self.records(m) for name in r.given} for m in self.points}


def _value(case: Case, record: Record, column: str) -> float | None:
    """In the errors, a failure counts as it does in a ranking."""
    has_error = is_error(column) and any(column in r.scores for r in case.tally.finished)
    if column in CONSTANTS or (has_error and record.status != "ok"):
        return case.tally.value(record, column)
    value = record.processor_seconds if column == "cpu_seconds" else row(record).get(column)
    return float(value) if isinstance(value, Real) else None


def _require_numeric(column: str, records: Sequence[Record]) -> None:
    names = {key for r in records for key, value in row(r).items() if isinstance(value, Real)}
    names |= {"cpu_seconds"} if "solve_seconds" in names else set()
    if column not in names:
        raise unknown_name("numeric column of these runs", column, sorted(names))


def series(cases: Sequence[Case], column: str, axis: Axis) -> Series:
    """A problem counts only if every method ran it at each of its values on the axis."""
    runs = [(case, record) for case in cases for entry in case.entries for record in entry.records]
    _require_numeric(column, [record for _, record in runs])
    found: dict[tuple[str, Any], dict[Hashable, list[Sample]]] = {}
    for case, record in sorted(runs, key=lambda run: run[1].display_order):
        at = axis(record)
        if at is not None and record.status != "skipped":
            samples = found.setdefault((at.method, at.x), {}).setdefault(at.problem, [])
            samples.append(Sample(case, record, _value(case, record, column)))
    problems = [set(by_problem) for by_problem in found.values()]
    common = set.intersection(*problems) if problems else set()
    if not common:
        raise InputError(
            "no problem was run by all of these methods at every value on the axis, so their "
            "means cannot be compared. Choose fewer with --problem, --noise or --method"
            + _shared_case(cases)
        )
    points: dict[str, dict[Any, Point]] = {}
    for (method, x), by_problem in found.items():
        point = Point([s for key, samples in by_problem.items() if key in common for s in samples])
        if point.values:
            points.setdefault(method, {})[x] = point
    if not points:
        raise InputError(f"the runs that these methods have in common have no {column}")
    return Series(column, points, _notes(cases, points, column))


def _shared_case(cases: Sequence[Case]) -> str:
    """An example of a case that most of the methods ran, as the end of a message."""
    fullest = max(cases, key=lambda case: sum(entry.has_run for entry in case.entries))
    return f", as in --problem {fullest.problem} --noise {fullest.noise:g}"


def _notes(cases: Sequence[Case], points: dict[str, dict[Any, Point]], column: str) -> list[str]:
    samples = [s for by_x in points.values() for point in by_x.values() for s in point.samples]
    problems = list(dict.fromkeys(sample.case.problem for sample in samples))
    levels = listed([*map(percent, sorted({sample.case.noise for sample in samples}))])
    seeds = len({sample.record.identity.seed for sample in samples})
    where = problems[0] if len(problems) == 1 else f"{len(problems)} problems"
    repeats = f"up to {seeds} seeds" if seeds > 1 else "one seed"
    notes = [f"The runs are on {where}, at {levels} noise, with {repeats}."]
    if left := len({case.problem for case in cases}) - len(problems):
        notes.append(f"Only problems with all of these runs count, which leaves out {left}.")
    labels = dict.fromkeys(entry.method for case in cases for entry in case.entries)
    used = {sample.record.identity.method for sample in samples}
    if absent := [label for label in labels if label not in used]:
        notes.append(f"There is no value of {column} for {', '.join(absent)}.")
    if failed := sum(sample.record.status != "ok" for sample in samples):
        fate = FAILURE_RULE if is_error(column) else "Failed runs are left out."
        notes.append(f"That includes {counted(failed, 'failed run')}. {fate}")
    if "seconds" in column and any(sample.record.source for sample in samples):
        notes.append(SCALED_NOTE)
    return notes
