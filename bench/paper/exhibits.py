"""Writing one figure or one table to a file. Each function returns a caption for it."""

import warnings
from pathlib import Path

from matplotlib.figure import Figure

from ...problems.files.writing import require_writable
from ...problems.support.errors import InputError, unknown_name
from ...problems.support.storage import write_atomically
from ..published.joined import Joined
from ..reporting.cases import cases, percent
from ..reporting.figures import fields
from ..reporting.figures.style import line_styles, rendered, styled
from ..reporting.tables.formats import Table, one_line
from . import curves, tables
from .series import SCALED_NOTE, by_method, by_noise, by_parameter, series

WIDTHS = {"column": 3.15, "page": 6.45}
"""In inches. These fit LaTeX's article with two columns, which is narrower than most journals."""
LEAST_WIDTH = 2.0
MOST_WIDTH = 30.0
FIGURES = ("fields", "noise", "parameter", "time")
TABLES = ("noise", "ranking")
FONT_SIZE = 8
DOTS_PER_INCH = 300


def _inches(width: str | float) -> float:
    try:
        inches = WIDTHS.get(str(width)) or float(width)
    except ValueError:
        inches = 0.0
    if not LEAST_WIDTH <= inches <= MOST_WIDTH:
        raise InputError(
            f"--width {width}: give column, page, or {LEAST_WIDTH:g} to {MOST_WIDTH:g} inches"
        )
    return inches


def _fields(joined: Joined, width: float) -> tuple[Figure, str]:
    case, *others = cases(joined.records)
    if others:
        titles = "; ".join(example.title for example in [case, *others[:3]])
        raise InputError(
            f"these runs have {1 + len(others)} cases, such as {titles}. Choose one with "
            "--problem and --noise"
        )
    runs = {entry.method: entry for entry in case.entries if entry.has_run}
    stored = {
        m: joined.fields(entry.typical) if entry.finished else None for m, entry in runs.items()
    }
    pictures = {method: arrays for method, arrays in stored.items() if arrays}
    lacking = ", ".join(method for method in runs if method not in pictures)
    if not pictures or (lacking and joined.selection.methods):
        raise InputError(
            f"there is no picture of {lacking or 'any method'} on {case.title}. A failed run has "
            "none, and saved results have them for the first case of each family only"
        )
    styles = line_styles(joined.records, joined.labels)
    caption = (
        f"The truth and the reconstructions on {case.title}, each from its run with the median "
        "error. The ellipses lie along the principal directions. The size of the error has a "
        "logarithmic scale, and the number on it is the relative L2 error."
    )
    caption += f" There is no picture of {lacking}." * bool(lacking)
    return fields.comparison("", pictures, styles, runs, width), caption


def _curves(
    kind: str, joined: Joined, column: str, parameter: str | None, width: float
) -> tuple[Figure, str]:
    axes = {"noise": by_noise, "time": by_method}
    axis = by_parameter(parameter, joined.records) if parameter else axes[kind]
    found = series(cases(joined.records), column, axis)
    # A grid's points make one curve, which takes the style of the first.
    first = {method: found.records(method)[0] for method in found.points}
    by_label = line_styles(list(first.values()), joined.labels)
    styles = {method: by_label[record.identity.method] for method, record in first.items()}
    has_bands = len({record.identity.seed for record in found.all_records}) > 1
    notes = ["Lines are means, and bands span the seeds."] if has_bands else []
    notes += found.notes
    if kind == "time":
        figure = curves.against_time(found, styles, width)
        notes.insert(0, curves.TIME_NOTE)
        if any(record.source for record in found.all_records):
            notes.append(SCALED_NOTE)
    elif parameter:
        figure = curves.against_axis(found, styles, width, parameter, _plain)
    else:
        figure = curves.against_axis(found, styles, width, "Noise", percent)
    against = parameter or {"noise": "the noise", "time": "CPU time"}[kind]
    return figure, " ".join([f"{found.title} against {against}.", *notes])


def _plain(value: float | str) -> str:
    return value if isinstance(value, str) else f"{value:g}"


def write_figure(
    kind: str,
    joined: Joined,
    out: Path,
    column: str,
    parameter: str | None,
    width: str | float | None,
) -> str:
    if kind not in FIGURES:
        raise unknown_name("figure", kind, FIGURES)
    if (kind == "parameter") != bool(parameter):
        raise InputError("--parameter NAME goes with the figure 'parameter', and only with that")
    if column != "error" and kind in ("fields", "time"):
        raise InputError(f"the figure '{kind}' shows the L2 error, and takes no --column")
    require_writable(out, (".pdf", ".png", ".svg"))
    inches = _inches(width or ("page" if kind == "fields" else "column"))
    with styled(FONT_SIZE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        if kind == "fields":
            figure, caption = _fields(joined, inches)
        else:
            figure, caption = _curves(kind, joined, column, parameter, inches)
        write_atomically(out, rendered(figure, out.suffix.lower()[1:], False, DOTS_PER_INCH))
    return caption


def make_table(kind: str, joined: Joined, columns: list[str]) -> Table:
    if kind not in TABLES:
        raise unknown_name("table", kind, TABLES)
    if kind == "ranking" and columns:
        raise InputError("the table 'ranking' takes no --column")
    grouped = cases(joined.records)
    return (
        tables.ranking_table(grouped)
        if kind == "ranking"
        else tables.noise_table(grouped, columns or ["error"])
    )


def write_table(table: Table, out: Path) -> None:
    """In LaTeX, the caption is a comment in the first line."""
    forms = {
        ".tex": lambda: f"% {one_line(table.caption)}\n{table.latex()}",
        ".md": table.markdown,
        ".csv": table.csv,
    }
    require_writable(out, tuple(forms))
    write_atomically(out, forms[out.suffix.lower()]())
