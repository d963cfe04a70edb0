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
CONSTANTS = {"error": "error_constant", "error_log": "error_log_constant"}
"""The scores by which methods are ranked, and those of the best constant tensor in them."""
CONSTANT_TRUTH = 1e-4
"""A truth that the best constant misses by less than this is itself constant."""
FAILURE_MARGIN = 1.1
"""A failure is so many times worse than the worst finished run, so that the two never tie."""
FAILURE_RULE = (
    f"A failed run counts as {FAILURE_MARGIN:g} times the worst error of a finished run of its "
    "case, or as the best constant tensor if that is worse."
)
FAIR_COVERAGE = 0.8
"""Error bars fail if their 95% intervals hold less of the truth than this."""
# Student's t at one-sided 5%, for 2, 3, ... degrees of freedom; beyond them the last is kept.
_CRITICAL = (2.920, 2.353, 2.132, 2.015, 1.943, 1.895, 1.860, 1.833, 1.812)


def _median(values: Sequence[float | None]) -> float | None:
    present = [value for value in values if value is not None]
    return median(present) if present else None


def is_error(score: str) -> bool:
    """Whether it is one of the errors of a result, in which a failure counts."""
    return score.startswith("error") and score not in CONSTANTS.values()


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
class Tally:
    """What each run of one case counts as. Every comparison takes its errors from here."""

    finished: list[Record]
    """Those of all methods and seeds."""

    def _values(self, score: str) -> list[float]:
        return [record.scores[score] for record in self.finished if score in record.scores]

    def constant(self, score: str = "error") -> float:
        """That of the best constant tensor, or of the zero tensor where the truth is constant."""
        error = max(self._values(CONSTANTS[score]), default=0.0)
        return error if error > CONSTANT_TRUTH else 1.0

    def failure(self, score: str = "error") -> float:
        """See `FAILURE_RULE`."""
        least = self.constant(score) if score in CONSTANTS else 0.0
        return max(least, FAILURE_MARGIN * max(self._values(score), default=0.0))

    def value(self, record: Record, score: str = "error") -> float:
        """A tensor with no logarithm counts as a failure in that score."""
        has_score = record.status == "ok" and score in record.scores
        return record.scores[score] if has_score else self.failure(score)

    def error_after(self, record: Record, cpu_seconds: float) -> float:
        """Until its first iterate, a run counts as the best constant."""
        if record.status != "ok":
            worst = max((self.error_after(r, cpu_seconds) for r in self.finished), default=0.0)
            return max(self.failure(), worst)
        error = error_after(record, cpu_seconds)
        return self.constant() if error is None else error


@dataclass(frozen=True)
class MethodRuns:
    """One method in one `Case`."""

    method: str
    records: list[Record]
    tally: Tally

    @cached_property
    def tried(self) -> list[Record]:
        return [record for record in self.records if record.status != "skipped"]

    @cached_property
    def finished(self) -> list[Record]:
        return [record for record in self.records if record.status == "ok"]

    @cached_property
    def errors(self) -> dict[int, float]:
        """By seed, with the failures."""
        return self.counted("error")

    def counted(self, score: str) -> dict[int, float]:
        return {record.identity.seed: self.tally.value(record, score) for record in self.tried}

    @property
    def error(self) -> float:
        return median(self.errors.values())

    @property
    def typical(self) -> Record:
        """The run with the median error; of two, the worse. For a failure, the worst finished."""
        place = min(len(self.tried) // 2, len(self.finished) - 1)
        return sorted(self.finished, key=lambda r: r.scores["error"])[place]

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
        """The median over the seeds, if a finished run has this score. Failures count in errors."""
        values = [record.scores[name] for record in self.finished if name in record.scores]
        if values and is_error(name):
            values += [self.tally.failure(name)] * self.count("failed", "timeout")
        return _median(values)

    def cost(self, name: str) -> float | None:
        return _median([getattr(record, name) for record in self.finished])

    def seconds_to(self, target: float) -> float | None:
        """The median CPU time from which the error stays below ``target``."""

        def reached(record: Record) -> float:
            since = record.processor_seconds
            if record.status != "ok" or record.scores["error"] > target or since is None:
                return float("inf")
            for _, seconds, _, error in reversed(record.processor_history):
                if error is None or error > target:
                    break
                since = seconds
            return since

        seconds = _median([reached(record) for record in self.tried])
        return None if seconds == float("inf") else seconds

    def error_after(self, cpu_seconds: float) -> float:
        """The median error of the latest iterate by then."""
        return median(self.tally.error_after(record, cpu_seconds) for record in self.tried)

    @property
    def misses_truth(self) -> bool:
        """Whether the error bars of one of its runs fail."""
        return any(record.scores.get("coverage", 1) < FAIR_COVERAGE for record in self.finished)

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

    @property
    def tally(self) -> Tally:
        return self.entries[0].tally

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
        """The best of the oracles that converged, and that their mesh did not limit.

        One whose error bars fail was told a law that the field does not follow, and is no bound.
        """
        sound = [
            entry
            for entry in self.entries
            if entry.is_oracle
            and entry.finished
            and all(r.converged and "warning" not in r.details for r in entry.tried)
            and not entry.misses_truth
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
    entries = {}
    for key, by_method in grouped.items():
        tally = Tally([r for runs in by_method.values() for r in runs if r.status == "ok"])
        entries[key] = [MethodRuns(method, runs, tally) for method, runs in by_method.items()]
    return [
        Case(
            problem,
            noise,
            method_runs,
            {
                runs.method: median(record.scores["error"] for record in runs.finished)
                for runs in entries.get((problem, 0.0), [])
                if runs.finished
            },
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
