"""Tables in text files, however they were saved."""

import csv
import re
from collections.abc import Iterable, Iterator
from itertools import chain, islice
from pathlib import Path
from typing import TextIO

from ...support.errors import InputError
from ...support.text import encoding_of
from . import paraview
from .arrays import sheet_from_arrays
from .columns import Naming, Sheet, require_size
from .numbers import is_number, sheet_from_rows

HEADER_WITHIN = 500
LONGEST_LINE = 1_000_000
NUMBERED = re.compile(r"\d+|# ?\d[\w-]*")
"""A row's label."""
RULE = " \t\xa0-=_+:|\u2013\u2014"
"""A row of nothing but these is empty, or a line that was drawn across the table."""
_DELIMITERS = ("\t", ";", ",", "|", " ")
_COMMENT = ("#", "%", "//", "!")
_SPREADSHEET_ERROR = re.compile(r'[ "]*#(N/A|[A-Z]+(/0)?[!?]|#+"?[,;\t])')
"""A cell such as #DIV/0! starts a row of data, not a comment."""
_SPACED_NAME = re.compile(
    r"""(?:"[^"]*"|[^\s\[(]+)(?:\s*[\[(][^\])]*[\])]\S*)*(?:\ @\ (?:\d+:\ )?\S+(?:(?<=,)\ \S+)*)?"""
)
"""Between spaces, a name takes its unit with it, and COMSOL's ``@ t=0, p=1``."""


def _lines(file: TextIO, path: Path) -> Iterator[str]:
    while line := file.readline(LONGEST_LINE):
        if len(line) == LONGEST_LINE:
            raise InputError(f"{path}: a line is longer than {LONGEST_LINE:,} characters")
        yield line.lstrip("\ufeff").rstrip("\x1a\0")


def _split_header(line: str, delimiter: str) -> list[str]:
    line = line.rstrip("\n").lstrip("#%/!")
    if delimiter == " ":
        return _SPACED_NAME.findall(line)
    names: list[str] = []
    for cell in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), []):
        # COMSOL does not quote the comma in a name such as T (K) @ q=2, h=1.
        if delimiter == "," and names and "@" in names[-1] and re.match(r"[\w.]+(\(\d+\))?=", cell):
            names[-1] += f", {cell}"
        else:
            names.append(cell)
    return names


def _find_header(path: Path, lines: list[str], naming: Naming) -> tuple[int, str]:
    """The line with the most known names before the numbers start, and its delimiter."""
    best = (0, 0, "")
    for index, line in enumerate(lines):
        splits = {d: _split_header(line[:100_000].replace("\0", ""), d) for d in _DELIMITERS}
        delimiter = max(splits, key=lambda d: naming.score(splits[d]))
        if score := naming.score(splits[delimiter]):
            best = max(best, (score, index, delimiter))
        elif best[0] and not line.startswith(_COMMENT) and sum(map(is_number, splits[best[2]])) > 1:
            break
    if not best[0]:
        raise InputError(
            f"{path}: no header found. One of the first {HEADER_WITHIN} lines must name the "
            "columns, x and y among them"
        )
    return best[1], best[2]


def _rows(
    path: Path, lines: Iterable[str], first: int, delimiter: str, header: list[str], labelled: bool
) -> Iterator[tuple[int, list[str]]]:
    """``labelled``: whether the first column holds no reading, so that #1 may be a label."""
    width = len(header)
    number = first - 1
    ended = True
    full = True
    longest = 0
    marks: dict[bool, int] = {}

    def is_labelled_row(line: str) -> bool:
        cells = line.split(None if delimiter == " " else delimiter)
        if (
            not labelled
            or len(cells) != width
            or not NUMBERED.fullmatch(label := cells[0].strip(' "'))
        ):
            return False
        marks.setdefault("#" in label, number)
        if len(marks) == 2:
            raise InputError(
                f"{path}, row {marks[True]}: its # may be part of a label, or may make the row a "
                "comment, as other rows are numbered without one. Remove the # or the row"
            )
        return True

    def content() -> Iterator[str]:
        nonlocal number, ended
        for line in lines:
            number = number + 1
            ended = line.endswith("\n")
            is_comment = line.lstrip(' "').startswith(_COMMENT)
            if is_labelled_row(line) or not is_comment or _SPREADSHEET_ERROR.match(line):
                yield line

    def spaced(line: str) -> list[str]:
        singly = line.rstrip("\n").split(" ")
        return singly if len(singly) == width and len(line.split()) < width else line.split()

    table = (
        map(spaced, content())
        if delimiter == " "
        else csv.reader(content(), delimiter=delimiter, skipinitialspace=True, strict=False)
    )
    try:
        for cells in table:
            if cells == header or not "".join(cells).strip(RULE):
                continue
            longest = max(longest, len(cells))
            if len(cells) != width:
                found = f"{path}, row {number}: {len(cells)} cells under a header of {width}"
                if "".join(cells[width:]).strip():
                    raise InputError(
                        f"{found}; is a comma both decimal mark and separator?"
                        if delimiter == ","
                        else found
                    )
                if len(cells) < width and delimiter == " ":
                    raise InputError(f"{found}; between spaces, write NaN for a gap")
                if len(cells) < width and full and not ended:
                    raise InputError(f"{found}; the file seems cut off")
                full &= len(cells) > width
                cells = (cells + [""] * width)[:width]
            yield number, cells
    except csv.Error as error:
        raise InputError(f"{path}, row {number}: {error}; is a quotation mark left open?") from None
    if longest and "".join(header[longest:]).strip():
        raise InputError(
            f"{path}: its header has {width} names, but no row has more than {longest} cells. Does "
            f"a name hold the separator '{delimiter}'? If so, put that name in quotation marks"
        )


def read_delimited(path: Path, naming: Naming) -> Sheet:
    with path.open("rb") as raw:
        encoding = encoding_of(raw.read(1 << 16))
        raw.seek(0)
        counts = [(b.count(b"\n"), b.count(b"\r")) for b in iter(lambda: raw.read(1 << 24), b"")]
        raw.seek(max(raw.tell() - 2, 0))
        is_ended = not {*raw.read()}.isdisjoint(b"\r\n")
    breaks = max(map(sum, zip(*counts)))
    require_size(path, breaks - HEADER_WITHIN, 0)
    with path.open(encoding=encoding, errors="replace") as file:
        lines = _lines(file, path)
        start = list(islice(lines, HEADER_WITHIN))
        index, delimiter = _find_header(path, start, naming)
        breaks -= index + is_ended
        require_size(path, breaks, 0)
        header = _split_header(start[index], delimiter)
        below = (path, chain(start[index + 1 :], lines), index + 2, delimiter, header)
        if paraview.needs_care(header):
            every = {name.strip(' "'): place for place, name in enumerate(header) if name}
            whole = sheet_from_rows(str(path), every, [], _rows(*below, False), is_bare=True)
            columns = paraview.by_time(path, paraview.without_invalid(whole.columns))
            return sheet_from_arrays(path, columns, naming)
        places, ignored = naming.interpret(path, header)
        numeric = {place for name, place in places.items() if name not in naming.text_columns}
        require_size(path, breaks, len(numeric))
        rows = _rows(*below, labelled=0 not in numeric)
        return sheet_from_rows(
            str(path), places, ignored, rows, naming.text_columns, names=naming.found
        )
