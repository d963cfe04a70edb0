"""The ranking as a table, as ``ranking.csv``, and by family of problems."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import groupby
from statistics import fmean, median

from ...execute.progress import duration
from ..cases import FAILURE_RULE, extra_inputs_of
from ..ranking import LEAST_ERROR, SECTIONS, Pair, Standing
from ..resampling import LEAST_FAMILIES, geometric_mean
from .formats import (
    Cell,
    Number,
    Row,
    Table,
    csv_text,
    inputs_text,
    number,
    ratio_cell,
    seconds_cell,
)

MOST_COLUMNS = 14
_SCORES = {"error": "L2", "error_log": "log"}


def _wall_seconds(standing: Standing) -> float | None:
    times = [runs.cost("solve_seconds") for _, runs in standing.entries]
    known = [seconds for seconds in times if seconds is not None]
    return median(known) if known else None


def _settings_tried(standing: Standing) -> int | None:
    return max((record.settings_tried or 0 for record in standing.records), default=0) or None


def tuning_cell(standing: Standing, standings: Sequence[Standing]) -> Cell:
    """Where any method declares how many settings it tried, the others are seen not to."""
    tried = _settings_tried(standing)
    return number(tried, "d") if tried else "not stated" * any(map(_settings_tried, standings))


def _described(standing: Standing) -> dict[str, str]:
    records = standing.records
    return {
        "given": inputs_text(name for record in records for name in record.given),
        "trained_on": "; ".join(sorted({record.trained_on for record in records} - {""})),
        "source": records[0].source,
    }


def _given(standing: Standing) -> str:
    """Its extra inputs, and then those that favour it over nobody."""
    extra = extra_inputs_of(standing.method, standing.cases)
    usual = [runs.given - extra for _, runs in standing.entries if runs.given - extra]
    offered = f"{inputs_text(set().union(*usual))} (offered to all, on {len(usual)} case(s))"
    return "; ".join(filter(None, [inputs_text(extra), offered if usual else ""]))


def _version(standing: Standing) -> str:
    versions = {record.version for record in standing.records}
    return ", ".join(map(str, sorted(versions)))


def _mean_score(standing: Standing, name: str) -> float | None:
    """The mean over the cases on which any method has this score; None if this one lacks any."""
    values = [
        runs.score(name)
        for case, runs in standing.entries
        if any(other.score(name) is not None for other in case.ranking)
    ]
    found = [value for value in values if value is not None]
    return fmean(found) if found and len(found) == len(values) else None


def _training_seconds(standing: Standing) -> float | None:
    return standing.entries[0][1].records[0].training_seconds


def ranking_csv(standings: Sequence[Standing]) -> str:
    header = "track method score low high section log_score log_low log_high error error_log cases"
    header += " cases_in_track failed median_seconds given trained_on source training_seconds"
    header += " version families error_angle error_ratio median_cpu_seconds settings_tried"
    rows = [
        [
            *(
                standing.track,
                standing.method,
                standing.score(),
                *(standing.interval() or ("", "")),
                standing.section,
            ),
            *(standing.score("error_log"), *(standing.interval("error_log") or ("", ""))),
            *(geometric_mean(standing.errors[name]) for name in _SCORES),
            *(len(standing.entries), standing.track_size, standing.failed, _wall_seconds(standing)),
            *(*_described(standing).values(), _training_seconds(standing)),
            *(_version(standing), len({case.family for case in standing.cases})),
            *(_mean_score(standing, "error_angle"), _mean_score(standing, "error_ratio")),
            *(standing.median_seconds, _settings_tried(standing)),
        ]
        for standing in standings
    ]
    return csv_text([header.split(), *rows])


def heading_of(standing: Standing, standings: Sequence[Standing]) -> str:
    """Each set of cases has a heading of its own, so that no section mixes different cases."""
    heading = ": ".join(filter(None, [f"The {standing.track} track", SECTIONS[standing.section]]))
    if standing.is_whole:
        return heading
    titles = [case.title for case in standing.cases]
    first = next(other for other in standings if [case.title for case in other.cases] == titles)
    return f"{heading}, on the {len(titles)} case(s) of {first.method}"


def ranking(standings: Sequence[Standing]) -> Table:
    rows = []
    for standing in standings:
        described = _described(standing)
        trained = _training_seconds(standing)
        cells = [
            *(ratio_cell(standing.score(name), standing.interval(name)) for name in _SCORES),
            *(number(geometric_mean(standing.errors[name]), "#.3g") for name in _SCORES),
            number(_mean_score(standing, "error_angle"), ".1f"),
            number(_mean_score(standing, "error_ratio"), "#.2g"),
            Number(len(standing.entries), f"{len(standing.entries)} of {standing.track_size}"),
            number(standing.failed or None, "d"),
            seconds_cell(standing.median_seconds, bool(described["source"])),
            tuning_cell(standing, standings),
            _version(standing),
            _given(standing),
            described["trained_on"] + (f" ({duration(trained)})" if trained else ""),
        ]
        section = heading_of(standing, standings)
        rows.append(Row([standing.method, *cells], method=standing.method, section=section))
    header = (
        *("Method", "L2 score", "Log score", "L2 error", "Log error", "Angle", "Ratio"),
        *("Cases", "Failed", "CPU seconds", "Settings tried", "Version", "Given", "Trained on"),
    )
    caption = (
        "A score is the geometric mean, over the cases, of the error over the lowest that a ranked "
        "method has on the same case, so 1 is best. Compare scores within one section only. The "
        f"brackets hold a 95% jackknife interval over the families, if there are {LEAST_FAMILIES} "
        "or more. The errors are geometric means too, and the seconds are medians. Angle and "
        "Ratio are the mean errors of the principal direction, in degrees, and of the logarithm "
        f"of the ratio of the eigenvalues. {FAILURE_RULE} Errors below {LEAST_ERROR:g} count as "
        "equal."
    )
    return Table("ranking", "Ranking", caption, header, rows).trimmed()


def _families(standings: Sequence[Standing], name: str, title: str) -> Table:
    ordered = sorted(standings, key=lambda standing: standing.records[0].display_order)
    every_method = list(dict.fromkeys(standing.method for standing in ordered))
    methods = every_method[:MOST_COLUMNS]
    found: dict[tuple[str, str, str], dict[str, list[float]]] = {}
    sizes: dict[tuple[str, str], set[tuple[str, float]]] = {}
    for standing in standings:
        for place, (case, _) in enumerate(standing.entries):
            family = case.family
            sizes.setdefault((standing.track, family), set()).add((case.problem, case.noise))
            for score in _SCORES:
                by_method = found.setdefault((standing.track, family, score), {})
                by_method.setdefault(standing.method, []).append(standing.errors[score][place])
    rows = []
    for (track, family, score), by_method in sorted(found.items()):
        whole = {
            method: geometric_mean(errors)
            for method, errors in by_method.items()
            if len(errors) == len(sizes[track, family])
        }
        cells = [number(whole.get(method), "#.3g") for method in methods]
        best = min(whole.values()) if len(whole) > 1 else None
        cells = [
            replace(cell, strong=True) if isinstance(cell, Number) and cell.value == best else cell
            for cell in cells
        ]
        rows.append(Row([family, _SCORES[score], *cells], section=f"The {track} track"))
    caption = (
        "The geometric mean of the relative L2 error, and of the logarithmic one, over each "
        "family's cases. The lowest is bold. A cell is empty if the method skips any of them."
    )
    if methods != every_method:
        caption += f" There is room for only {len(methods)} of the {len(every_method)} methods."
    return Table(name, title, caption, ("Family", "Error", *methods), rows)


def families(standings: Sequence[Standing]) -> list[Table]:
    unaided, given = ([s for s in standings if (s.section == "given") == g] for g in (False, True))
    return [
        _families(unaided, "families", "Errors by family"),
        _families(given, "families-given", f"Errors by family: {SECTIONS['given']}"),
    ]


def _your_standing(yours: Standing, track: Sequence[Standing]) -> str:
    ranked = [other for other in track if other.section == "ranked"]
    place = next((i for i, other in enumerate(ranked, 1) if other is yours), None)
    if place is not None:
        text = f"ranks {'first' if place == 1 else f'number {place}'} of {len(ranked)}"
    elif yours.section == "given":
        text = "is not ranked, since it is given extra inputs"
    else:
        text = f"is not ranked, since it runs {len(yours.entries)} of {yours.track_size} cases"
    best = next((other for other in ranked if not other.entries[0][1].is_yours), None)
    if best is not None and (pair := Pair.of(yours, best)).ratios:
        text += f". It has {ratio_cell(pair.ratio, pair.interval)} times the error of {best.method}"
    return f"In the {yours.track} track, your method {yours.method} {text}."


def your_rank(standings: Sequence[Standing]) -> str:
    """Sentences on the best of the user's own methods in each track that has others too."""
    sentences = []
    for _, group in groupby(standings, lambda standing: standing.track):
        track = list(group)
        yours = [standing for standing in track if standing.entries[0][1].is_yours]
        if 0 < len(yours) < len(track):
            sentences.append(_your_standing(yours[0], track))
    return " ".join(sentences)


def headline(standings: Sequence[Standing]) -> str:
    sentences = []
    for track in dict.fromkeys(standing.track for standing in standings):
        ranked = [
            standing
            for standing in standings
            if (standing.track, standing.section) == (track, "ranked")
        ]
        if len(ranked) > 1:
            first, second = ranked[:2]
            is_clear = Pair.of(second, first).is_established
            doubt = (
                "" if is_clear else f", but these cases do not set it apart from {second.method}"
            )
            sentences.append(
                f"On the {first.track_size} case(s) of the {track} track, {first.method} ranks "
                f"first of {len(ranked)}{doubt}."
            )
    return " ".join(sentences)
