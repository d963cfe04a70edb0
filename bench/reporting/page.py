"""The report as one HTML page that needs no other file, and as Markdown for a git host."""

import base64
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from math import log10
from pathlib import Path

from jinja2 import Environment, FileSystemLoader, StrictUndefined

from .cases import Case, percent
from .figures.gallery import SECTIONS, RenderedFigure
from .figures.style import LineStyle
from .tables.formats import Cell, Number, Table, markdown_text


@dataclass(frozen=True)
class Content:
    title: str
    headline: str
    warnings: Sequence[str]
    cases: Sequence[Case]
    results: Sequence[Table]
    figures: Sequence[RenderedFigure]
    figure_note: str
    provenance: Sequence[Table]
    commands: Sequence[str]
    line_styles: Mapping[str, LineStyle]


def _shade(table: Table, cell: Cell) -> float:
    """From 0 at a table's least value to 1 at its greatest, on a logarithmic scale."""
    if not isinstance(cell, Number) or cell.value <= 0:
        return 0.0
    logs = [
        log10(c.value)
        for row in table.rows
        for c in row.cells
        if isinstance(c, Number) and c.value > 0
    ]
    return (log10(cell.value) - min(logs)) / max(max(logs) - min(logs), 0.3)


def html(content: Content) -> str:
    environment = Environment(
        loader=FileSystemLoader(Path(__file__).parent),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters["base64"] = lambda raw: base64.b64encode(raw).decode()
    choices = {
        "problem": list(dict.fromkeys(case.problem for case in content.cases)),
        "method": list(content.line_styles),
        "noise": [percent(noise) for noise in sorted({case.noise for case in content.cases})],
    }
    return environment.get_template("page.html").render(
        **vars(content), choices=choices, sections=SECTIONS, shade=_shade
    )


def markdown(content: Content) -> str:
    def tables(some: Sequence[Table]) -> list[str]:
        return [
            part
            for t in some
            for part in (f"## {markdown_text(t.title)}", markdown_text(t.caption), t.markdown())
        ]

    parts = [f"# anisobench: {markdown_text(content.title)}", markdown_text(content.headline)]
    parts += [f"> {markdown_text(warning)}" for warning in content.warnings]
    for table in content.results:
        section_figures = [shown for shown in content.figures if shown.section == table.name]
        parts += [
            *tables([table]),
            *(f"![{table.title}](figures/{p.name}.png)" for p in section_figures),
        ]
    for section, title in SECTIONS.items():
        images = [
            f"![{markdown_text(p.title)}](figures/{p.name}.png)"
            for p in content.figures
            if p.section == section
        ]
        parts += [f"## {title}", *images] if images else []
    commands = "\n".join(
        f"    {line}" for command in content.commands for line in command.splitlines()
    )
    parts += [
        content.figure_note,
        *tables(content.provenance),
        "## Commands that repeat these runs",
        commands,
    ]
    return "\n\n".join(part.rstrip("\n") for part in parts if part) + "\n"
