"""The real soil slab. Its files are not part of the project: give the folder that holds them.

``examples/soil-slab.toml`` says where the readings are from. If the folder also holds the authors'
inversion as ``authors-inversion.csv`` (x, y, resistivity), the two are compared.
"""

import shutil
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path

from common import ROOT, command, publish

READINGS = "td_10112018Procd.dat"
HELD_OUT = 0.2


def held_out_misfit(folder: Path, structure: str) -> tuple[float, float, tuple[str, ...], Callable]:
    """Solves on four fifths of the file's rows, and predicts the rest on a finer mesh."""
    import time
    from dataclasses import replace

    import numpy as np

    from anisobench.methods import solve
    from anisobench.methods.parts import Forward
    from anisobench.problems import read_experiment

    whole = replace(read_experiment(folder / "soil-slab.toml"), structure=structure)
    readings = whole.readings()
    held = np.random.default_rng(1).permutation(len(readings)) < HELD_OUT * len(readings)
    start = time.perf_counter()
    solution = solve(replace(whole, measurements=readings.take(~held)))
    took = time.perf_counter() - start
    forward = Forward(whole, 6000)
    predicted = forward.predict(solution.tensor(forward.points))
    misfit = float(np.median(np.abs(predicted / readings.value - 1)[held]))
    return misfit, took, solution.notes + solution.warnings, solution.tensor


def correlation(source: Path, tensor: Callable) -> str:
    import numpy as np
    import pandas as pd

    if not (source / "authors-inversion.csv").exists():
        return ""
    theirs = pd.read_csv(source / "authors-inversion.csv").query(
        "0.09 < x < 0.44 and 0.08 < y < 0.43"
    )
    ours = np.log(np.linalg.det(tensor(theirs[["x", "y"]].to_numpy())))
    return f"{np.corrcoef(ours, -np.log(theirs.resistivity))[0, 1]:.2f}"


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(f"Usage: python scripts/soil_slab.py FOLDER_WITH_{READINGS}")
    source = Path(sys.argv[1])
    rows = []
    with tempfile.TemporaryDirectory() as name:
        scratch = Path(name)
        for file in (source / READINGS, ROOT / "examples/soil-slab.toml"):
            shutil.copyfile(file, scratch / file.name)
        figure = ROOT / "reports/soil_slab.png"
        took, memory = command(
            "solve", scratch / "soil-slab.toml", "-o", scratch / "slab.csv", "--figure", figure
        )
        for structure in ("isotropic", "full"):
            misfit, solving, findings, tensor = held_out_misfit(scratch, structure)
            said = " ".join(
                text
                for text in findings
                if ("isotrop" in text and "because" not in text) or "principal" in text
            )
            rows.append(
                (
                    structure,
                    f"{100 * misfit:.2f}%",
                    correlation(source, tensor),
                    f"{solving:.0f}",
                    said,
                )
            )
    text = (
        "The readings are by B. Mary and L. Peruzzo; [the experiment "
        "file](../examples/soil-slab.toml) names their source. The whole command on all of them "
        f"takes {took:.0f} s and {memory:.0f} MB on one core, and draws the map below, in siemens "
        "per metre. Each row of the table is a fit to four fifths of the readings. The "
        "correlation is that of log conductivity with the authors' inversion, between the "
        "electrodes. These readings were among those on which the defaults were developed, and "
        "there is no truth. An anisotropy of a few percent could also come from small errors in "
        "the slab's geometry.\n\n![The slab's conductivity and its standard "
        "deviation](soil_slab.png)"
    )
    header = (
        "Structure",
        "Median misfit on the held-out fifth",
        "Correlation",
        "Seconds",
        "What solve says of anisotropy",
    )
    publish("soil_slab", "A real slab of soil", text, header, rows)
