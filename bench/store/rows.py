"""Stored runs as rows."""

import json
import re
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from .record import Record

if TYPE_CHECKING:
    import pandas as pd

COLUMNS = (
    *("problem", "method", "noise", "seed", "status", "error", "error_observed"),
    *("error_unobserved", "setup_seconds", "solve_seconds", "peak_memory_mb"),
    *("error_constant", "coverage", "given", "reason", "base_method", "threads", "concurrency"),
    *("version", "problem_version", "converged", "cpu_seconds", "aids"),
    *("error_angle", "error_ratio"),
)
_NUMBERS = (*COLUMNS[5:13], "cpu_seconds", "error_angle", "error_ratio")
_TRAINING = ("trained_on", "training_seconds")


def natural(text: str) -> list[Any]:
    """A sort key under which ``interior=5000`` comes before ``interior=10000``."""
    parts = re.split(r"(\d+(?:\.\d+)?(?:e-?\d+)?)", text)
    return [float(part) if index % 2 else part for index, part in enumerate(parts)]


def in_order(records: Sequence[Record]) -> list[Record]:
    def place(record: Record) -> tuple[Any, ...]:
        run = record.identity
        return natural(run.problem), run.noise, record.display_order, natural(run.method), run.seed

    return sorted(records, key=place)


def row(record: Record) -> dict[str, Any]:
    run = record.identity
    lists = {"given": " ".join(record.given), "aids": " ".join(record.aids)}
    values = vars(record) | vars(run) | lists
    return (
        {name: values.get(name) for name in COLUMNS}
        | record.scores
        | {
            name: value
            for name, value in record.details.items()
            if name not in COLUMNS and name not in record.scores
        }
        | {"options": json.dumps(run.options), "run": run.key, "commit": record.commit}
        | ({name: values[name] for name in _TRAINING} if record.trained_on else {})
        | ({"settings_tried": record.settings_tried} if record.settings_tried else {})
    )


def frame(records: Sequence[Record]) -> "pd.DataFrame":
    import pandas as pd

    rows = pd.DataFrame([row(record) for record in records], columns=None if records else COLUMNS)
    return rows.astype(dict.fromkeys(_NUMBERS, float))
