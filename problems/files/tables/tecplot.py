"""Tecplot's ASCII files: ordered and finite-element zones, packed by point or by block."""

import logging
import re
from functools import partial
from itertools import accumulate
from math import prod
from pathlib import Path

import numpy as np

from ...support.errors import InputError
from ...support.text import decoded, encoding_of
from ...tensors import Array
from .arrays import sheet_from_arrays
from .columns import MAX_COLUMNS, Naming, Sheet, require_size
from .numbers import is_number

MOST_REPEATS = 20_000_000
CORNERS = {"LINESEG": 2, "TRIANGLE": 3, "QUADRILATERAL": 4, "TETRAHEDRON": 4, "BRICK": 8}
"""By the type of element: how many numbers each adds after the values."""
_RECORD = re.compile(r"^[ \t]*(?=ZONE\b|TEXT\b|GEOMETRY\b|CUSTOMLABELS\b)", re.I | re.M)
_FIRST_NUMBERS = re.compile(r"^[ \t]*[-+.\d*]", re.M)
_QUOTED = r'"(?:\\.|[^"\\])*+"'
_PARAMETER = re.compile(rf"\b(\w++)\s*+=\s*+({_QUOTED}|\([^()]*+\)|\[[^\[\]]*+\]|[^\s,]+)")
_COMMENT = re.compile(r"^[ \t]*+#.*", re.M)
_AUXILIARY = re.compile(rf"\b[A-Z]{{0,7}}AUXDATA\s++(?:\d++\s++)?[\w.]++\s*+=\s*+{_QUOTED}", re.I)
_VARIABLES = re.compile(
    r"^[ \t]*+VARIABLES\s*+=(.*?)(?=^[ \t]*+(?:(?:TITLE|FILETYPE|\w*AUXDATA)\b|[-+.\d])|\Z)",
    re.I | re.M | re.S,
)
_log = logging.getLogger("anisobench")
Zone = list[Array | None]
"""Each variable at the nodes; None for one that lives on the cells or is passive."""


def is_tecplot(start: bytes) -> bool:
    text = start.decode(encoding_of(start), errors="replace").lstrip("\ufeff").replace("\r", "\n")
    return bool(re.search(r"^[ \t]*VARIABLES\s*=", text, re.I | re.M))


def read_tecplot(path: Path, naming: Naming) -> Sheet:
    """Zones follow one another as rows, and a column ``zone`` numbers them."""
    text = _COMMENT.sub("", decoded(path))
    text = _AUXILIARY.sub(
        lambda found: "\n" * found[0].count("\n"), text
    )  # rows keep their numbers
    records = _RECORD.split(text)
    first_rows = accumulate((record.count("\n") for record in records), initial=1)
    listed = _VARIABLES.search(records[0])
    names = [a or b for a, b in re.findall(r'"([^"]*)"|([^\s,"]+)', listed[1] if listed else "")]
    if not 0 < len(names) <= MAX_COLUMNS:
        raise InputError(f"{path}: VARIABLES must name from 1 to {MAX_COLUMNS} columns")
    of_zones = [pair for pair in zip(records, first_rows) if pair[0][:4].upper() == "ZONE"]
    reader = _Zones(path, len(names))
    for record, row in of_zones or [(records[0], 1)]:
        reader.add(record, row)
    zones = reader.zones
    if len(zones) > 1:
        _log.warning(
            '%s: its %d zones are read together. If they are separate tests, set test = "zone".',
            *(path, len(zones)),
        )
    columns = {
        name: partial(np.concatenate, parts)
        for name, *parts in zip(names, *zones)
        if all(part is not None for part in parts)
    }
    if dropped := [name for name in names if name not in columns]:
        _log.warning(
            "%s: %s have no values at the nodes, and are left out", path, ", ".join(dropped)
        )
    numbers = np.repeat(np.arange(1.0, len(zones) + 1), reader.sizes)
    return sheet_from_arrays(path, ({"zone": numbers} if len(zones) > 1 else {}) | columns, naming)


