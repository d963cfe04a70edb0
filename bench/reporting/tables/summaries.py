"""The tables of a report."""

import json
from collections import Counter
from collections.abc import Sequence
from math import nan
from statistics import fmean, median

from ....problems.registry import join_parameters, split_parameters
from ...execute.progress import describe
from ...store.record import Record
from ..cases import FAILURE_RULE, Case, MethodRuns, noise_curves, percent, rate
from ..published import published_error, quoted_benchmarks
from .formats import Cell, Row, Table, inputs_text, number, seconds_cell
from .oracle import over_oracle

TARGETS = (1e-1, 1e-2, 1e-3, 1e-4)
_PLACE = ("Problem", "Noise", "Method")


def _row(case: Case, method: str, *cells: Cell, strong: bool = False, filtered: bool = True) -> Row:
    noise = percent(case.noise)
    return Row(
        [case.problem, noise, method, *cells],
        case.problem,
        method if filtered else "",
        noise,
        strong,
    )


def _given(entry: MethodRuns) -> str:
    return inputs_text(entry.given)


def _seconds(entry: MethodRuns, name: str = "processor_seconds") -> Cell:
    return seconds_cell(entry.cost(name), entry.is_borrowed)


def _count(count: int) -> Cell:
    return number(count or None, "d")


def _spread(values: Sequence[float | None], form: str) -> list[Cell]:
    present = [value for value in values if value is not None]
    return (
        [number(min(present), form), number(max(present), form)] if len(present) > 1 else ["", ""]
    )


def own_scores(cases: Sequence[Case]) -> Table:
    """Those that a published benchmark defines, as means over its instances and seeds."""
    found: dict[tuple[str, str, str, str], list[Record]] = {}
    for case in cases:
        name, parameters = split_parameters(case.problem)
        kept = {
            k: v
            for k, v in parameters.items()
            if k not in ("instance", "file", "folder", "target", "level")
        }
        family = join_parameters(name, kept)
        entrants = [runs for runs in case.entries if runs.has_run and not runs.is_oracle]
        for runs in entrants if name in quoted_benchmarks() else ():
            found.setdefault((name, family, percent(case.noise), runs.method), []).extend(
                runs.tried
            )
    rows = []
    for (name, family, noise, method), records in found.items():
        quoted = quoted_benchmarks()[name]
        mean = fmean(record.scores.get(quoted["score"], nan) for record in records)
        seconds = median(record.processor_seconds or 0.0 for record in records)
        cells = [
            quoted["meaning"],
            "failed" if any(r.status != "ok" for r in records) else number(mean, quoted["form"]),
            number(len(records), "d"),
            seconds_cell(seconds, bool(records[0].source)),
        ]
        is_theirs = family in (name, quoted.get("also"))
        published = quoted["published"] if is_theirs else "None for this variant."
        rows.append(Row([family, noise, method, *cells, published], method=method))
    header = (*_PLACE, "Score", "Mean", "Runs", "Median CPU seconds", "Quoted, not measured here")
    caption = (
        "Each benchmark's own score. The manual's page on the literature states how our set-ups "
        "differ from theirs. A method that failed in any run has no mean."
    )
    return Table("literature", "Published benchmarks", caption, header, rows)


def best_methods(cases: Sequence[Case]) -> Table:
    rows = []
    for case in (case for case in cases if case.ranking):
        best, *others = case.ranking
        against: list[Cell] = [""] * 4
        if others:
            ratio = others[0].error / max(best.error, 1e-300)
            against = [
                others[0].method,
                number(ratio, ".1f" if ratio < 100 else ",.0f" if ratio < 1e4 else ".0e"),
                _seconds(others[0]),
                "yes" if case.winner else "noise has no effect" if case.ignores_noise else "no",
            ]
        best_cells = (number(best.score("error")), _seconds(best), _given(best))
        rows.append(_row(case, best.method, *best_cells, *against, strong=case.winner is not None))
    header = (
        *("Problem", "Noise", "Lowest error", "Error", "CPU seconds", "Given"),
        *("Runner-up", "Its error over the lowest", "Runner-up's seconds", "Clear win"),
    )
    caption = (
        "A win is clear if a paired t-test over at least three seeds sets the method apart from "
        "every other, at 5%. No win counts where noise leaves the lowest error nearly as it is."
    )
    return Table("best", "Which method is best where", caption, header, rows).trimmed()


def credited(case: Case, runs: MethodRuns) -> str:
    """The method's label for a sentence, with any extra inputs that it had in this case."""
    extra = inputs_text(case.extra_inputs(runs))
    return runs.method + (f" (given the {extra})" if extra else "")


