"""A table, and its forms as text. Users' labels stay text in each of them."""

import csv
import io
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace

_LATEX = {
    **{character: f"\\{character}" for character in "&%$#_{}"},
    **{character: f"{{{character}}}" for character in "[]*"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
}


@dataclass(frozen=True)
class Number:
    """A value in full for CSV, and as shown elsewhere."""

    value: float
    shown: str

    def __str__(self) -> str:
        return self.shown


Cell = str | Number


def number(value: float | None, form: str = ".2e") -> Cell:
    return "" if value is None else Number(value, format(value, form))


@dataclass(frozen=True)
class Row:
    cells: Sequence[Cell]
    problem: str = ""
    method: str = ""
    noise: str = ""
    """With `problem` and `method`: what the page filters by, a value a line. Empty matches all."""
    strong: bool = False


@dataclass(frozen=True)
class Table:
    name: str
    title: str
    caption: str
    header: Sequence[str]
    rows: Sequence[Row] = field(default_factory=list)
    shaded: bool = False
    """Whether the page colours the cells by their values."""

    def trimmed(self) -> "Table":
        """Without the columns that are empty throughout."""
        kept = [i for i in range(len(self.header)) if any(row.cells[i] != "" for row in self.rows)]
        rows = [replace(row, cells=[row.cells[i] for i in kept]) for row in self.rows]
        return replace(self, header=[self.header[i] for i in kept], rows=rows)

    @property
    def numeric(self) -> list[bool]:
        return [
            any(isinstance(row.cells[i], Number) for row in self.rows)
            for i in range(len(self.header))
        ]

    def csv(self) -> str:
        rows = ([c.value if isinstance(c, Number) else c for c in row.cells] for row in self.rows)
        return csv_text([self.header, *rows])

    def markdown(self) -> str:
        def line(cells: Iterable[Cell], strong: bool = False) -> str:
            texts = [markdown_text(str(cell)) for cell in cells]
            return "| " + " | ".join(f"**{t}**" if strong and t else t for t in texts) + " |"

        rule = "|" + "|".join("---:" if numeric else "---" for numeric in self.numeric) + "|"
        return "\n".join(
            [line(self.header), rule, *(line(r.cells, r.strong) for r in self.rows), ""]
        )

    def latex(self) -> str:
        def line(cells: Iterable[Cell], strong: bool = False) -> str:
            texts = [_one_line(str(cell)).translate(str.maketrans(_LATEX)) for cell in cells]
            return " & ".join(rf"\textbf{{{t}}}" if strong and t else t for t in texts) + r" \\"

        columns = "".join("r" if numeric else "l" for numeric in self.numeric)
        body = [line(row.cells, row.strong) for row in self.rows]
        lines = [
            rf"\begin{{tabular}}{{{columns}}}",
            r"\toprule",
            line(self.header),
            r"\midrule",
            *body,
        ]
        return "\n".join([*lines, r"\bottomrule", r"\end{tabular}", ""])

    def plain(self) -> str:
        """For a terminal. Winners get a star."""
        cells = [self.header, *([_one_line(str(cell)) for cell in row.cells] for row in self.rows)]
        widths, numeric = [max(map(len, column)) for column in zip(*cells)], self.numeric
        marks = ["", *(" *" if row.strong else "" for row in self.rows)]
        lines = [
            "  ".join(
                c.rjust(w) if n else c.ljust(w) for c, w, n in zip(row, widths, numeric)
            ).rstrip()
            + mark
            for row, mark in zip(cells, marks)
        ]
        return "\n".join([self.title, lines[0], "-" * len(lines[0]), *lines[1:], ""])


def _one_line(text: str) -> str:
    return re.sub(r"[\x00-\x1f\x7f]+", " ", text)


def markdown_text(text: str) -> str:
    return re.sub(r"([\\`*_\[\]<>|&$~])", r"\\\1", _one_line(text))


def csv_text(rows: Iterable[Iterable[object]]) -> str:
    """Text that a spreadsheet would run as a formula gets a leading apostrophe."""

    def inert(cell: object) -> object:
        return (
            f"'{cell}"
            if isinstance(cell, str) and cell.startswith(("=", "+", "-", "@", "\t", "\r"))
            else cell
        )

    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(map(inert, row) for row in rows)
    return text.getvalue()
