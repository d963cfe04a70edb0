"""The pumping test at Cape Cod. Its readings are not part of the project: give their folder.

The folder holds ``drawdowns.csv``, with one row for each observation well after about 72 hours. Its
columns are ``r_ft``, ``screen_top_depth_ft``, ``screen_length_ft`` and ``drawdown_ft``.
"""

import shutil
import sys
import tempfile
from pathlib import Path

from common import ROOT, publish  # isort: skip
import numpy as np
import pandas as pd

from anisobench.methods import solve
from anisobench.problems import read_experiment

SHORT_FEET = 10
QUOTED = (
    ("The authors' fit to the whole transient (quoted)", "0.233", "0.142", ""),
    ("An independent study, as the authors give it (quoted)", "0.242", "0.195", ""),
)


def screens(source: Path) -> pd.DataFrame:
    wells = pd.read_csv(source / "drawdowns.csv")
    middles = wells.screen_top_depth_ft + wells.screen_length_ft / 2
    return pd.DataFrame(
        {"x": wells.r_ft, "y": -middles, "u": -wells.drawdown_ft, "length": wells.screen_length_ft}
    )


def fitted(readings: pd.DataFrame) -> list[str]:
    """The radial and the vertical conductivity with their deviations, and any warnings."""
    with tempfile.TemporaryDirectory() as scratch:
        experiment = shutil.copy(ROOT / "examples/cape-cod.toml", scratch)
        readings.to_csv(Path(scratch) / "screens.csv", index=False)
        solution = solve(read_experiment(experiment))
    assert solution.std
    point = np.array([[50.0, -50.0]])
    values = solution.tensor(point)[0].diagonal()
    deviations = solution.std(point)[0].diagonal()
    cells = [f"{value:.3f} +- {deviation:.3f}" for value, deviation in zip(values, deviations)]
    return [*cells, " ".join(solution.warnings) or "None"]


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit("Usage: python scripts/cape_cod.py FOLDER_WITH_drawdowns.csv")
    every = screens(Path(sys.argv[1]))
    short = every[every.length < SHORT_FEET].assign(length=0)
    rows = [
        (f"`solve`, all {len(every)} screens, each as the mean along it", *fitted(every)),
        (f"`solve`, the {len(short)} short screens, each as a point", *fitted(short)),
        *QUOTED,
    ]
    text = (
        "These are real drawdowns in a sand and gravel aquifer, from Moench, Garabedian and "
        "LeBlanc (USGS Professional Paper 1629), by way of github.com/klkuhlm/unconfined. `solve` "
        "fits a uniform, axisymmetric tensor to one reading from each well, after 72 hours of "
        "pumping, with [this experiment file](../examples/cape-cod.toml). No default was tuned on "
        "these readings. The heads were then still falling, though at about one rate everywhere, "
        "and the falling water table is [outside the "
        "model](../docs/solve-your-own-data.md#outside-the-model). The authors fitted the same "
        "test, so their values are no independent truth. The independent study has a higher "
        "vertical value than both fits. Conductivities are in feet per minute, with one standard "
        "deviation."
    )
    header = ("Estimate", "Radial", "Vertical", "Warnings")
    publish("cape_cod", "A real pumping test at Cape Cod", text, header, rows)
