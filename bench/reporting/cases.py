"""Runs gathered over their seeds, and who wins where."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from math import log, sqrt
from statistics import fmean, linear_regression, median, stdev

from ...methods.registry import built_in_names
from ...problems.registry import split_parameters
from ..plan.suite import built_in_variants
from ..store.record import Record
from ..store.rows import in_order

LEAST_PAIRS = 3
NOISE_EFFECT = 1.5
"""Noise has an effect if it multiplies the lowest error by this at least."""
LEAST_ERROR_PER_NOISE = 1e-4
"""No averaging of readings gets below this share of the noise; only exact inputs do."""
# Student's t at one-sided 5%, for 2, 3, ... degrees of freedom; beyond them the last is kept.
_CRITICAL = (2.920, 2.353, 2.132, 2.015, 1.943, 1.895, 1.860, 1.833, 1.812)


def _median(values: Sequence[float | None]) -> float | None:
    present = [value for value in values if value is not None]
    return median(present) if present else None


def error_after(record: Record, cpu_seconds: float) -> float | None:
    """That of the run's latest iterate by then, if it has one."""
    spent = record.processor_seconds
    if spent is None or record.status != "ok":
        return None
    if spent <= cpu_seconds:
        return record.scores["error"]
    reached = [row[3] for row in record.processor_history if row[1] <= cpu_seconds]
    return reached[-1] if reached else None


