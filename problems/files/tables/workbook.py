"""Tables in xlsx workbooks. Formulas are never evaluated: their stored values are read."""

import re
import warnings
from collections.abc import Iterator, Sequence
from itertools import islice
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import iterparse

from ...support.errors import InputError, missing_extra
from .columns import Naming, Sheet, require_unpacked_size
from .delimited import HEADER_WITHIN, NUMBERED, RULE
from .numbers import sheet_from_rows

_FORMULA_OR_MERGE = re.compile(rb"<(\w+:)?(f[ >/]|mergeCell )")


def read_xlsx(path: Path, naming: Naming) -> Sheet:
    try:
        import openpyxl
    except ImportError:
        raise missing_extra("reading xlsx", "openpyxl", "files") from None
    require_unpacked_size(path)
    with path.open("rb") as file, warnings.catch_warnings(action="ignore"):
        tables = []
        for sheet in openpyxl.load_workbook(file, read_only=True, data_only=True).worksheets:
            sheet.reset_dimensions()  # some writers state them wrongly
            top = list(islice(sheet.iter_rows(values_only=True), HEADER_WITHIN))
            scores = [naming.score(row) for row in top]
            if any(scores):
                tables.append((sheet, scores.index(max(scores)), top[scores.index(max(scores))]))
        tables = [table for table in tables if _fits(path, naming, table[2])] or tables
        if len(tables) != 1:
            titles = ", ".join(sheet.title for sheet, *_ in tables)
            cause = (
                f"several sheets hold a table ({titles}); keep one"
                if tables
                else "no sheet has a header with x and y"
            )
            raise InputError(f"{path}: {cause}")
        sheet, index, header = tables[0]

        def rows() -> Iterator[tuple[int, list[str]]]:
            below = sheet.iter_rows(min_row=index + 2, max_col=len(header), values_only=True)
            for number, row in enumerate(below, index + 2):
                cells = ["" if cell is None else str(cell) for cell in row]
                is_comment = cells[0].startswith("# ") and not NUMBERED.fullmatch(cells[0])
                if "".join(cells).strip(RULE) and not is_comment:
                    yield number, cells

        places, ignored = naming.interpret(path, header)
        _require_plain_cells(path, sheet, index + 1, {place + 1 for place in places.values()})
        return sheet_from_rows(
            str(path), places, ignored, rows(), naming.text_columns, names=naming.found
        )


def _fits(path: Path, naming: Naming, header: Sequence[object]) -> bool:
    """A sheet of notes does not."""
    try:
        naming.interpret(path, header)
    except InputError:
        return False
    return True


def _require_plain_cells(path: Path, sheet: Any, header: int, columns: set[int]) -> None:
    """Refuse the cells that look filled in a spreadsheet, but would be read as gaps or zeros.

    openpyxl's streaming reader shows neither kind, so this looks at the sheet's own XML.
    """
    from openpyxl.utils.cell import coordinate_to_tuple, range_boundaries

    with sheet._get_source() as source:
        if not _FORMULA_OR_MERGE.search(source.read()):
            return
    # XlsxWriter stores 0 for every formula, and asks for a calculation on opening.
    never_calculated = sheet.parent._archive.read("xl/workbook.xml").count(b'fullCalcOnLoad="1"')
    with sheet._get_source() as source:
        for _, element in iterparse(source):
            tag = element.tag.rpartition("}")[2]
            if tag == "c" and element.find("{*}f") is not None:
                cell = element.get("r", "A1048576")
                value = element.findtext("{*}v")
                row, column = coordinate_to_tuple(cell)
                empty = not value and element.get("t") != "str"
                used = row == header or (row > header and column in columns)
                if used and (empty or (value == "0" and never_calculated)):
                    raise InputError(
                        f"{path}, cell {cell}: the formula has no stored value. Open the workbook "
                        "in a spreadsheet program, recalculate it, and save it"
                    )
            elif tag == "mergeCell":
                left, top, right, _ = (n or 0 for n in range_boundaries(element.get("ref", "")))
                if top > header and any(left <= column <= right for column in columns):
                    raise InputError(
                        f"{path}, cells {element.get('ref')}: they are merged, so only the first "
                        "holds a value. Unmerge them, and fill each one"
                    )
            elif tag == "row":
                element.clear()
