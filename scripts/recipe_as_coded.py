"""The paper's recipe with the details of its authors' code for their isotropic paper."""

import os
import statistics

from common import ROOT, STORES, publish

# isort: split
import pandas as pd

from anisobench.bench import run
from anisobench.bench.reporting.published import _tables

PROBLEMS = ["dirichlet-2d-poly", "neumann-2d-poly"]
AS_CODED = {
    "scale_inputs": False,
    "initialization": "xavier",
    "smooth_decay": True,
    "absolute_bounds": True,
    "lower_bound": 0.1,
    "upper_bound": 10,
    "unprojected_steps": 200,
}


def rows() -> list[tuple[str, ...]]:
    options = {f"mls-dnn.{key}": value for key, value in AS_CODED.items()}
    how = {"options": options, "out": STORES / "authors", "report": False}
    coded = run("paper", problems=PROBLEMS, noise=[0.0], **how).set_index("problem").error
    ours = pd.read_csv(ROOT / "reports/paper/results.csv").set_index(["problem", "noise"]).error
    found = []
    for problem in PROBLEMS:
        tables = _tables()[problem]
        printed = tables["gamma_a_by_noise"][-1][0]
        median = statistics.median(e for row in tables["boundary_by_interior"] for e in row)
        errors = (ours[problem, 0.0], coded[problem], printed, median)
        found.append((f"`{problem}`", *(f"{error:.2e}" for error in errors)))
    return found


if __name__ == "__main__":
    os.chdir(ROOT)
    text = (
        "Exact data, seed 0. The errors of the suite `paper` come from its own report. The last "
        "two columns quote the paper: its headline error, and the median of its table over sample "
        "sizes."
    )
    header = ("Problem", "The suite", "As the authors' code", "Printed", "Printed median")
    publish("recipe_as_coded", "With the details of the authors' code", text, header, rows())
