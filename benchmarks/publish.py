"""Makes everything in ``reports/``. Name some parts to make only those.

Runs are kept in ``results/published``, so an interrupted command goes on where it stopped.
"""

import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

from common import ROOT

from anisobench.bench import load_results, report

STORES = Path("results/published")
PARTIAL_2D = "--problem neumann-2d-partial --problem dirichlet-2d-partial"
PARTIAL_3D = "--problem neumann-3d-partial --problem dirichlet-3d-partial"
POLY = "--problem neumann-2d-poly --problem dirichlet-2d-poly"
MATRICES = {
    "partial": [f"examples {PARTIAL_2D} --seeds 5", f"examples {PARTIAL_3D}"],
    "examples": ["examples"],
    "hard": ["hard"],
    "coverage": ["coverage"],
    "unseen": ["benchmarks/unseen/unseen.toml"],
    "sensitivity": ["sensitivity"],
    "paper": [f"paper {POLY} --noise 0 --noise 0.1", f"paper {PARTIAL_2D} --noise 0.1"],
}
SCRIPTS = ("paper_gap", "forward_error", "own_data", "harness", "speed")
KEPT = ("report.md", "results.csv", "tables/*.tex", "figures/*.png")
"""What a git host can show, and the LaTeX. The page and the PDFs would quadruple the size."""


def borrow_runs(source: Path, target: Path) -> None:
    """Spare `examples` the runs that it shares with `partial`."""
    if (source / "runs").is_dir():
        for key in load_results(source).query("seed < 3").run:
            shutil.copytree(source / "runs" / key, target / "runs" / key, dirs_exist_ok=True)


def publish_matrix(name: str) -> None:
    store, published = STORES / name, Path("reports") / name
    if name == "examples":
        borrow_runs(STORES / "partial", store)
    for arguments in MATRICES[name]:
        command = ["run", *arguments.split(), "--out", str(store), "--no-report"]
        status = subprocess.run([sys.executable, "-m", "anisobench.bench", *command]).returncode
        if status not in (0, 1):  # failed runs are results too
            sys.exit(status)
    with tempfile.TemporaryDirectory() as scratch:
        report(store, out=scratch)
        shutil.rmtree(published, ignore_errors=True)
        for file in (file for pattern in KEPT for file in Path(scratch).glob(pattern)):
            target = published / file.relative_to(scratch)
            target.parent.mkdir(parents=True, exist_ok=True)
            shutil.copyfile(file, target)


if __name__ == "__main__":
    os.chdir(ROOT)
    parts = [*MATRICES, *SCRIPTS]
    if unknown := set(sys.argv[1:]) - set(parts):
        sys.exit(f"No part called {', '.join(sorted(unknown))}. Choose from {', '.join(parts)}.")
    for part in sys.argv[1:] or parts:
        if part in MATRICES:
            publish_matrix(part)
        else:
            subprocess.run([sys.executable, f"benchmarks/{part}.py"], check=True)
