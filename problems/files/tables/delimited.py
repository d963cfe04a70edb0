"""Tables in text files, however they were saved."""

import csv
import re
from collections.abc import Iterable, Iterator
from itertools import chain, islice
from pathlib import Path
from typing import TextIO

from ...support.errors import InputError
from ...support.text import encoding_of
from .columns import Naming, Sheet, require_size
from .numbers import is_number, sheet_from_rows

HEADER_WITHIN = 500
LONGEST_LINE = 1_000_000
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
    return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])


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
    path: Path, lines: Iterable[str], first: int, delimiter: str, header: list[str]
) -> Iterator[tuple[int, list[str]]]:
    width, number, ended, full = len(header), first - 1, True, True

    def content() -> Iterator[str]:
        nonlocal number, ended
        for line in lines:
            number, ended = number + 1, line.endswith("\n")
            if not line.lstrip(' "').startswith(_COMMENT) or _SPREADSHEET_ERROR.match(line):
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
            if cells == header or not "".join(cells).strip():
                continue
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


def read_delimited(path: Path, naming: Naming) -> Sheet:
    with path.open("rb") as raw:
        encoding = encoding_of(raw.read(1 << 16))
        breaks = sum(block.count(b"\n") for block in iter(lambda: raw.read(1 << 24), b""))
    require_size(path, breaks, 0)
    with path.open(encoding=encoding, errors="replace") as file:
        lines = _lines(file, path)
        start = list(islice(lines, HEADER_WITHIN))
        index, delimiter = _find_header(path, start, naming)
        header = _split_header(start[index], delimiter)
        places, ignored = naming.interpret(path, header)
        require_size(path, breaks, len(places))
        rows = _rows(path, chain(start[index + 1 :], lines), index + 2, delimiter, header)
        return sheet_from_rows(str(path), places, ignored, rows, naming.text_columns)
