"""Time, memory and error of ``anisobench solve`` on images, on one rank and on two.

Name a folder of further experiments, each with a ``truth.csv``, to measure those too. Finished
rows are kept in ``results/published/images``, so an interrupted command goes on from there.
"""

import json
import subprocess
import sys
import time
from pathlib import Path
from statistics import median

from common import ROOT, STORES, publish

CASES = [
    *((name, 0.02, 1) for name in ("current-2d", "power-2d", "magnitude-2d", "bz-2d", "bz-3d")),
    ("bz-3d:voxels=64", 0.02, 1),
    ("bz-3d:voxels=64", 0.02, 2),
    ("tori", 0.01, 1),
    ("bz-3d:voxels=128", 0.02, 1),
]
PROGRAM = Path(sys.executable).with_name("anisobench")
METER = """import resource, subprocess, sys
subprocess.run(sys.argv[1:], check=True)
print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)"""
"""A child inherits its parent's peak of memory, so a small process stands between."""


def solve(experiment: Path, out: Path, ranks: int, *more: object) -> dict[str, float | str]:
    launcher = [PROGRAM.with_name("mpiexec"), "-n", ranks] if ranks > 1 else []
    words = [*launcher, PROGRAM, "solve", experiment, "-o", out, *more]
    start = time.perf_counter()
    done = subprocess.run([sys.executable, "-c", METER, *map(str, words)], stdout=subprocess.PIPE)
    if done.returncode:
        sys.exit(f"{experiment} failed")
    seconds = time.perf_counter() - start
    said = done.stdout.decode()
    stated = said.partition("needs about ")[2].split()[0]
    return {"seconds": seconds, "gb": int(said.split()[-1]) / 1e6, "stated": stated}


def errors(tensors, std, truth) -> dict[str, float]:  # noqa: ANN001
    from anisobench.problems.scoring import Scorer

    ones = 1.0 + 0 * truth[:, 0, 0]
    return Scorer(truth[:, 0], ones, truth, ones > 0).scores(tensors, std)


def simulated(name: str, noise: float, ranks: int, folder: Path) -> dict[str, float | str]:
    import numpy as np

    from anisobench.problems import get_problem
    from anisobench.problems.files.nifti import Scan
    from anisobench.problems.geometry.box import product_grid
    from anisobench.problems.tensors import unpack

    label = name.replace(":voxels=", "-")
    experiment = folder / f"{label}.toml"
    out = folder / f"{label}-{ranks}.nii"
    if not experiment.exists():
        subprocess.run(
            [PROGRAM, "export", name, "--noise", str(noise), "-o", experiment], check=True
        )
    row = solve(experiment, out, ranks)
    problem = get_problem(name)

    def tensors(path: Path) -> np.ndarray:
        whole = path.with_stem(f"{path.stem}_tensor")
        values = Scan.open(whole if whole.exists() else path).volumes()
        return unpack(values.reshape(-1, values.shape[-1]))

    grid = Scan.open(out).grid(dim := problem.domain.dim)
    found = tensors(out)
    within = product_grid([np.array([-0.25, 0.25])] * dim) @ grid.edges.T
    truth = sum(problem.tensor(grid.centroids + offset) for offset in within) / len(within)
    std = Scan.open(out.with_stem(f"{out.stem}_std")).volumes().reshape(grid.size, -1)
    sizes = np.linalg.det(found)[:, None, None] ** (1 / dim)
    std = unpack(std) if std.shape[1] > 1 else std[..., None] * np.abs(found) / sizes
    if ranks > 1:
        one = tensors(folder / f"{label}-1.nii")
        row["gap"] = float(np.linalg.norm(found - one) / np.linalg.norm(one))
    return row | errors(found, std, truth) | {"voxels": " x ".join(map(str, grid.shape))}


def given(experiment: Path, folder: Path) -> dict[str, float | str]:
    import pandas as pd

    from anisobench.problems.tensors import unpack

    at = experiment.with_name("truth.csv")
    out = folder / f"{experiment.parent.name}.csv"
    row = solve(experiment, out, 1, "--at", at)
    found = pd.read_csv(out)
    truth = pd.read_csv(at)
    parts = (found.filter(regex="^a"), found.filter(regex="^std_"), truth.filter(regex="^a"))
    return row | errors(*(unpack(part.to_numpy()) for part in parts)) | {"voxels": ""}


if __name__ == "__main__":
    (folder := ROOT / STORES / "images").mkdir(parents=True, exist_ok=True)
    kept = folder / "rows.json"
    rows = json.loads(kept.read_text("utf-8")) if kept.exists() else {}
    for name, noise, ranks in CASES:
        if (label := f"`{name}`" + f", {ranks} ranks" * (ranks > 1)) not in rows:
            rows[label] = simulated(name, noise, ranks, folder)
            kept.write_text(json.dumps(rows), "utf-8")
    for path in map(Path, sys.argv[1:]):
        if (label := f"The sample `{path.name}`") not in rows:
            rows[label] = given(path / "experiment.toml", folder)
            kept.write_text(json.dumps(rows), "utf-8")
    if "turns" not in rows["`bz-3d:voxels=64`"]:
        # The machine's speed drifts, so the two are timed in turns.
        pair = [rows["`bz-3d:voxels=64`"], rows["`bz-3d:voxels=64`, 2 ranks"]]
        files = folder / "bz-3d-64.toml", folder / "again.nii"
        turns = [[solve(*files, ranks)["seconds"] for ranks in (1, 2)] for _ in range(2)]
        for row, times in zip(pair, zip(*turns)):
            row |= {"seconds": median([row["seconds"], *times]), "turns": 3}
        kept.write_text(json.dumps(rows), "utf-8")
    gap = next(row["gap"] for row in rows.values() if "gap" in row)
    text = (
        "Each row is one whole command with the defaults and one thread for each MPI rank, from "
        "reading the files to writing the page, while nothing else ran. The noise is 2% of each "
        "image's root mean square, and 1% on the tori. Errors are relative L2 against the truth's "
        "mean over each voxel. The defaults were tuned on these cases. The samples in the last "
        "rows were simulated with other code, and are not part of the project. The tensors from "
        f"one rank and from two differ by a relative {gap:.1e}, and those two times are medians of "
        "three runs."
    )
    cells = [
        [
            *(label, row["voxels"], f"{row['error']:.3f}", f"{row['error_constant']:.2f}"),
            *(f"{row['coverage']:.0%}", f"{row['seconds']:.0f}", f"{row['gb']:.1f}", row["stated"]),
        ]
        for label, row in rows.items()
    ]
    header = ["Case", "Voxels", "Error", "Best constant", "In the 95% bars", "Seconds", "GB a rank"]
    publish("images", "Images at their own size", text, [*header, "GB forecast"], cells)
