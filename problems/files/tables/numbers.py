"""Cells of text as numbers: gaps, decimal commas and Fortran's exponents."""

import re
from collections.abc import Collection, Iterable, Mapping, Sequence
from itertools import chain, islice

import numpy as np

from ...support.errors import InputError
from ...tensors import Array
from .columns import Sheet, require_size, unit_of
from .summaries import Row, note_summary, row_of_totals, without_labelled_summaries
from .units import differ, require_one_unit

ROWS_PER_CHUNK = 20_000
_GAPS: dict[str, str] = dict.fromkeys(
    ("", "na", "n/a", "#n/a", "null", "none", "-", "--", "missing"), "nan"
)
_PLAIN = str.maketrans({",": ".", "d": "e", "\u2212": "-", "\u2013": "-", "\xa0": " "})
_BARE_EXPONENT = re.compile(r"^([+-]?\d*\.\d+)([+-]\d{3})$")
_COULD_BE_THOUSANDS = re.compile(r"\s*[+-]?[1-9]\d{0,2},\d{3}\s*")
_GROUPED = re.compile(r"\s*[+-]?\d{1,3}([,.'\u2019 \xa0\u202f]\d{3})+([.,]\d+)?\s*")


def is_number(cell: str) -> bool:
    return _number(cell) is not None and any(character.isdigit() for character in cell)


def is_cell(cell: str) -> bool:
    """A number or a gap."""
    return _number(cell) is not None


def _number(cell: str) -> float | None:
    text = cell.lower().translate(_PLAIN).strip(" \t'")
    try:
        return None if "_" in text else float(_BARE_EXPONENT.sub(r"\1e\2", _GAPS.get(text, text)))
    except ValueError:
        return None


def rounding_of(values: Array) -> float:
    """The step of the last decimal that any of them has."""
    values = values[np.isfinite(values)]
    decimals = (n for n in range(10) if np.allclose(values.round(n), values, rtol=1e-12, atol=0))
    return 10.0 ** -next(decimals, np.inf)


class Converter:
    """Converts columns, and watches that the whole file uses one decimal mark."""

    def __init__(self, source: str) -> None:
        self._source = source
        self._first: dict[str, str] = {}
        self._surely_decimal = False

    def _where(self, rows: Sequence[int], name: str, cells: Sequence[str], index: int) -> str:
        column = f", column {name}" if name else ""
        return f"{self._source}, row {rows[index]}{column}: '{cells[index].strip()[:40]}'"

    def convert(self, rows: Sequence[int], name: str, cells: Sequence[str]) -> Array:
        joined = "".join(cells)
        try:
            if "_" in joined:
                raise ValueError
            values = np.array([float(cell or "nan") for cell in cells])
        except ValueError:
            found = [_number(cell) for cell in cells]
            if None in found:
                place = self._where(rows, name, cells, found.index(None))
                if _GROUPED.fullmatch(cells[found.index(None)]):
                    raise InputError(
                        f"{place} has a thousands separator; save the numbers without it"
                    ) from None
                raise InputError(
                    f"{place} is not a number; leave a gap empty, or write NaN"
                ) from None
            values = np.array(found)
        for index in np.flatnonzero(np.isinf(values))[:1]:
            raise InputError(f"{self._where(rows, name, cells, index)} is not finite")
        for mark in ".,":
            if mark in joined and mark not in self._first:
                index = next(i for i, cell in enumerate(cells) if mark in cell)
                self._first[mark] = self._where(rows, name, cells, index)
        if "," in joined and not self._surely_decimal:
            self._surely_decimal = any(
                "," in c and not _COULD_BE_THOUSANDS.fullmatch(c) for c in cells
            )
        return values

    def finish(self) -> None:
        if len(self._first) == 2:
            raise InputError(
                f"{self._first[',']} has a comma, but other numbers have a decimal point "
                f"({self._first['.'].removeprefix(self._source + ', ')}): use one mark throughout"
            )
        if "," in self._first and not self._surely_decimal:
            raise InputError(
                f"{self._first[',']} may hold a decimal comma or a thousands "
                "separator: use decimal points"
            )


def _with_units(source: str, names: Mapping[str, str], cells: Mapping[str, str]) -> dict[str, str]:
    """The file's ``names`` of the columns, with the units in the ``cells`` below them."""
    named = dict(names)
    for column, cell in cells.items():
        name = names.get(column, column)
        unit = cell.strip(" []()")
        if differ(unit_of(name) or "", unit):
            raise InputError(f"{source}, column {name}: the row of units says '{unit}' instead")
        if not (is_cell(unit) or unit_of(name)):
            named[column] = f"{name} ({unit})"
    require_one_unit(source, {column: unit_of(name) for column, name in named.items()})
    return named


def sheet_from_rows(
    source: str,
    places: dict[str, int],
    ignored: list[str],
    rows: Iterable[Row],
    text_columns: Collection[str] = (),
    is_bare: bool = False,
    names: Mapping[str, str] | None = None,
) -> Sheet:
    """``rows``: each one's number and cells, as many as the header has.

    ``is_bare``: whether all rows are data, with no units above them and no totals below.
    ``names``: what the file calls the columns.
    """
    # Several names may mean one column, which is then converted once.
    first = {(place, name in text_columns): name for name, place in reversed(places.items())}
    twins = {name: first[place, name in text_columns] for name, place in places.items()}
    distinct = {name: places[name] for name in twins.values()}
    names = dict(names or {})
    converter = Converter(source)
    numbers = []
    remaining = iter(rows)
    parts: dict[str, list[Array]] = {name: [] for name in distinct}
    labels: dict[str, dict[str, int]] = {name: {} for name in text_columns if name in places}
    if not is_bare and (top := next(remaining, None)):
        cells = {name: top[1][place] for name, place in places.items() if name not in labels}
        if any(map(is_number, top[1])) or all(map(is_cell, cells.values())):
            remaining = chain([top], remaining)
        else:
            names = _with_units(source, names, cells)
            remaining = (row for row in remaining if row[1] != top[1])  # in joined files
        remaining = without_labelled_summaries(source, remaining, [places[n] for n in labels])
    while chunk := list(islice(remaining, ROWS_PER_CHUNK)):
        at = [number for number, _ in chunk]
        numbers += at
        require_size(source, len(numbers), len(distinct))
        for name, place in distinct.items():
            column = [cells[place] for _, cells in chunk]
            if (seen := labels.get(name)) is not None:
                codes = [seen.setdefault(cell.strip(), len(seen)) for cell in column]
                parts[name].append(np.array(codes, dtype=float))
            else:
                parts[name].append(converter.convert(at, names.get(name, name), column))
    converter.finish()
    if not numbers:
        raise InputError(f"{source}: there is a header, but no rows of data")
    columns = {name: np.concatenate(parts.pop(name)) for name in distinct}
    numeric = [column for name, column in columns.items() if name not in labels]
    if not is_bare and (totals := row_of_totals(numeric)) is not None:
        note_summary(source, numbers.pop(totals))
        columns = {name: np.delete(column, totals) for name, column in columns.items()}
    return Sheet(
        source,
        {name: columns[twin] for name, twin in twins.items()},
        np.array(numbers),
        ignored,
        {name: list(seen) for name, seen in labels.items()},
        names,
    )
