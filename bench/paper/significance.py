"""Whether one method's error is lower than another's, by track and by family."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

from ...problems.support.errors import InputError
from ..reporting.cases import CONSTANTS, FAILURE_RULE, Case, counted, extra_inputs_of
from ..reporting.ranking import seed_ratios, track_of
from ..reporting.resampling import LEAST_FAMILIES, Jackknife, geometric_mean
from ..reporting.tables.formats import Cell, Number, Row, Table, inputs_text, number, ratio_cell

ALL = "all"
LEAST_GROUPS = LEAST_FAMILIES
"""The jackknife needs as many problems or seeds as it would families."""


@dataclass(frozen=True)
class PairedRatio:
    """The first method's error over the second's, on some cases."""

    track: str
    family: str
    ratio: float
    low: float | None
    high: float | None
    p_value: float | None
    over: str
    """What counts as independent in the interval: families, problems or seeds."""
    groups: int
    """How many of those there are."""
    wins: int
    losses: int
    ties: int
    failures: int
    """The runs of either method that failed."""


@dataclass(frozen=True)
class Comparison:
    pairs: list[PairedRatio]
    table: Table
    notes: list[str]
    """They end with a sentence on each track."""


class CaseRatios(NamedTuple):
    case: Case
    by_seed: dict[int, float]
    failures: int


Ratios = list[CaseRatios]


def _jackknife(ratios: Ratios) -> tuple[str, Jackknife | None]:
    """Over the families if there are enough of them, or else the problems, or else the seeds."""
    means = [geometric_mean(list(by_seed.values())) for _, by_seed, _ in ratios]
    if over_families := Jackknife.of(means, [case.family for case, _, _ in ratios]):
        return "families", over_families
    if over_problems := Jackknife.of(means, [case.problem for case, _, _ in ratios]):
        return "problems", over_problems
    if len({frozenset(by_seed) for _, by_seed, _ in ratios}) > 1:
        return "", None
    seeds, values = zip(*(pair for _, by_seed, _ in ratios for pair in by_seed.items()))
    over_seeds = Jackknife.of(values, seeds)
    return "seeds" if over_seeds else "", over_seeds


def _paired(track: str, family: str, ratios: Ratios) -> PairedRatio:
    means = [geometric_mean(list(by_seed.values())) for _, by_seed, _ in ratios]
    over, jackknife = _jackknife(ratios)
    low, high = jackknife.interval if jackknife else (None, None)
    return PairedRatio(
        track,
        family,
        geometric_mean(means),
        low,
        high,
        p_value=jackknife.p_value if jackknife else None,
        over=over,
        groups=jackknife.groups if jackknife else 0,
        wins=sum(mean < 1 for mean in means),
        losses=sum(mean > 1 for mean in means),
        ties=sum(mean == 1 for mean in means),
        failures=sum(each.failures for each in ratios),
    )


def paired_ratios(cases: Sequence[Case], one: str, other: str, score: str) -> list[PairedRatio]:
    """For each track as a whole, and then for each of its families if it has several."""
    if score not in CONSTANTS:
        raise InputError(f"--column {score}: compare takes {' or '.join(CONSTANTS)}")
    common: Ratios = []
    for case in cases:
        runs = {entry.method: entry for entry in case.entries}
        if {one, other} <= runs.keys():
            by_seed = seed_ratios(runs[one], runs[other], score)
            both = [*runs[one].records, *runs[other].records]
            failures = sum(r.status != "ok" for r in both if r.identity.seed in by_seed)
            if by_seed and case.ranking:
                common.append(CaseRatios(case, by_seed, failures))
    if not common:
        raise InputError(f"{one} and {other} have no case and seed in common")
    common = [pair for pair in common if not pair[0].ignores_noise] or common  # as in a ranking
    found = []
    for track in sorted({track_of(case) for case, _, _ in common}):
        in_track = [pair for pair in common if track_of(pair[0]) == track]
        families = list(dict.fromkeys(case.family for case, _, _ in in_track))
        found.append(_paired(track, ALL, in_track))
        for family in families if len(families) > 1 else ():
            found.append(_paired(track, family, [p for p in in_track if p[0].family == family]))
    return found


def _p_cell(value: float | None) -> Cell:
    if value is None:
        return ""
    return Number(value, f"{value:.2g}" if value >= 1e-4 else "< 0.0001")


def verdict(pair: PairedRatio, one: str, other: str) -> str:
    text = (
        f"In the {pair.track} track, {one} has {ratio_cell(pair.ratio)} times the error of {other}"
    )
    if pair.failures:
        text += (
            f", with {counted(pair.failures, 'failed run')} counted as worse than any finished one"
        )
    if pair.p_value is None:
        return f"{text}. A test takes {LEAST_GROUPS} families, problems or seeds."
    finding = "is established" if pair.p_value < 0.05 else "is not established"
    reach = "" if pair.over == "families" else f" It says nothing of other {_beyond(pair)}."
    p_value = str(_p_cell(pair.p_value))
    p_value = p_value if p_value.startswith("<") else f"= {p_value}"
    return f"{text}. Over {pair.groups} {pair.over}, the difference {finding} (p {p_value}).{reach}"


def _beyond(pair: PairedRatio) -> str:
    return "families" if pair.over == "problems" else "problems"


def comparison_table(
    cases: Sequence[Case], pairs: Sequence[PairedRatio], one: str, other: str
) -> Table:
    rows = []
    for pair in pairs:
        interval = None if pair.low is None or pair.high is None else (pair.low, pair.high)
        cells = [
            pair.family,
            replace(ratio_cell(pair.ratio, interval), interval=interval),
            _p_cell(pair.p_value),
            f"{pair.groups} {pair.over}" if pair.over else "",
            number(pair.wins, "d"),
            number(pair.losses, "d"),
            number(pair.ties or None, "d"),
            number(pair.failures or None, "d"),
        ]
        rows.append(Row(cells, section=f"The {pair.track} track"))
    given = {method: inputs_text(extra_inputs_of(method, cases)) for method in (one, other)}
    footnotes = [f"{method} was given the true {text}." for method, text in given.items() if text]
    caption = (
        f"The geometric mean of the error of {one} over that of {other}, on the same data. The 95% "
        "interval and the two-sided p-value come from a jackknife over the stated groups, and are "
        "not corrected for the number of rows. Wins and losses count the cases."
    )
    if any(pair.failures for pair in pairs):
        caption += f" {FAILURE_RULE}"
    if any(case.ignores_noise for case in cases) and not all(c.ignores_noise for c in cases):
        caption += " Cases in which the noise has no effect on the lowest error are left out."
    header = ("Family", "Ratio", "p", "Over", "Wins", "Losses", "Ties", "Failed")
    title = f"{one} over {other}"
    return Table("comparison", title, caption, header, rows, footnotes=footnotes).trimmed()