def headline(cases: Sequence[Case]) -> str:
    compared = [case for case in cases if case.is_contest]
    idle = sum(case.ignores_noise and len(case.ranking) > 1 for case in cases)
    left_out = f" In {idle} more the noise has no effect, and they do not count." if idle else ""
    if not compared:
        reason = "The noise has no effect" if idle else "No case has results from two methods"
        return f"{reason}, so there is nothing to rank."
    lowest = Counter(credited(case, case.ranking[0]) for case in compared)
    clear = Counter(credited(case, case.winner) for case in compared if case.winner)
    parts = [
        f"{method} in {count}" + (f" ({clear[method]} clearly)" if clear else "")
        for method, count in lowest.most_common(5)
    ]
    doubt = "" if clear else " No win is clear: that takes three or more seeds that agree."
    lowest_of = ", ".join(parts)
    return f"Of {len(compared)} cases, the lowest error is that of {lowest_of}.{left_out}{doubt}"


def errors(cases: Sequence[Case]) -> Table:
    header = (
        *_PLACE,
        *("Error", "Least", "Most", "Over oracle", "Log error", "Angle", "Ratio"),
        *("Observed", "Unobserved", "Coverage", "Paper", "Runs", "Failed", "Skipped", "Given"),
    )
    rows = []
    for case in cases:
        ratios = over_oracle(case)
        for entry in case.entries:
            hidden = entry.score("error_unobserved")
            cells = [
                number(entry.score("error")),
                *_spread(list(entry.errors.values()) if entry.finished else [], ".2e"),
                number(ratios.get(entry.method), ".2f"),
                number(entry.score("error_log")),
                number(entry.score("error_angle"), ".1f"),
                number(entry.score("error_ratio"), ".3f"),
                number(None if hidden is None else entry.score("error_observed")),
                number(hidden),
                number(entry.score("coverage"), ".0%"),
                number(published_error(entry.records[0].identity)),
                number(len(entry.finished), "d"),
                _count(entry.count("failed", "timeout")),
                _count(entry.count("skipped")),
                _given(entry),
            ]
            rows.append(_row(case, entry.method, *cells, strong=entry is case.winner))
        if case.constant_error is not None:
            cells = [number(case.constant_error), *[""] * (len(header) - 5), "the truth"]
            rows.append(_row(case, "best constant tensor", *cells, filtered=False))
    caption = (
        "Relative L2 Frobenius error: the median over the seeds, with the least and the most. "
        "Bold marks a clear win. Log error: the root mean square error of log A, which counts an "
        "insulating part as much as a conducting one. Angle: the error of the principal "
        "direction, in degrees. Ratio: that of the logarithm of the ratio of the extreme "
        "eigenvalues. Coverage: the share of the truth within "
        "the 95% intervals. Paper: as printed there for MLS-DNN. Given: inputs taken from the "
        "truth."
    )
    if any(entry.count("failed", "timeout") for case in cases for entry in case.ranking):
        caption += f" {FAILURE_RULE}"
    return Table("errors", "Errors", caption, header, rows).trimmed()


def timings(cases: Sequence[Case]) -> Table:
    header = (
        *_PLACE,
        "Solve (s)",
        "Least",
        "Most",
        "CPU (s)",
        "Set-up (s)",
        "Memory (MB)",
        *(f"To {t:g} (s)" for t in TARGETS),
    )
    rows = [
        _row(
            case,
            entry.method,
            _seconds(entry, "solve_seconds"),
            *_spread([record.solve_seconds for record in entry.finished], ".1f"),
            _seconds(entry),
            _seconds(entry, "setup_seconds"),
            number(entry.cost("peak_memory_mb"), ".0f"),
            *(seconds_cell(entry.seconds_to(target), entry.is_borrowed) for target in TARGETS),
        )
        for case in cases
        for entry in case.entries
        if entry.finished
    ]
    caption = (
        "Medians over the seeds. Presmoothing counts as solving; imports and compilation are "
        "set-up. The last columns give the CPU time from which the error stays below a level."
    )
    return Table("timings", "Timings", caption, header, rows).trimmed()


def rates(cases: Sequence[Case]) -> Table:
    rows = []
    bound = number(0.5, ".2f")
    for problem, methods in noise_curves(cases).items():
        for method, curve in methods.items():
            levels = ", ".join(map(percent, curve))
            fitted = number(rate(curve), "z.2f")
            rows.append(Row([problem, method, levels, fitted, bound], problem, method))
    header = ("Problem", "Method", "Noise levels", "Rate", "Paper's bound")
    caption = "The fitted p in error ~ noise^p, beside the one that the paper proves for MLS-DNN."
    return Table("rates", "Error against noise", caption, header, rows)


