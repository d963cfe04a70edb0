"""Each method's error over the oracle's, and the families on which little is left to gain."""

from collections.abc import Sequence

from ..cases import FAIR_COVERAGE, Case, extra_inputs_of
from ..ranking import LEAST_ERROR, track_of
from ..resampling import family_interval, geometric_mean
from .formats import Cell, Row, Table, inputs_text, number, ratio_cell

SATURATED = 1.1
"""A family is saturated if a method without extra inputs is within this factor of the oracle."""


def over_oracle(case: Case) -> dict[str, float]:
    """By method; empty where there is no oracle."""
    if case.oracle is None:
        return {}
    entrants = [runs for runs in case.entries if runs.has_run and not runs.is_oracle]
    return {runs.method: runs.error / max(case.oracle.error, LEAST_ERROR) for runs in entrants}


def _common_ratios(cases: Sequence[Case]) -> dict[str, list[float]]:
    """Those of the methods that ran all of these cases."""
    by_case = [over_oracle(case) for case in cases]
    whole = [method for method in by_case[0] if all(method in ratios for ratios in by_case)]
    return {method: [ratios[method] for ratios in by_case] for method in whole}


def _by_family(cases: Sequence[Case]) -> dict[str, list[Case]]:
    families: dict[str, list[Case]] = {}
    for case in filter(over_oracle, cases):
        families.setdefault(case.family, []).append(case)
    return families


def _is_saturated(cases: Sequence[Case]) -> bool:
    return any(
        geometric_mean(ratios) <= SATURATED and not extra_inputs_of(method, cases)
        for method, ratios in _common_ratios(cases).items()
    )


def oracle_table(cases: Sequence[Case]) -> Table:
    measured = [case for case in cases if over_oracle(case)]
    methods = list(dict.fromkeys(method for case in measured for method in over_oracle(case)))

    def row(label: str, group: Sequence[Case], verdict: str) -> Row:
        names = [case.family for case in group]
        cells: dict[str, Cell] = {
            method: ratio_cell(geometric_mean(ratios), family_interval(ratios, names))
            for method, ratios in _common_ratios(group).items()
        }
        error = geometric_mean([case.oracle.error for case in group if case.oracle])
        first = [label, number(len(group), "d"), number(error, "#.3g")]
        ratios = [cells.get(method, "") for method in methods]
        return Row([*first, *ratios, verdict], section=f"The {track_of(group[0])} track")

    rows = []
    for track in sorted({track_of(case) for case in measured}):
        in_track = [case for case in measured if track_of(case) == track]
        families = _by_family(in_track)
        rows += [
            row(name, group, "yes" if _is_saturated(group) else "no")
            for name, group in families.items()
        ]
        rows += [row("All", in_track, "")] if len(families) > 1 else []
    extras = {method: inputs_text(extra_inputs_of(method, measured)) for method in methods}
    labels = [f"{method} (given {extra})" if extra else method for method, extra in extras.items()]
    header = ("Family", "Cases", "Oracle's error", *labels, "Saturated")
    caption = (
        "The geometric mean of each L2 error over that of the oracle, which is told the prior of "
        "the field and the noise level. Its error is the least that can be expected, though a "
        "method may beat it on a single case. A family is saturated if a method without extra "
        "inputs comes within a factor of "
        f"{SATURATED:g}. A cell is empty if the method skips any of the cases."
    )
    return Table("oracle", "Error over the oracle's", caption, header, rows)


def doubts(cases: Sequence[Case]) -> list[str]:
    """A sentence on the problems whose oracle is set aside for its error bars, if there are any."""
    doubted = [
        case.problem
        for case in cases
        if case.oracle is None and any(r.is_oracle and r.misses_truth for r in case.entries)
    ]
    if not doubted:
        return []
    return [
        f"The oracle's 95% intervals hold under {FAIR_COVERAGE:.0%} of the truth on "
        f"{', '.join(dict.fromkeys(doubted))}, so it is no yardstick there. Check that the field "
        "is drawn from the law that it states."
    ]


def saturation(cases: Sequence[Case]) -> str:
    """A sentence on the saturated families; empty if there is no oracle."""
    if not (families := _by_family(cases)):
        return ""
    within = f"within {SATURATED - 1:.0%} of the oracle's error"
    if saturated := [name for name, group in families.items() if _is_saturated(group)]:
        return (
            f"A method comes {within} on {', '.join(saturated)}, so little is left to gain there."
        )
    return f"No family is saturated: none of these methods comes {within}."
