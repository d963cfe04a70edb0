"""Columns under the names that the user, or another program, gave them."""

import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path

from ...support.errors import InputError
from .columns import MAX_COLUMNS, bare, normalised, unit_of
from .numbers import is_number
from .units import require_one_unit

USUAL_COORDINATES = {
    axis: (axis, f"Points:{i}", f"Points_{i}", f"Coordinate{axis}", *others)
    for i, (axis, others) in enumerate({"x": ["Easting"], "y": ["Northing"], "z": []}.items())
}
MOST_LISTED = 40
_PARAMETER = re.compile(r"=(-?\d+\.?\d*(?:e[-+]?\d{1,3})?)")


@dataclass(frozen=True)
class Wanted:
    names: Sequence[str]
    """The first of these that the file has is taken."""
    key: str = ""
    """The key of the experiment file that asks for it. Without one, it may be missing."""


def _squeezed(name: str) -> str:
    """Without spaces, and with a time such as 0.10000000000000001 as people write it."""
    return _PARAMETER.sub(lambda found: f"={float(found[1]):.12g}", re.sub(r"\s", "", name))


def _indexed(header: Sequence[object]) -> list[dict[str, list[int]]]:
    """The places by the exact name, then in any case and spacing, then without the unit."""
    tables: list[dict[str, list[int]]] = [{}, {}, {}]
    for place, cell in enumerate(header):
        forms = (str(cell).strip(), _squeezed(normalised(cell)), _squeezed(bare(cell)))
        for table, form in zip(tables, forms):
            table.setdefault(form, []).append(place)
    return tables


def _matches(name: str, tables: list[dict[str, list[int]]]) -> list[int]:
    plain = _squeezed(normalised(name))
    return tables[0].get(name) or tables[1].get(plain) or tables[2].get(plain) or []


@dataclass
class ChosenNames:
    wanted: Mapping[str, Wanted]
    text_columns: Collection[str] = ()
    header: list[str] = field(default_factory=list)
    """All the names in the file, once it has been read."""
    found: dict[str, str] = field(default_factory=dict)
    """The file's name for each column that was taken."""

    @cached_property
    def _sought(self) -> set[str]:
        return {_squeezed(normalised(n)) for wanted in self.wanted.values() for n in wanted.names}

    def score(self, cells: Sequence[object]) -> int:
        names = [name for cell in cells[:MAX_COLUMNS] if (name := normalised(cell))]
        known = len(self._sought & {_squeezed(form) for n in names for form in (n, bare(n))})
        if len(names) < 2 or (known < 2 and any(map(is_number, names))):
            return 0
        return 1 + known

    def interpret(
        self, source: str | Path, header: Sequence[object]
    ) -> tuple[dict[str, int], list[str]]:
        self.header = [str(cell).strip(' \t"') for cell in header if normalised(cell)]
        if len(header) > MAX_COLUMNS:
            raise InputError(f"{source}: more than {MAX_COLUMNS} columns")
        places = {}
        tables = _indexed(header)
        self.found = {}
        for column, wanted in self.wanted.items():
            found = next(filter(None, (_matches(name, tables) for name in wanted.names)), [])
            if len(found) > 1:
                twins = " and ".join(f"'{header[place]}'" for place in found[:2])
                raise InputError(f"{source}: '{wanted.names[0]}' could mean both {twins}")
            if found:
                places[column] = found[0]
                self.found[column] = str(header[found[0]]).strip()
            elif wanted.key:
                raise self.missing(source, wanted)
        require_one_unit(source, {column: unit_of(name) for column, name in self.found.items()})
        taken = set(self.found.values())
        return places, [name for name in self.header if name not in taken]

    def missing(self, source: str | Path, wanted: Wanted) -> InputError:
        listed = ", ".join(f"'{name}'" for name in self.header[:MOST_LISTED])
        more = ", ..." if len(self.header) > MOST_LISTED else ""
        return InputError(
            f"{wanted.key}: {source} has no column '{wanted.names[0]}'. It has {listed}{more}"
        )
