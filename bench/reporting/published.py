"""The errors that the paper prints, looked up for a run."""

import tomllib
from functools import cache
from pathlib import Path
from typing import Any

from ...problems.registry import split_parameters
from ..plan.job import Identity


@cache
def _tables() -> dict[str, Any]:
    return tomllib.loads(Path(__file__).with_suffix(".toml").read_text("utf-8"))


def published_error(run: Identity) -> float | None:
    """The paper's figure for MLS-DNN under the same settings, or else under its standard ones."""
    axes = _tables()
    name, parameters = split_parameters(run.problem)
    if run.base_method != "mls-dnn" or not isinstance(axes.get(name), dict):
        return None

    def look_up(**where: Any) -> float | None:
        (row, i), (column, j) = where.items()
        if i not in axes[row] or j not in axes[column]:
            return None
        return axes[name][f"{row}_by_{column}"][axes[row].index(i)][axes[column].index(j)]

    layers = run.options.get("tensor_layers")
    if parameters:
        if run.noise or set(parameters) - {"boundary", "interior"}:
            return None
        boundary = parameters.get("boundary", 1000)
        interior = parameters.get("interior", 10_000)
        return look_up(boundary=int(boundary), interior=int(interior))
    if layers and not run.noise and (found := look_up(width=layers[0], depth=len(layers) + 1)):
        return found
    return look_up(gamma_a=run.options.get("gamma_a") or 1e-5, noise=run.noise)


@cache
def quoted_benchmarks() -> dict[str, Any]:
    return tomllib.loads(Path(__file__).with_name("literature.toml").read_text("utf-8"))