class _Zones:
    """Reads one zone after another, within one limit on what they may stand for."""

    def __init__(self, path: Path, variables: int) -> None:
        self._path = path
        self._variables = variables
        self._repeats = 0
        self._nodes = 0
        self._assumed: set[str] = set()
        self.zones: list[Zone] = []
        self.sizes: list[int] = []

    def _fault(self, cause: str) -> InputError:
        return InputError(f"{self._path}: zone {len(self.zones) + 1} {cause}")

    def _variable_set(self, text: str) -> set[int]:
        """``1-3,5`` counts from one. Numbers beyond the last variable mean nothing."""
        spans = {tuple(map(int, part.split("-"))) for part in text.split(",") if part.strip()}
        return {n for span in spans for n in range(span[0] - 1, min(span[-1], self._variables))}

    def _numbers(self, text: str, row: int) -> Array:
        """``row``: the number of the first line of ``text``."""
        words = text.replace(",", " ").lower().replace("d", "e").split()
        try:
            counts = [int(word.partition("*")[0]) if "*" in word else 1 for word in words]
            values = np.array([word.rpartition("*")[2] for word in words], dtype=float)
        except ValueError:
            raise self._bad_word(text, row) from None
        self._repeats += sum(counts) - len(counts)
        if self._repeats > MOST_REPEATS or min(counts, default=1) < 1:
            raise InputError(
                f"{self._path}: its repeat counts stand for more than {MOST_REPEATS:,} values"
            )
        return np.repeat(values, counts)

    def _bad_word(self, text: str, row: int) -> InputError:
        for number, line in enumerate(text.split("\n"), row):
            for word in line.replace(",", " ").split():
                count, star, value = word.lower().replace("d", "e").rpartition("*")
                if not is_number(value) or (star and not count.isdecimal()):
                    hint = "; Fortran writes stars for one that is too wide" * (word[0] == "*")
                    return InputError(
                        f"{self._path}, row {number}: '{word[:40]}' is not a number{hint}"
                    )
        return self._fault("holds something that is not a number")

    def _centred(self, places: str) -> set[int]:
        if "[" not in places:  # a plain list, one word a variable
            return {n for n, word in enumerate(re.findall(r"\w+", places)) if word != "NODAL"}
        return self._variable_set(
            ",".join(re.findall(r"\[([^\[\]]*)\]\s*=\s*CELLCENTERED", places))
        )

    def _not_stored(self, given: dict[str, str]) -> dict[int, Array | None]:
        """The variables that are shared with an earlier zone, or are passive."""
        variables: dict[int, Array | None] = {}
        shared = re.findall(r"\[([^\[\]]*)\](?:\s*=\s*(\d+))?", given.get("VARSHARELIST", ""))
        for text, zone in shared[: self._variables]:
            if not self.zones or int(zone or 0) > len(self.zones):
                raise self._fault("shares variables with a zone that does not come before it")
            variables |= {n: self.zones[int(zone or 0) - 1][n] for n in self._variable_set(text)}
        passive = given.get("PASSIVEVARLIST", "").strip("([]) ")
        return variables | dict.fromkeys(self._variable_set(passive))

    def _require_count(self, given: dict[str, str], spare: int, cells: int) -> None:
        """``spare``: the numbers beyond the values. Only elements and neighbours may follow."""
        kind = (given.get("ET") or given.get("ZONETYPE") or "").removeprefix("FE")
        is_ordered = kind in ("", "ORDERED") and given.keys().isdisjoint({"E", "ELEMENTS"})
        is_open = "FACENEIGHBORCONNECTIONS" in given or not (is_ordered or kind in CORNERS)
        listed = CORNERS.get(kind, 0) * cells
        lacks_elements = spare == 0 or "CONNECTIVITYSHAREZONE" in given
        if spare < 0 or (spare < listed and not lacks_elements):
            raise self._fault("has fewer values than its header states")
        if spare > listed and not is_open:
            raise self._fault("has more values than its header states. Correct I, J, K or N there")

    def _count(self, given: dict[str, str], *names: str) -> int:
        """The value of the first of these parameters that is given, or else zero."""
        for name in (name for name in names if name in given):
            if not re.fullmatch(r"\+?\d{1,18}", given[name]):
                raise self._fault(f"has {name}={given[name][:20]}, which is not a whole number")
            return int(given[name])
        return 0

    def _packing(self, given: dict[str, str], is_one_node_a_line: bool) -> str:
        """Old and new versions of Tecplot differ in their default, so the first line decides."""
        if stated := given.get("DATAPACKING") or given.get("F"):
            return stated
        packing = "POINT" if is_one_node_a_line else "BLOCK"
        if packing not in self._assumed:
            self._assumed.add(packing)
            _log.warning(
                "%s: it states no packing, and is read as packed by %s. If that is wrong, write "
                "DATAPACKING=%s in the line ZONE.",
                *(self._path, packing.lower(), "BLOCK" if is_one_node_a_line else "POINT"),
            )
        return packing

    def add(self, record: str, row: int) -> None:
        start = found.start() if (found := _FIRST_NUMBERS.search(record)) else len(record)
        given = {key.upper(): value.upper() for key, value in _PARAMETER.findall(record[:start])}
        values = self._numbers(record[start:], row + record.count("\n", 0, start))
        centred = self._centred(given.get("VARLOCATION", ""))
        variables = self._not_stored(given)
        stored = [number for number in range(self._variables) if number not in variables]
        sizes = [self._count(given, axis) for axis in "IJK" if axis in given]
        nodes = self._count(given, "N", "NODES") or (prod(sizes) if sizes else 0)
        nodes = nodes or len(values) // max(len(stored), 1)
        cells = self._count(given, "E", "ELEMENTS") or prod(max(n - 1, 1) for n in sizes)
        if min(nodes, cells) < 1:
            raise self._fault("has fewer values than its header states")
        self._nodes += nodes
        require_size(self._path, self._nodes, self._variables)
        lengths = [cells if number in centred else nodes for number in stored]
        self._require_count(given, len(values) - sum(lengths), cells)
        first_line = self._numbers(record[start:].partition("\n")[0], row)
        if self._packing(given, len(first_line) == len(stored)).endswith("POINT") and not centred:
            parts = list(values[: sum(lengths)].reshape(nodes, -1).T)
        else:
            parts = np.split(values, np.cumsum(lengths, dtype=int))
        variables |= {n: None if n in centred else part for n, part in zip(stored, parts)}
        self.zones.append([variables[number] for number in range(self._variables)])
        self.sizes.append(nodes)
