"""A simulated experiment as the files that a user would have: its set-up, and its readings."""

import os
from pathlib import Path
from typing import Any

import numpy as np
import tomli_w

from ...simulation.experiment_problem import ExperimentProblem
from ...support.storage import write_atomically
from ...survey.observations import Observations
from ..writing import write_table
from .readings_file import beside


def write_experiment(problem: ExperimentProblem, data: Observations, path: Path) -> Path:
    """Returns the table of readings, which lies beside the experiment file."""
    readings, axes, table = data.measurements, "xyz"[: data.dim], path.with_suffix(".csv")
    if readings.is_difference.any():
        columns = {"test": readings.excitation + 1, **dict(zip(axes, readings.points.T))}
        references = np.where(
            readings.is_difference[:, None], readings.sensors[readings.reference], np.nan
        )
        columns |= {f"{axis}_ref": values for axis, values in zip(axes, references.T)}
        columns["u"] = readings.value
    else:
        columns = dict(zip(axes, readings.sensors.T))
        columns |= {f"u_{k}": u for k, u in enumerate(readings.on_grid(data.excitations)[0].T, 1)}
    keys: dict[str, Any] = {"format": 1, **problem.keys, "readings": {"file": table.name}}
    tables = keys.get("excitation") or [{} for _ in problem.planned.setup.excitations]
    keys["excitation"] = [
        {k: v for k, v in given.items() if k in ("f", "conditions")}
        | (
            {
                "wells": [
                    {"at": w.at, "rate": w.rate} | ({"radius": w.radius} if w.radius else {})
                    for w in own.wells
                ]
            }
            if own.wells
            else {}
        )
        for given, own in zip(tables, problem.planned.setup.excitations)
    ]
    if problem.withheld_boundary:
        keys["condition"] = [
            c | {"potential": "unknown"} if "potential" in c else c for c in keys["condition"]
        ]
    for heading, key in (("domain", "mesh"), ("shape", "file")):
        if name := keys.get(heading, {}).get(key):
            moved = os.path.relpath(beside(problem.folder, name), path.parent)
            keys[heading] = keys[heading] | {key: Path(moved).as_posix()}
    write_table(table, columns)
    write_atomically(
        path, "# A simulated experiment, for anisobench solve.\n" + tomli_w.dumps(keys)
    )
    return table