def failures(records: Sequence[Record]) -> Table:
    rows = [
        Row(
            [describe(run), record.status, record.reason[:300]],
            run.problem,
            run.method,
            percent(run.noise),
        )
        for record in records
        if record.status != "ok"
        for run in [record.identity]
    ]
    return Table("failures", "Failed and skipped runs", "", ("Run", "Status", "Cause"), rows)


def settings(records: Sequence[Record]) -> Table:
    """One row for each method and set of options."""
    uses: dict[tuple[str, int, str], dict[str, None]] = {}
    for record in records:
        run = record.identity
        chosen = run.options | {"budget": run.budget, "assembler": record.details.get("assembler")}
        listed = ", ".join(f"{k}={json.dumps(v)}" for k, v in chosen.items() if v is not None)
        uses.setdefault((run.method, record.version, listed), {})[run.problem] = None
    rows = []
    for (method, version, listed), problems in sorted(uses.items()):
        where = ", ".join(problems) if len(problems) < 3 else f"{len(problems)} problems"
        rows.append(Row([method, number(version, "d"), where, listed], method=method))
    caption = "Options left out are chosen from the data."
    return Table("settings", "Settings", caption, ("Method", "Version", "On", "Options"), rows)


def aids(records: Sequence[Record]) -> Table:
    by_method: dict[str, list[Record]] = {}
    for record in (record for record in records if record.status == "ok"):
        by_method.setdefault(record.identity.method, []).append(record)
    rows = []
    for method, runs in sorted(by_method.items()):
        used = Counter(aid for record in runs for aid in record.aids)
        listed = ", ".join(f"{aid} ({count})" for aid, count in used.most_common())
        unconverged = sum(record.converged is False for record in runs)
        if listed or unconverged:
            cells = [method, number(len(runs), "d"), _count(unconverged), listed]
            rows.append(Row(cells, method=method))
    caption = (
        "The steps beyond each method's own loss, with the number of runs in which they took "
        "effect. Records from before methods had versions name shrinkage only."
    )
    header = ("Method", "Runs", "Not converged", "Aids")
    return Table("aids", "Aids and convergence", caption, header, rows).trimmed()


def machines(records: Sequence[Record]) -> Table:
    timed = [record for record in records if record.solve_seconds is not None]
    counts = Counter(
        (_machine(r), r.identity.threads, r.concurrency, r.commit, r.source) for r in timed
    )
    rows = [
        Row([machine, *(number(n, "d") for n in (threads, at_once, runs)), *origin])
        for (machine, threads, at_once, *origin), runs in counts.items()
    ]
    header = ("Machine", "Threads a run", "Runs at once", "Runs", "Commit", "Taken from")
    return Table("hardware", "Hardware", "", header, rows).trimmed()


def versions(records: Sequence[Record]) -> Table:
    found = sorted({pair for record in records for pair in record.versions.items()})
    return Table("versions", "Versions", "", ("Package", "Version"), [Row(pair) for pair in found])


def _machine(record: Record) -> str:
    units = {"cores": " cores", "memory_gb": " GB"}
    return ", ".join(f"{value}{units.get(key, '')}" for key, value in record.hardware.items())


def warnings(records: Sequence[Record]) -> list[str]:
    timed = [record for record in records if record.solve_seconds is not None]
    found = []
    # One machine may grant a process more cores or fewer, as a batch system does.
    if len({tuple((r.hardware | {"cores": 0}).items()) for r in timed if not r.source}) > 1:
        found.append("These timings come from different machines, and cannot be compared directly.")
    if len({record.identity.threads for record in timed}) > 1:
        found.append(
            "These timings come from different thread counts, and cannot be compared directly."
        )
    if any(
        r.concurrency * r.identity.threads > int(r.hardware.get("cores", 1 << 30)) for r in timed
    ):
        found.append("Some runs had to share a core, which inflates their timings.")
    if shrunk := Counter(r.identity.method for r in records if "shrinkage" in r.aids):
        runs = ", ".join(f"{count} of {method}" for method, count in shrunk.items())
        found.append(
            "Some results are not the method's own, because they were drawn towards a uniform "
            f"finite element fit, or replaced by it. The runs are {runs}."
        )
    return found + list(dict.fromkeys(notice for record in records for notice in record.notices))
