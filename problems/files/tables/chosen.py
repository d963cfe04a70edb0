"""Columns under the names that the user, or another program, gave them."""

import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from ...support.errors import InputError
from .columns import bare, normalised, unit_of
from .numbers import is_number

USUAL_COORDINATES = {
    axis: (axis, f"Points:{i}", f"Points_{i}", f"Coordinate{axis}", *others)
    for i, (axis, others) in enumerate({"x": ["Easting"], "y": ["Northing"], "z": []}.items())
}
MOST_LISTED = 40


@dataclass(frozen=True)
class Wanted:
    names: Sequence[str]
    """The first of these that the file has is taken."""
    key: str = ""
    """The key of the experiment file that asks for it. Without one, it may be missing."""


def _squeezed(name: str) -> str:
    return re.sub(r"\s", "", name)


def _matches(name: str, header: Sequence[object]) -> list[int]:
    """By the exact name, else in any case and spacing, else without the header's unit."""
    plain = _squeezed(normalised(name))
    for test in (
        lambda cell: str(cell).strip() == name,
        lambda cell: _squeezed(normalised(cell)) == plain,
        lambda cell: _squeezed(bare(cell)) == plain,
    ):
        if found := [place for place, cell in enumerate(header) if test(cell)]:
            return found
    return []


@dataclass
class ChosenNames:
    wanted: Mapping[str, Wanted]
    text_columns: Collection[str] = ()
    header: list[str] = field(default_factory=list)
    """All the names in the file, once it has been read."""
    found: dict[str, str] = field(default_factory=dict)
    """The file's name for each column that was taken."""

    def score(self, cells: Sequence[object]) -> int:
        names = [normalised(cell) for cell in cells if normalised(cell)]
        present = {_squeezed(form) for name in names for form in (name, bare(name))}
        known = sum(
            any(_squeezed(normalised(name)) in present for name in wanted.names)
            for wanted in self.wanted.values()
        )
        if len(names) < 2 or (known < 2 and any(map(is_number, names))):
            return 0
        return 1 + known

    def interpret(
        self, source: str | Path, header: Sequence[object]
    ) -> tuple[dict[str, int], list[str]]:
        self.header = [str(cell).strip(' \t"') for cell in header if normalised(cell)]
        places = {}
        for column, wanted in self.wanted.items():
            found = next(filter(None, (_matches(name, header) for name in wanted.names)), [])
            if len(found) > 1:
                twins = " and ".join(f"'{header[place]}'" for place in found[:2])
                raise InputError(f"{source}: '{wanted.names[0]}' could mean both {twins}")
            if found:
                places[column], self.found[column] = found[0], str(header[found[0]]).strip()
            elif wanted.key:
                raise self.missing(source, wanted)
        if len(units := {unit_of(self.found.get(axis)) or "" for axis in "xyz"} - {""}) > 1:
            listed = ", ".join(sorted(units))
            raise InputError(f"{source}: the coordinates have different units: {listed}")
        return places, [name for name in self.header if name not in self.found.values()]

    def missing(self, source: str | Path, wanted: Wanted) -> InputError:
        listed = ", ".join(f"'{name}'" for name in self.header[:MOST_LISTED])
        more = ", ..." if len(self.header) > MOST_LISTED else ""
        return InputError(
            f"{wanted.key}: {source} has no column '{wanted.names[0]}'. It has {listed}{more}"
        )
