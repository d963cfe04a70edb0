"""The one check of results that were stored elsewhere, before a table or a figure trusts them."""

import math
from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from ...problems.support.errors import InputError
from ...problems.support.text import printable
from ...problems.tensors import Array, entry_pairs
from .record import Record

LARGEST = 1e15
"""No count, time or size reaches this, and products of such numbers cannot overflow."""
PICTURES = ("tensor", "error", "std")
_MARKS = ("sensors", "wells", "electrodes")
_DESCRIPTION = (
    *("identity", "given", "usual_inputs", "track", "version", "problem_version"),
    *("finished", "hardware", "signature", "commit"),
)
"""The fields of a record that do not come from the method's result."""


def _printable(content: Any) -> Any:
    if isinstance(content, str):
        return printable(content)
    if isinstance(content, dict):
        return {printable(key): _printable(value) for key, value in content.items()}
    return [_printable(part) for part in content] if isinstance(content, list) else content


def flaw_in(record: Record) -> str | None:
    """The first number that no run can have given, in words."""
    if record.status == "ok" and "error" not in record.scores:
        return "its status is ok, but it has no score 'error'"
    run = record.identity
    costs = [name for name in Record.model_fields if name.endswith(("_seconds", "_mb", "_bytes"))]
    counts = ("version", "problem_version", "concurrency", "settings_tried")
    amounts = [
        *((name, getattr(record, name)) for name in (*costs, *counts)),
        *((name, getattr(run, name)) for name in ("noise", "seed", "budget", "threads")),
        *(("history", number) for row in record.history for number in row[:2]),
    ]
    errors = [
        *((name, value) for name, value in record.scores.items() if name.startswith("error")),
        *(("history", row[3]) for row in record.history),
    ]
    others = [
        *record.scores.items(),
        *((name, value) for name, value in record.details.items() if isinstance(value, float)),
        *(("signature", value) for value in record.signature),
        *(("history", row[2]) for row in record.history),
    ]
    for named, least, most in ((amounts, 0, LARGEST), (errors, 0, 1e300), (others, -1e308, 1e308)):
        for name, value in named:
            if value is not None and not least <= value <= most:
                shown = f"{value:g}" if isinstance(value, float) else "out of range"
                rule = f"none may be negative or not finite, or above {most:g}"
                return f"its {name} is {shown}, and {rule}"
    return None


def require_sound(record: Record, source: object = None) -> None:
    if flaw := flaw_in(record):
        run = record.identity
        refusal = f"the run of {run.method} on {run.problem} is refused: {flaw}"
        raise InputError(f"{source}: {refusal}" if source else refusal)


def printable_record(content: Any) -> Record:
    """From parsed JSON, with its text made printable. Raises `ValueError` if it is no record."""
    return Record.model_validate(_printable(content))


def sound_or_failed(content: dict[str, Any], parse: Callable[[Any], Record]) -> Record | None:
    """A record with a flaw becomes a failure that is tried again, so its case is not left out.

    None if even its description of the run is unsound.
    """
    flaw = "a value has the wrong type"
    with suppress(ValueError, RecursionError):
        record = parse(content)
        if (flaw := flaw_in(record)) is None:
            return record
    kept = {name: value for name, value in content.items() if name in _DESCRIPTION}
    failure = {"status": "failed", "reason": f"its record is unsound: {flaw}", "transient": True}
    with suppress(ValueError, RecursionError):
        record = parse(kept | failure)
        return None if flaw_in(record) else record
    return None


def are_drawable(fields: Mapping[str, Array]) -> bool:
    """Whether these arrays are as a run's ``fields.npz`` has them."""
    if not {"domain", "tensor", "error"} <= fields.keys():
        return False
    if any(array.dtype.kind != "f" or np.isinf(array).any() for array in fields.values()):
        return False
    domain = fields["domain"]
    if domain.shape not in ((2, 2), (2, 3)) or not (domain[0] < domain[1]).all():
        return False
    dim = domain.shape[1]
    side = math.isqrt(fields["tensor"].size // len(entry_pairs(dim)))
    shapes = dict.fromkeys(PICTURES, (side, side, len(entry_pairs(dim)))) | {"hole": (2, dim)}
    widths = dict.fromkeys(_MARKS, dim) | {"hole_balls": dim + 1}
    for name, array in fields.items():
        is_list = array.ndim == 2 and len(array) > 0 and array.shape[1] == widths.get(name)
        if array.shape != shapes.get(name, array.shape) or (name in widths and not is_list):
            return False
        is_known = np.isfinite(array)
        if name in PICTURES and not is_known.all(axis=-1).any():
            return False
        if name in (*widths, "hole") and not is_known.all():
            return False
    return side > 1
