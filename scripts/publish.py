"""Makes everything in ``reports/``. Name some parts to make only those.

Runs are kept in ``results/published``, so an interrupted command goes on where it stopped.
"""

import json
import os
import shutil
import subprocess
import sys
import tempfile
from dataclasses import replace
from pathlib import Path

from common import ROOT, STORES

from anisobench.bench import report
from anisobench.bench.api import carry_out
from anisobench.bench.plan.request import Request

PARTIAL_2D = ("neumann-2d-partial", "dirichlet-2d-partial")
PARTIAL_3D = ("neumann-3d-partial", "dirichlet-3d-partial")
POLY = ("neumann-2d-poly", "dirichlet-2d-poly")
MATRICES = {
    "partial": [Request("examples", PARTIAL_2D, seeds=5), Request("examples", PARTIAL_3D)],
    "examples": [Request("examples")],
    "hard": [Request("hard")],
    "experiments": [Request("experiments")],
    "literature": [Request("literature")],
    "sealed": [Request("sealed")],
    "sealed-darcy": [Request("sealed-darcy")],
    "coverage": [Request("coverage")],
    "unseen": [Request("scripts/unseen/unseen.toml")],
    "sensitivity": [Request("sensitivity")],
    "paper": [Request("paper", POLY, noise=[0.0, 0.1]), Request("paper", PARTIAL_2D, noise=[0.1])],
}
SCRIPTS = ("paper_gap", "forward_error", "own_data", "adjoint", "peer", "harness", "speed")
KEPT = ("report.md", "results.csv", "tables/*.tex", "figures/*.png")
"""What a git host can show, and the LaTeX. The page and the PDFs would quadruple the size."""


def borrow_runs(request: Request) -> None:
    """Copy the runs that another part has already made, and name this part's command in them."""
    for job in request.jobs():
        target = request.folder / "runs" / job.identity.key
        record = next(STORES.glob(f"*/runs/{job.identity.key}/record.json"), None)
        if record and not target.exists():
            shutil.copytree(record.parent, target)
            renamed = json.loads(record.read_bytes()) | {"command": request.command()}
            (target / "record.json").write_text(json.dumps(renamed), "utf-8")


def publish_matrix(name: str) -> None:
    store, published = STORES / name, Path("reports") / name
    for request in (replace(request, out=store) for request in MATRICES[name]):
        borrow_runs(request)
        carry_out(request, scheduler=None, retry=False, quiet=False)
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
            subprocess.run([sys.executable, f"scripts/{part}.py"], check=True)
