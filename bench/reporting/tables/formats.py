"""A table, and its forms as text. Users' labels stay text in each of them."""

import csv
import io
import re
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import groupby

_GREEK = (
    "alpha beta gamma delta epsilon zeta eta theta iota kappa lamda mu nu xi pi rho sigma tau "
    "upsilon phi chi psi omega Gamma Delta Theta Lamda Xi Pi Sigma Phi Psi Omega"
)
_LATEX = {
    **{character: f"\\{character}" for character in "&%$#_{}"},
    **{character: f"{{{character}}}" for character in "[]*"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "\N{PLUS-MINUS SIGN}": r"\ensuremath{\pm}",
    "\N{DAGGER}": r"\dag{}",
    # pdflatex has no Greek letters outside mathematics.
    **{
        unicodedata.lookup(f"greek {'small' if name.islower() else 'capital'} letter {name}"): (
            rf"\ensuremath{{\{name.replace('amda', 'ambda')}}}"
        )
        for name in _GREEK.split()
    },
}
_FITTED = r"""{\small\setlength{\tabcolsep}{4pt}%%
\providecommand{\resizebox}[3]{#3}%% with graphicx, it shrinks to fit
\noindent\resizebox{\ifdim\width>\linewidth\linewidth\else\width\fi}{!}{%%
%s}}"""
_FOOTNOTES = r"""
\par\smallskip{\footnotesize\raggedright %s\par}"""


@dataclass(frozen=True)
class Number:
    """A value in full for CSV, and as shown elsewhere."""

    value: float
    shown: str
    strong: bool = False
    deviation: float | None = None
    interval: tuple[float, float] | None = None
    """In CSV these two get columns of their own."""

    def __str__(self) -> str:
        return self.shown


Cell = str | Number


def number(value: float | None, form: str = ".2e") -> Cell:
    return "" if value is None else Number(value, format(value, form))


def ratio_cell(ratio: float, interval: tuple[float, float] | None = None) -> Number:
    def shown(value: float) -> str:
        return f"{value:.2f}" if 0.095 < value < 100 else f"{value:.2g}"

    spread = f" ({shown(interval[0])} to {shown(interval[1])})" if interval else ""
    return Number(ratio, shown(ratio) + spread)


def inputs_text(names: Iterable[str]) -> str:
    """Privileged inputs, in words."""
    return ", ".join(sorted({name.replace("-", " ") for name in names}))


def privilege_marks(given: Mapping[str, set[str]]) -> tuple[dict[str, str], list[str]]:
    """By method, the stars after its name, and the notes that explain them."""
    texts = {method: inputs_text(inputs) for method, inputs in given.items()}
    stars = {text: "*" * n for n, text in enumerate(dict.fromkeys(filter(None, texts.values())), 1)}
    notes = [
        f"{mark} Given the true {text.replace(', ', ' and ')}." for text, mark in stars.items()
    ]
    return {method: stars.get(text, "") for method, text in texts.items()}, notes


def seconds_cell(value: float | None, is_borrowed: bool) -> Cell:
    return "" if value is None else Number(value, "~" * is_borrowed + f"{value:.1f}")


def _is_strong(cell: Cell) -> bool:
    return isinstance(cell, Number) and cell.strong


@dataclass(frozen=True)
class Row:
    cells: Sequence[Cell]
    problem: str = ""
    method: str = ""
    noise: str = ""
    """With `problem` and `method`: what the page filters by, a value a line. Empty matches all."""
    strong: bool = False
    section: str = ""
    """The heading under which it stands."""


@dataclass(frozen=True)
class Table:
    name: str
    title: str
    caption: str
    header: Sequence[str]
    rows: Sequence[Row] = field(default_factory=list)
    shaded: bool = False
    """Whether the page colours the cells by their values."""
    footnotes: Sequence[str] = ()

    @property
    def sections(self) -> list[tuple[str, list[Row]]]:
        return [(name, list(rows)) for name, rows in groupby(self.rows, lambda row: row.section)]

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
        labelled = any(row.section for row in self.rows)
        columns: list[list[object]] = [["Section", *(row.section for row in self.rows)]] * labelled
        for i, name in enumerate(self.header):
            cells = [row.cells[i] for row in self.rows]
            columns.append([name, *(c.value if isinstance(c, Number) else c for c in cells)])
            deviations = [c.deviation if isinstance(c, Number) else None for c in cells]
            if any(deviation is not None for deviation in deviations):
                columns.append([f"{name}, deviation", *deviations])
            intervals = [c.interval if isinstance(c, Number) else None for c in cells]
            if any(intervals):
                lows, highs = zip(*(interval or (None, None) for interval in intervals))
                columns += [[f"{name}, low", *lows], [f"{name}, high", *highs]]
        return csv_text(zip(*columns))

    def markdown(self) -> str:
        def line(cells: Sequence[Cell], strong: bool = False) -> str:
            texts = [(markdown_text(str(cell)), strong or _is_strong(cell)) for cell in cells]
            return "| " + " | ".join(f"**{t}**" if bold and t else t for t, bold in texts) + " |"

        rule = "|" + "|".join("---:" if numeric else "---" for numeric in self.numeric) + "|"
        lines = [line(self.header), rule]
        for name, rows in self.sections:
            lines += [f"| *{markdown_text(name)}* |" + " |" * (len(self.header) - 1)] * bool(name)
            lines += [line(row.cells, row.strong) for row in rows]
        return "\n".join([*lines, *(f"\n{markdown_text(note)}" for note in self.footnotes), ""])

    def latex(self) -> str:
        def text(cell: Cell, strong: bool = False) -> str:
            plain = one_line(str(cell)).translate(str.maketrans(_LATEX))
            return rf"\textbf{{{plain}}}" if plain and (strong or _is_strong(cell)) else plain

        def line(cells: Iterable[Cell], strong: bool = False) -> str:
            return " & ".join(text(cell, strong) for cell in cells) + r" \\"

        columns = "".join("r" if numeric else "l" for numeric in self.numeric)
        lines = [rf"\begin{{tabular}}{{{columns}}}", r"\toprule", line(self.header)]
        for name, rows in self.sections:
            heading = rf"\multicolumn{{{len(columns)}}}{{l}}{{\emph{{{text(name)}}}}} \\"
            lines += [
                r"\midrule",
                *[heading] * bool(name),
                *(line(r.cells, r.strong) for r in rows),
            ]
        table = "\n".join([*lines, r"\bottomrule", r"\end{tabular}"])
        notes = " ".join(map(text, self.footnotes))
        return _FITTED % table + (_FOOTNOTES % notes if notes else "") + "\n"

    def plain(self) -> str:
        """For a terminal. Winners get a star."""
        texts = [self.header, *([one_line(str(cell)) for cell in row.cells] for row in self.rows)]
        widths = [max(map(len, column)) for column in zip(*texts)]
        numeric = self.numeric

        def line(cells: Iterable[Cell]) -> str:
            padded = zip((one_line(str(cell)) for cell in cells), widths, numeric)
            return "  ".join(c.rjust(w) if n else c.ljust(w) for c, w, n in padded).rstrip()

        lines = [self.title, line(self.header), "-" * len(line(self.header))]
        for name, rows in self.sections:
            lines += [f"[{name}]"] * bool(name) + [line(r.cells) + " *" * r.strong for r in rows]
        return "\n".join([*lines, *map(one_line, self.footnotes), ""])


def one_line(text: str) -> str:
    return re.sub(r"[\x00-\x1f\x7f]+", " ", text)


def markdown_text(text: str) -> str:
    return re.sub(r"([\\`*_\[\]<>|&$~])", r"\\\1", one_line(text))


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
