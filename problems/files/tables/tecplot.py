"""Tecplot's ASCII files: ordered and finite-element zones, packed by point or by block."""

import logging
import re
from math import prod
from pathlib import Path

import numpy as np

from ...support.errors import InputError
from ...support.text import decoded, encoding_of
from ...tensors import Array
from .arrays import sheet_from_arrays
from .columns import Naming, Sheet

MOST_REPEATS = 20_000_000
_RECORD = re.compile(r"^[ \t]*(?=ZONE\b|TEXT\b|GEOMETRY\b|CUSTOMLABELS\b)", re.I | re.M)
_FIRST_NUMBERS = re.compile(r"^[ \t]*[-+.\d]", re.M)
_PARAMETER = re.compile(r'(\w+)\s*=\s*("(?:\\.|[^"])*"|\([^)]*\)|[^\s,]+)')
_VARIABLES = re.compile(
    r"^\s*VARIABLES\s*=(.*?)(?=^\s*(?:TITLE|FILETYPE|\w*AUXDATA)\b|^\s*[-+.\d]|\Z)",
    re.I | re.M | re.S,
)


def is_tecplot(start: bytes) -> bool:
    text = start.decode(encoding_of(start), errors="replace").lstrip("\ufeff").replace("\r", "\n")
    return bool(re.search(r"^\s*VARIABLES\s*=", text, re.I | re.M))


def read_tecplot(path: Path, naming: Naming) -> Sheet:
    """Zones follow one another as rows, and a column ``zone`` numbers them."""
    head, *records = _RECORD.split(re.sub(r"(?m)^\s*#.*$", "", decoded(path)))
    listed = _VARIABLES.search(head)
    names = [a or b for a, b in re.findall(r'"([^"]*)"|([^\s,"]+)', listed[1] if listed else "")]
    zones: list[list[Array | None]] = []
    for record in [r for r in records if r[:4].upper() == "ZONE"] or [head]:
        zones.append(_zone(path, record, len(names), zones))
    if len(zones) > 1:
        logging.getLogger("anisobench").warning(
            '%s: its %d zones are read together. If they are separate tests, set test = "zone".',
            *(path, len(zones)),
        )
    columns = {
        name: np.concatenate(parts)
        for name, *parts in zip(names, *zones)
        if all(part is not None for part in parts)
    }
    sizes = [next(len(part) for part in zone if part is not None) for zone in zones]
    numbers = {"zone": np.repeat(np.arange(1.0, len(zones) + 1), sizes)} if len(zones) > 1 else {}
    return sheet_from_arrays(path, numbers | columns, naming)


def _variable_set(text: str) -> list[int]:
    """``1-3,5`` counts from one."""
    spans = [[int(end) for end in part.split("-")] for part in text.split(",") if part.strip()]
    return [number - 1 for span in spans for number in range(span[0], span[-1] + 1)]


def _numbers(path: Path, text: str) -> Array:
    words = text.replace(",", " ").lower().replace("d", "e").split()
    counts = [int(word.partition("*")[0]) if "*" in word else 1 for word in words]
    if sum(counts) - len(counts) > MOST_REPEATS or min(counts, default=1) < 1:
        raise InputError(f"{path}: its repeat counts stand for more than {MOST_REPEATS:,} values")
    return np.repeat(np.array([word.rpartition("*")[2] for word in words], dtype=float), counts)


def _zone(
    path: Path, record: str, count: int, earlier: list[list[Array | None]]
) -> list[Array | None]:
    """Each variable at the nodes; None for one that lives on the cells or is passive."""
    start = found.start() if (found := _FIRST_NUMBERS.search(record)) else len(record)
    given = {key.upper(): value.upper() for key, value in _PARAMETER.findall(record[:start])}
    values = _numbers(path, record[start:])
    sizes = [int(given[axis]) for axis in "IJK" if axis in given]
    nodes = int(given.get("N") or given.get("NODES") or (prod(sizes) if sizes else 0))
    nodes = nodes or len(values) // max(count, 1)
    cells = int(given.get("E") or given.get("ELEMENTS") or prod(max(n - 1, 1) for n in sizes))
    on_cells = re.findall(r"\[([^\]]*)\]\s*=\s*CELLCENTERED", given.get("VARLOCATION", ""))
    centred = [number for text in on_cells for number in _variable_set(text)]
    if "[" not in (places := given.get("VARLOCATION", "")):  # a plain list, one word a variable
        centred = [n for n, word in enumerate(re.findall(r"\w+", places)) if word != "NODAL"]
    variables: dict[int, Array | None] = {}
    for text, zone in re.findall(r"\[([^\]]*)\](?:\s*=\s*(\d+))?", given.get("VARSHARELIST", "")):
        variables |= {n: earlier[int(zone or 0) - 1][n] for n in _variable_set(text)}
    if passive := re.search(r"PASSIVEVARLIST\s*=\s*\(?\[([^\]]*)", record[:start], re.I):
        variables |= dict.fromkeys(_variable_set(passive[1]))
    stored = [number for number in range(count) if number not in variables]
    lengths = [cells if number in centred else nodes for number in stored]
    if not nodes or len(values) < sum(lengths):
        raise InputError(f"{path}: zone {len(earlier) + 1} has fewer values than its header states")
    # Old and new versions of Tecplot differ in their default, so the first line decides.
    one_node_a_line = len(_numbers(path, record[start:].partition("\n")[0])) == len(stored)
    packing = given.get("DATAPACKING") or given.get("F") or ("POINT" if one_node_a_line else "")
    if packing.endswith("POINT") and not centred:
        parts = list(values[: sum(lengths)].reshape(nodes, -1).T)
    else:
        parts = np.split(values, np.cumsum(lengths))
    variables |= {n: None if n in centred else part for n, part in zip(stored, parts)}
    return [variables[number] for number in range(count)]
