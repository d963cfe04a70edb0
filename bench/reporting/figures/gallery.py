"""Which figures a report shows. Their number is capped, so that any matrix gives a light page."""

import re
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass

from matplotlib.figure import Figure

from ....problems.registry import split_parameters
from ....problems.tensors import Array
from ...plan.fingerprint import digest
from ...store.record import Record
from ..cases import Contest, noise_curves, percent
from . import curves
from . import fields as field_figures
from .style import MOST_METHODS, Pen, rendered, styled

MOST_CONTESTS = 12
SECTIONS = {"noise": "Error against noise", "history": "Convergence", "fields": "Reconstructions"}


@dataclass(frozen=True)
class Plate:
    name: str
    section: str
    title: str
    problem: str
    noise: str
    methods: list[str]
    png: bytes
    pdf: bytes


def illustrated(contests: Sequence[Contest]) -> list[Contest]:
    """All if they are few; else each problem at its highest noise, or one of each family."""
    chosen = [contest for contest in contests if contest.ranking]
    if len(chosen) > MOST_CONTESTS:
        chosen = list({contest.problem: contest for contest in chosen}.values())
    if len(chosen) > MOST_CONTESTS:
        by_noise = sorted(chosen, key=lambda contest: contest.noise)
        chosen = list({split_parameters(c.problem)[0]: c for c in by_noise}.values())
    return chosen[:MOST_CONTESTS]


def plates(
    contests: Sequence[Contest],
    pens: Mapping[str, Pen],
    fields_of: Callable[[Record], dict[str, Array] | None],
) -> Iterator[Plate]:
    def plate(
        section: str, figure: Figure, title: str, problem: str, noise: str, methods: list[str]
    ) -> Plate:
        slug = re.sub(r"[^a-z0-9.]+", "-", f"{problem} {noise}".lower())[:60].strip("-.")
        plain = re.fullmatch(r"[a-z0-9-]{1,50}", problem)
        name = f"{section}-{slug}" + ("" if plain else f"-{digest(title)[:6]}")
        png, pdf = rendered(figure, "png"), rendered(figure, "pdf")
        return Plate(name, section, title, problem, noise, methods, png, pdf)

    with styled(), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        for problem, lines in list(noise_curves(contests).items())[:MOST_CONTESTS]:
            figure = curves.against_noise(problem, lines, pens)
            yield plate("noise", figure, problem, problem, "", list(lines))
        for contest in illustrated(contests):
            best = contest.ranking[:MOST_METHODS]
            entries = [entry for entry in contest.entries if any(entry is other for other in best)]
            where = (contest.title, contest.problem, percent(contest.noise))
            figure = curves.histories(contest, entries, pens)
            yield plate("history", figure, *where, [entry.method for entry in entries])
            if fields := {e.method: found for e in entries if (found := fields_of(e.typical))}:
                figure = field_figures.comparison(contest.title, fields, pens)
                yield plate("fields", figure, *where, list(fields))
