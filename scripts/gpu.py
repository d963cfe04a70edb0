"""The networks on a GPU, against one core of the same machine. It needs a CUDA device."""

import tempfile
from pathlib import Path
from typing import Any

from common import publish

# isort: split
import pandas as pd
import tomli_w
import torch

from anisobench.bench import run
from anisobench.bench.plan.request import Request

METHODS = ("mls-dnn", "pinn")
SMOOTH = "smooth-box-2d:instance=1000"
LAYERS = [256] * 4
LARGE = {"networks": "wide", "tensor_layers": LAYERS, "state_layers": LAYERS, "learning_rate": 5e-3}
"""At the default rate such networks train erratically, on either device."""
SETTINGS = {
    "defaults": "Defaults",
    "recipe": "The paper's recipe, 200 epochs",
    "large": "4 layers of 256, 300 steps",
}
CASES = (
    ("neumann-2d-partial", 0.1, "defaults"),
    ("neumann-3d-partial", 0.05, "defaults"),
    (SMOOTH, 0.01, "defaults"),
    ("neumann-2d-partial", 0.1, "recipe"),
    (SMOOTH, 0.01, "large"),
)


def options_of(method: str, settings: str) -> dict[str, Any]:
    [job] = Request("paper", ["neumann-2d-partial"], [f"{method}-paper"], [0.1]).jobs()
    recipe = {key: value for key, value in job.identity.options.items() if value is not None}
    known = {"recipe": recipe | {"epochs": 200}, "large": LARGE | {"wide_steps": 300}}
    return known.get(settings, {})


def runs_on(device: str, jobs: int | None) -> pd.DataFrame:
    """By problem and method."""
    variants = {
        f"{method}-{settings}": {
            "method": method,
            "options": options_of(method, settings) | {"device": device},
        }
        for method in METHODS
        for settings in SETTINGS
    }
    matrix = [
        {"problems": [problem], "noise": [noise], "methods": [f"{m}-{settings}" for m in METHODS]}
        for problem, noise, settings in CASES
    ]
    with tempfile.TemporaryDirectory() as scratch:
        suite = Path(scratch, "gpu.toml")
        suite.write_text(tomli_w.dumps({"variants": variants, "matrix": matrix}), "utf-8")
        runs = run(suite, jobs=jobs, out=Path(scratch, "runs"), report=False)
    if (runs.status != "ok").any():
        raise SystemExit(f"Some runs on the device {device} failed.")
    return runs.set_index(["problem", "method"])


def row(core: pd.Series, card: pd.Series) -> tuple[str, ...]:
    return (
        f"{core.solve_seconds:.1f}",
        f"{card.solve_seconds:.1f}",
        f"{core.solve_seconds / card.solve_seconds:.1f}",
        f"{core.error:.2g}",
        f"{card.error:.2g}",
    )


if __name__ == "__main__":
    name = torch.cuda.get_device_name()
    cores = runs_on("cpu", max(torch.multiprocessing.cpu_count() // 2, 1))
    card = runs_on("cuda", 1)
    rows = [
        (f"`{problem}`", SETTINGS[settings], f"`{method}`", *row(cores.loc[key], card.loc[key]))
        for problem, _, settings in CASES
        for method in METHODS
        for key in [(problem, f"{method}-{settings}")]
    ]
    text = (
        f"The GPU is an {name}, with torch {torch.__version__}, and it had one run at a time. "
        "A run on the CPU had one core, and half of the cores were idle. Each cell is one run, "
        "with seed 0. Seconds are those of the whole solve, with the preparation of the data on "
        "the CPU and the start of CUDA."
    )
    header = ("Problem", "Settings", "Method", "Core (s)", "GPU (s)", "Times faster")
    publish("gpu", "On a GPU", text, (*header, "Error on the core", "On the GPU"), rows)