@dataclass(frozen=True)
class MethodRuns:
    """One method in one `Case`."""

    method: str
    records: list[Record]

    @cached_property
    def finished(self) -> list[Record]:
        return [record for record in self.records if record.status == "ok"]

    @cached_property
    def errors(self) -> dict[int, float]:
        """By seed."""
        return {record.identity.seed: record.scores["error"] for record in self.finished}

    @property
    def error(self) -> float:
        return median(self.errors.values())

    @property
    def typical(self) -> Record:
        """The run with the median error; of two, the worse."""
        return sorted(self.finished, key=lambda r: r.scores["error"])[len(self.finished) // 2]

    @property
    def is_borrowed(self) -> bool:
        """Whether these are someone else's records."""
        return any(record.source for record in self.records)

    @property
    def is_yours(self) -> bool:
        """Whether it is a plugin, or a variant that no built-in suite has, and was run here."""
        run = self.records[0].identity
        label = self.records[0].renamed_from or run.method
        return not self.is_borrowed and label not in built_in_names() | built_in_variants()

    @property
    def is_oracle(self) -> bool:
        """Whether it was told the law of the truth, which makes it a yardstick and no entrant."""
        run = self.records[0].identity
        return run.base_method == "oracle" and any("prior" in r.given for r in self.records)

    @property
    def has_run(self) -> bool:
        return self.count("skipped") < len(self.records)

    @property
    def given(self) -> set[str]:
        return {name for record in self.records for name in record.given}

    def count(self, *statuses: str) -> int:
        return sum(record.status in statuses for record in self.records)

    def score(self, name: str) -> float | None:
        return _median([record.scores.get(name) for record in self.finished])

    def cost(self, name: str) -> float | None:
        return _median([getattr(record, name) for record in self.finished])

    def seconds_to(self, target: float) -> float | None:
        """The median CPU time from which the error stays below ``target``."""

        def reached(record: Record) -> float:
            since = record.processor_seconds
            if record.scores["error"] > target or since is None:
                return float("inf")
            for _, seconds, _, error in reversed(record.processor_history):
                if error is None or error > target:
                    break
                since = seconds
            return since

        seconds = _median([reached(record) for record in self.finished])
        return None if seconds == float("inf") else seconds

    def error_after(self, cpu_seconds: float, fallback: float) -> float:
        """The median error of the latest iterate by then, with ``fallback`` where there is none."""
        errors = [error_after(r, cpu_seconds) for r in self.records if r.status != "skipped"]
        return median(fallback if error is None else error for error in errors)

    def beats(self, other: "MethodRuns") -> bool:
        """By a paired t-test on the logarithms of the errors, one-sided at 5%."""
        seeds = self.errors.keys() & other.errors.keys()
        gains = [log((other.errors[s] + 1e-300) / (self.errors[s] + 1e-300)) for s in seeds]
        if len(gains) < LEAST_PAIRS:
            return False
        critical = _CRITICAL[min(len(gains) - LEAST_PAIRS, len(_CRITICAL) - 1)]
        return fmean(gains) > critical * stdev(gains) / sqrt(len(gains))


@dataclass(frozen=True)
class Case:
    """All methods on one problem at one noise level."""

    problem: str
    noise: float
    entries: list[MethodRuns]
    exact_errors: Mapping[str, float] = field(default_factory=dict)
    """Each method's error on the same problem without noise, where that was run."""

    @property
    def title(self) -> str:
        return f"{self.problem}, {percent(self.noise)} noise"

    @cached_property
    def family(self) -> str:
        return split_parameters(self.problem)[0]

    @cached_property
    def ranking(self) -> list[MethodRuns]:
        """The methods that finished, the best first. An oracle is among them only if alone."""
        finished = [entry for entry in self.entries if entry.finished]
        entrants = [entry for entry in finished if not entry.is_oracle]
        return sorted(entrants or finished, key=lambda entry: entry.error)

    @cached_property
    def oracle(self) -> MethodRuns | None:
        """The best of the oracles that converged, and that their mesh did not limit."""
        sound = [
            entry
            for entry in self.entries
            if entry.is_oracle
            and entry.finished
            and all(r.converged and "warning" not in r.details for r in entry.finished)
        ]
        return min(sound, key=lambda entry: entry.error, default=None)

    def extra_inputs(self, runs: MethodRuns) -> set[str]:
        """Its inputs from the truth, less those that the case offers or that all methods got."""
        usual = {name for record in runs.records for name in record.usual_inputs}
        others = [entry.given for entry in self.entries if entry.has_run and entry is not runs]
        common = set.intersection(*others) if others else set()
        return runs.given - usual - common

    @cached_property
    def ignores_noise(self) -> bool:
        """Whether there is noise, and the lowest error does not show it."""
        if not self.noise or not self.ranking:
            return False
        best = self.ranking[0]
        best_exact = self.exact_errors.get(best.method, 0.0)
        # The best method's bias can hide the noise that took the lead from another.
        exact = min(self.exact_errors.get(entry.method, best_exact) for entry in self.ranking)
        # No computation from readings gives exactly zero, so that tells nothing of the noise.
        return 0 < best.error < max(NOISE_EFFECT * exact, LEAST_ERROR_PER_NOISE * self.noise)

    @property
    def is_contest(self) -> bool:
        """A case in which the noise has no effect would only repeat the one without noise."""
        return len(self.ranking) > 1 and not self.ignores_noise

    @cached_property
    def winner(self) -> MethodRuns | None:
        """The best method, if it never failed here and the seeds set it apart from every other."""
        if not self.is_contest:
            return None
        best, *others = self.ranking
        return (
            best if not best.count("failed", "timeout") and all(map(best.beats, others)) else None
        )

    @property
    def constant_error(self) -> float | None:
        return self.ranking[0].score("error_constant") if self.ranking else None


def extra_inputs_of(method: str, cases: Sequence[Case]) -> set[str]:
    """The extra inputs that a method was given in any of these cases."""
    entries = [(case, runs) for case in cases for runs in case.entries if runs.method == method]
    return {name for case, runs in entries for name in case.extra_inputs(runs)}


def counted(count: int, noun: str) -> str:
    return f"{count} {noun}" if count == 1 else f"{count} {noun}s"


def percent(fraction: float) -> str:
    return f"{100 * fraction:g}%"


def cases(records: Sequence[Record]) -> list[Case]:
    grouped: dict[tuple[str, float], dict[str, list[Record]]] = defaultdict(
        lambda: defaultdict(list)
    )
    for record in in_order(records):
        run = record.identity
        grouped[run.problem, run.noise][run.method].append(record)
    entries = {key: [MethodRuns(*pair) for pair in runs.items()] for key, runs in grouped.items()}
    return [
        Case(
            problem,
            noise,
            method_runs,
            {e.method: e.error for e in entries.get((problem, 0.0), []) if e.finished},
        )
        for (problem, noise), method_runs in entries.items()
    ]


def noise_curves(all_cases: Sequence[Case]) -> dict[str, dict[str, dict[float, float]]]:
    """By problem and method, the error at each positive noise level, where there are several."""
    curves: dict[str, dict[str, dict[float, float]]] = defaultdict(lambda: defaultdict(dict))
    for case in all_cases:
        for entry in case.entries:
            if case.noise > 0 and entry.finished and entry.error > 0:
                curves[case.problem][entry.method][case.noise] = entry.error
    kept = {p: {m: c for m, c in methods.items() if len(c) > 1} for p, methods in curves.items()}
    return {problem: methods for problem, methods in kept.items() if methods}


def rate(curve: dict[float, float]) -> float:
    """The slope of log error against log noise."""
    return linear_regression([*map(log, curve)], [*map(log, curve.values())]).slope
