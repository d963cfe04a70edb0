"""Which figures a report shows. Their number is capped, so that any matrix gives a light page."""

import re
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import groupby, zip_longest

from matplotlib.figure import Figure

from ....problems.registry import split_parameters
from ....problems.tensors import Array
from ...plan.fingerprint import digest
from ...store.record import Record
from ..calibration import calibrations
from ..cases import Case, MethodRuns, noise_curves, percent
from ..ranking import Standing
from . import curves, rankings
from . import fields as field_figures
from .style import MOST_METHODS, LineStyle, rendered, styled

MOST_CASES = 12
SECTIONS = {"noise": "Error against noise", "history": "Convergence", "fields": "Reconstructions"}
TRACKS = ("dense", "sparse", "images", "partial", "underdetermined partial")


@dataclass(frozen=True)
class RenderedFigure:
    name: str
    section: str
    title: str
    problem: str
    noise: str
    methods: list[str]
    png: bytes
    pdf: bytes


def illustrated(cases: Sequence[Case]) -> list[Case]:
    """All if they are few; else each problem at its highest noise, or one of each family."""
    chosen = [case for case in cases if case.ranking]
    if len(chosen) > MOST_CASES:
        chosen = list({case.problem: case for case in chosen}.values())
    if len(chosen) > MOST_CASES:
        by_noise = sorted(chosen, key=lambda c: (any(r.is_borrowed for r in c.entries), c.noise))
        chosen = list({split_parameters(c.problem)[0]: c for c in by_noise}.values())
    return chosen[:MOST_CASES]


def _drawn(case: Case) -> list[MethodRuns]:
    """Your best methods and the best of the others in turn, then the oracle if there is room."""
    yours = [runs for runs in case.ranking if runs.is_yours]
    others = [runs for runs in case.ranking if not runs.is_yours]
    oracles = [runs for runs in case.entries if runs.is_oracle and runs.finished]
    in_turn = [runs for pair in zip_longest(yours, others) for runs in pair if runs]
    chosen = list(dict.fromkeys(runs.method for runs in (*in_turn, *oracles)))[:MOST_METHODS]
    entries = [runs for runs in case.entries if runs.method in chosen]
    return sorted(entries, key=lambda runs: runs.is_oracle)


def _fields(
    entries: Sequence[MethodRuns], fields_of: Callable[[Record], dict[str, Array] | None]
) -> dict[str, dict[str, Array]]:
    return {entry.method: found for entry in entries if (found := fields_of(entry.typical))}


def _name(section: str, title: str, problem: str, noise: str) -> str:
    slug = re.sub(r"[^a-z0-9.]+", "-", f"{problem} {noise}".lower())[:60].strip("-.")
    plain = re.fullmatch(r"[a-z0-9-]{1,50}", problem)
    return f"{section}-{slug}" + ("" if plain else f"-{digest(title)[:6]}")


def possible_names(cases: Iterable[Case]) -> Iterator[str]:
    """Those that `figures` may give, whatever the results on these cases are."""
    yield _name("calibration", "all runs", "all", "")
    for track in (*TRACKS, *(f"unseen {track}" for track in TRACKS)):
        yield _name("ranking", f"the {track} track", track, "")
    for case in cases:
        yield _name("overview", case.title, case.problem, "")
        yield _name("noise", case.problem, case.problem, "")
        for section in ("history", "fields"):
            yield _name(section, case.title, case.problem, percent(case.noise))


def figures(
    cases: Sequence[Case],
    ranked: Sequence[Standing],
    featured: Case | None,
    line_styles: Mapping[str, LineStyle],
    fields_of: Callable[[Record], dict[str, Array] | None],
) -> Iterator[RenderedFigure]:
    def captioned(
        section: str, figure: Figure, title: str, problem: str, noise: str, methods: list[str]
    ) -> RenderedFigure:
        name = _name(section, title, problem, noise)
        png = rendered(figure, "png")
        pdf = rendered(figure, "pdf")
        return RenderedFigure(name, section, title, problem, noise, methods, png, pdf)

    with styled(), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        if featured and (fields := _fields(_drawn(featured), fields_of)):
            runs = {
                method_runs.method: method_runs
                for method_runs in featured.entries
                if method_runs.method in fields
            }
            figure = field_figures.comparison(featured.title, fields, line_styles, runs)
            yield captioned("overview", figure, featured.title, featured.problem, "", [*fields])
        for track, in_track in groupby(ranked, lambda standing: standing.track):
            figure = rankings.overview(list(in_track), line_styles)
            yield replace(
                captioned("ranking", figure, f"the {track} track", track, "", []), problem=""
            )
        records = [record for case in cases for runs in case.entries for record in runs.finished]
        if found := [
            calibration for calibration in calibrations(records) if len(calibration.records) > 1
        ]:
            figure = curves.coverage_against_level(found, line_styles)
            yield replace(captioned("calibration", figure, "all runs", "all", "", []), problem="")
        for problem, lines in list(noise_curves(cases).items())[:MOST_CASES]:
            figure = curves.against_noise(problem, lines, line_styles)
            yield captioned("noise", figure, problem, problem, "", list(lines))
        for case in illustrated(cases):
            entries = _drawn(case)
            where = (case.title, case.problem, percent(case.noise))
            figure = curves.histories(case, entries, line_styles)
            yield captioned("history", figure, *where, [entry.method for entry in entries])
            if fields := _fields(entries, fields_of):
                runs = {
                    method_runs.method: method_runs
                    for method_runs in entries
                    if method_runs.method in fields
                }
                figure = field_figures.comparison(case.title, fields, line_styles, runs)
                yield captioned("fields", figure, *where, list(fields))
