"""A real cross-hole profile, beside pyGIMLi. Neither its files nor pyGIMLi are in the project.

    python scripts/alert.py FOLDER_WITH_00.dat PYTHON_WITH_PYGIMLI_AND_SCIPY

The readings are those of Kuras et al. (2009), from github.com/gimli-org/timelapseERT (Apache-2.0).
"""

import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

from common import ROOT, publish

HELD_OUT = 0.2
LATER = ("12.dat", "24.dat")
DOMAIN = {"section": "profile", "ground": True}
THEIRS = """
import json, sys, time
import numpy as np, pygimli as pg
from pygimli import meshtools
from pygimli.physics import ert
pg.setThreadCount(1)
whole, held = ert.load(sys.argv[1]), np.array(json.load(open(sys.argv[2])))
places = np.array(whole.sensors())
x, depth = places[:, 0], places[:, 1] + places[:, 2]
whole.setSensors([[a, b, 0] for a, b in zip(x, depth)])
whole["k"] = ert.geometricFactors(whole, dim=2)
whole["rhoa"] = whole["r"] * whole["k"]
# The grid of pyGIMLi's own example for these data: cells of 5 cm, and a margin of eight.
grid = meshtools.createGrid(np.arange(x.min() - 0.4, x.max() + 0.401, 0.05),
                            np.arange(depth.min() - 0.4, 0.001, 0.05), marker=2)
mesh = meshtools.appendTriangleBoundary(grid, xbound=5, ybound=5, marker=1)
kept = whole.copy()
kept.remove(held)
start = time.process_time()
manager = ert.ERTManager(kept)
manager.fop._core.setThreadCount(1)  # its default, the cores less two, may be none
model = manager.invert(mesh=mesh, verbose=True)
took = time.process_time() - start
predictor = ert.ERTManager(whole)
predictor.fop.setData(whole)
predictor.setMesh(mesh)
predicted = np.array(predictor.fop.response(manager.inv.model)) / np.array(whole["k"])
centres = np.array(manager.paraDomain.cellCenters())[:, :2]
json.dump([pg.__version__, took, predicted.tolist(), centres.tolist(), np.array(model).tolist()],
          open(sys.argv[3], "w"))
"""


def theirs(file: Path, held: Any, python: str) -> list[Any]:
    with tempfile.TemporaryDirectory() as name:
        paths = Path(name) / "held.json", Path(name) / "result.json"
        paths[0].write_text(json.dumps(held.tolist()))
        words = [python, "-c", THEIRS, file.resolve(), *paths]
        single = {"BERT_NUM_THREADS": "1"}
        subprocess.run(words, check=True, cwd=name, env=os.environ | single)
        return json.loads(paths[1].read_text())


def draw(maps: dict[str, Callable[[Any], Any]], electrodes: Any) -> None:
    import numpy as np
    from matplotlib.colors import LogNorm
    from matplotlib.figure import Figure

    lower = electrodes.min(axis=0) - 0.1
    upper = electrodes.max(axis=0) + 0.1
    grid = np.stack(np.meshgrid(*map(np.linspace, lower, upper, (210, 85))), axis=-1)
    figure = Figure(figsize=(12, 5), layout="compressed")
    for axes, (title, field) in zip(figure.subplots(2, 2).ravel(), maps.items()):
        style = (
            ("RdBu_r", LogNorm(1 / 4, 4)) if "ratio" in title else ("viridis", LogNorm(2e-3, 0.1))
        )
        values = field(grid.reshape(-1, 2)).reshape(grid.shape[:2])
        figure.colorbar(
            axes.pcolormesh(*grid.transpose(2, 0, 1), values, cmap=style[0], norm=style[1])
        )
        axes.plot(*electrodes.T, "k.", markersize=2)
        axes.set(title=title, aspect="equal", xlabel="x (m)", ylabel="z (m)")
    figure.savefig(ROOT / "reports" / "alert.png", dpi=80)


if __name__ == "__main__":
    if len(sys.argv) != 3:
        sys.exit(__doc__)
    import numpy as np
    from scipy.spatial import KDTree

    from anisobench.methods import solve
    from anisobench.methods.parts import Forward
    from anisobench.problems import from_experiment

    def read(**readings: Path) -> Any:
        return from_experiment(structure="isotropic", domain=DOMAIN, readings=readings)

    first = Path(sys.argv[1]) / "00.dat"
    readings = (whole := read(file=first)).readings()
    held = np.random.default_rng(1).permutation(len(readings)) < HELD_OUT * len(readings)

    def misfit(predicted: Any) -> str:
        return f"{np.median(np.abs(predicted / readings.value - 1)[held]):.1%}"

    version, took, predicted, centres, resistivities = theirs(first, held, sys.argv[2])
    rows = [[f"pyGIMLi {version}, on its example's grid", misfit(predicted), f"{took:.0f}", ""]]
    maps = {"pyGIMLi (S/m)": lambda at: 1 / np.take(resistivities, KDTree(centres).query(at)[1])}
    forward = Forward(whole, 4000)
    for structure in ("isotropic", "diagonal"):
        start = time.process_time()
        kept = readings.take(~held)
        solution = solve(replace(whole, measurements=kept, structure=structure))
        took = time.process_time() - start
        said = solution.notes + solution.warnings
        predicted = forward.predict(solution.tensor(forward.points))
        words = " ".join(
            text
            for text in said
            if ("sotrop" in text[20:] and "method" not in text) or "principal" in text
        )
        rows.append([f"`solve`, {structure}", misfit(predicted), f"{took:.0f}", words])
        maps.setdefault("anisobench (S/m)", lambda at, own=solution: own.tensor(at)[:, 0, 0])
    for name in LATER:
        ratio = solve(read(file=first.with_name(name), baseline=first)).ratio
        maps[f"{name}: ratio to the baseline"] = ratio
    draw(maps, readings.sensors)
    text = (
        "The readings are by Kuras et al. (2009): nine boreholes, at three times while a tracer "
        "moves. Each row is a fit to the same four fifths of `00.dat`, on one thread. There is no "
        "truth, and these readings were among those on which the defaults were developed. The "
        "isotropic map of `solve` has edges, and predicts better than pyGIMLi's. But it also has "
        "specks at electrodes, which probably imitate those electrodes' own errors, so a lower "
        "misfit need not mean a truer map. The option `prior=smooth` of `adjoint` forbids edges. "
        "The lower maps are the change from that file, by `baseline`. A salt tracer cannot lower "
        "the conductivity, so the blue patches are artefacts. They are strong in both maps, which "
        "show no more than where the tracer is.\n\n![The maps of both programs, and the "
        "tracer](alert.png)"
    )
    header = ["Program", "Median misfit on the held-out fifth", "Seconds", "On anisotropy"]
    publish("alert", "A real profile between boreholes", text, header, rows)
