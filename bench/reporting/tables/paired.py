"""Methods set against one another on their common cases: in pairs, and at equal time."""

from collections.abc import Sequence
from itertools import combinations, groupby

from ..cases import extra_inputs_of
from ..ranking import Pair, Standing
from ..resampling import LEAST_FAMILIES, geometric_mean
from .formats import Number, Row, Table, inputs_text, number, ratio_cell

MOST_PAIRED = 12
BUDGETS = (1, 3, 10, 30, 100, 300)
"""In seconds of the processor's time."""


def _extra_inputs(standing: Standing) -> str:
    return inputs_text(extra_inputs_of(standing.method, standing.cases))


def _entrants(standings: Sequence[Standing]) -> list[tuple[str, list[Standing]]]:
    """By track, without the oracle."""
    kept = (standing for standing in standings if not standing.entries[0][1].is_oracle)
    return [(track, list(group)) for track, group in groupby(kept, lambda group: group.track)]


def _pair_row(one: Standing, other: Standing, pair: Pair) -> Row:
    lower = sum(ratio < 1 for ratio in pair.ratios)
    given = [
        f"{standing.method}: {text}"
        for standing in (one, other)
        if (text := _extra_inputs(standing))
    ]
    cells = [
        ratio_cell(pair.ratio, pair.interval),
        Number(lower, f"{lower} of {len(pair.ratios)}"),
        number(len(set(pair.families)), "d"),
        "yes" if pair.is_established else "no",
        "; ".join(given),
    ]
    methods = f"{one.method}\n{other.method}"
    section = f"The {one.track} track"
    return Row([one.method, other.method, *cells], method=methods, section=section)


def pairs(standings: Sequence[Standing]) -> Table:
    rows = []
    for _, entrants in _entrants(standings):
        # With too many methods, your own go before others' records.
        kept = sorted(entrants, key=lambda standing: standing.entries[0][1].is_borrowed)[
            :MOST_PAIRED
        ]
        for one, other in combinations(kept, 2):
            if (pair := Pair.of(one, other)).ratios:
                rows.append(_pair_row(one, other, pair))
    header = ("Method", "Over", "Ratio", "Lower in", "Families", "Established", "Extra inputs")
    caption = (
        "The geometric mean of one method's L2 error over another's, on the cases that both ran. "
        "A difference is established if the 95% interval over the families leaves out 1, which "
        f"takes {LEAST_FAMILIES} families or more. The intervals are not "
        "corrected for the number of pairs."
    )
    return Table("pairs", "Pairs on their common cases", caption, header, rows).trimmed()


def _error_after(standing: Standing, cpu_seconds: float) -> float:
    return geometric_mean([runs.error_after(cpu_seconds) for _, runs in standing.entries])


def at_equal_time(standings: Sequence[Standing]) -> Table:
    rows = []
    for track, entrants in _entrants(standings):
        for standing in (
            standing for standing in entrants if standing.is_whole and any(standing.seconds)
        ):
            errors = [_error_after(standing, budget) for budget in BUDGETS]
            cells = [
                number(error, "#.3g")
                for error in (*errors, geometric_mean(standing.errors["error"]))
            ]
            row = [standing.method, *cells, _extra_inputs(standing)]
            rows.append(Row(row, method=standing.method, section=f"The {track} track"))
    header = ("Method", *(f"{budget} s" for budget in BUDGETS), "At the end", "Extra inputs")
    caption = (
        "The geometric mean of the L2 error of the latest stored iterate after so many CPU "
        "seconds, for the methods that run every case of a track. A method that has no iterate "
        "yet counts as the best constant. No method was told of these limits."
    )
    return Table("equal-time", "Error at equal CPU time", caption, header, rows).trimmed()
