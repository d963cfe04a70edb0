"""The opening of a small report on partial data: one table, and what it shows in words."""

from collections.abc import Sequence

from ....methods.pipeline.checks.findings import listed
from ..cases import Case, MethodRuns, extra_inputs_of, percent
from ..ranking import track_of
from .formats import Cell, Number, Row, Table, inputs_text, number
from .oracle import over_oracle
from .summaries import credited

MOST_CASES = 8
"""A larger report opens with its ranking."""


def featured(cases: Sequence[Case]) -> Case | None:
    """The case to show first: one with a hole whose data determine the tensor."""
    found = [case for case in cases if track_of(case) == "partial" and len(case.ranking) > 1]
    found = [case for case in found if not case.ranking[0].is_oracle]
    if len(cases) > MOST_CASES or not found:
        return None
    return max(found, key=lambda case: case.oracle is not None)


def _cell(case: Case, runs: MethodRuns | None) -> Cell:
    if runs is None:
        return ""
    if not runs.finished:
        return "failed" if runs.has_run else "skipped"
    text = f"{runs.error:.1e}" + "*" * bool(case.extra_inputs(runs))
    if (seconds := runs.cost("processor_seconds")) is not None:
        text += f" ({'~' * runs.is_borrowed}{seconds:.0f} s)"
    return Number(runs.error, text)


def _extra_inputs(cases: Sequence[Case]) -> list[str]:
    """A sentence for each method that got inputs which the others did not."""
    inputs = {
        runs.method: extra_inputs_of(runs.method, cases) for case in cases for runs in case.entries
    }
    return [
        f"{method} was given the true {inputs_text(given_inputs).replace(', ', ' and ')}."
        for method, given_inputs in inputs.items()
        if given_inputs
    ]


def overview(cases: Sequence[Case], first: Case) -> Table:
    ordered = [first, *(case for case in cases if case is not first)]
    entries = [runs for case in ordered for runs in case.entries]
    methods = list(
        dict.fromkeys(runs.method for runs in sorted(entries, key=lambda r: r.is_oracle))
    )
    rows = []
    for case in ordered:
        by_method = {runs.method: runs for runs in case.entries}
        cells = [_cell(case, by_method.get(method)) for method in methods]
        noise = percent(case.noise)
        row = [case.problem, noise, *cells, number(case.constant_error, ".1e")]
        rows.append(Row(row, case.problem, noise=noise))
    caption = "The relative L2 error of the tensor, and the CPU seconds spent solving."
    if extra := _extra_inputs(ordered):
        caption += " A star marks extra inputs: " + " ".join(extra)
    header = ("Problem", "Noise", *methods, "Best constant")
    return Table("overview", "Error and time", caption, header, rows)


def finding(cases: Sequence[Case], first: Case) -> str:
    """What the featured case shows, and why some other cases show less."""
    best, *others = first.ranking
    ratios = over_oracle(first)
    figures = {
        r.method: f"{ratios[r.method]:.1f}" if ratios else f"{r.error:.2g}" for r in first.ranking
    }
    rest = listed([f"{figures[runs.method]} for {credited(first, runs)}" for runs in others])
    unit = " times the oracle's" if ratios else ""
    text = (
        f"On {first.title}, a part of the body has no readings, and {credited(first, best)} "
        f"recovers the tensor best: its error is {figures[best.method]}{unit}, against {rest}."
    )
    if ratios:
        text += " The oracle shows the best that the data allow, on average."
    text += " One case does not establish an order."
    if failed := [runs.method for runs in first.entries if runs.has_run and not runs.finished]:
        text += f" There is no result there from {', '.join(failed)}."
    is_open = [case for case in cases if track_of(case) == "underdetermined partial"]
    if names := list(dict.fromkeys(case.problem for case in is_open)):
        text += (
            f" The data of {listed(names)} do not determine the tensor, so a tiny error "
            "there shows only that a method prefers simple fields."
        )
    return text
