"""Makes everything in ``reports/``. Name some parts to make only those.

Runs are kept in ``results/published``, so an interrupted command goes on where it stopped.
``--keep METHOD`` takes that method's rows from the published table, and does not run it again.
"""

import argparse
import json
import os
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Collection
from dataclasses import replace
from pathlib import Path

from common import ROOT, STORES
from kept_runs import keep_pictures, keep_runs

from anisobench.bench import report, save
from anisobench.bench.api import carry_out
from anisobench.bench.plan.request import Request
from anisobench.bench.store.folder import Store

POLY = ("neumann-2d-poly", "dirichlet-2d-poly")
MATRICES = {
    "sealed": [Request("sealed")],
    "partial": [Request("partial")],
    "like-for-like": [Request("like-for-like")],
    "examples": [Request("examples")],
    "hard": [Request("hard")],
    "experiments": [Request("experiments")],
    "literature": [Request("literature")],
    "sealed-darcy": [Request("sealed-darcy")],
    "unseen": [Request("scripts/unseen/unseen.toml")],
    "sensitivity": [Request("sensitivity")],
    "paper": [Request("paper", noise=[0.05, 0.1]), Request("paper", POLY, noise=[0.0])],
}
SCRIPTS = (
    *("sealed_families", "paper_gap", "partial_gap", "forward_error", "own_data", "adjoint"),
    *("peer", "harness", "speed", "tutorials", "trust", "surveys", "quick"),
)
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


def run_matrix(name: str, kept: Collection[str]) -> None:
    store, table = STORES / name, Path("reports") / name / "results.csv"
    for request in (replace(request, out=store) for request in MATRICES[name]):
        if kept and table.exists():
            jobs = [job for job in request.jobs() if job.identity.method in kept]
            keep_runs(jobs, table, Store(store))
        borrow_runs(request)
        carry_out(request, scheduler=None, retry=False, quiet=False)


def publish_matrix(name: str) -> None:
    store, published = STORES / name, Path("reports") / name
    with tempfile.TemporaryDirectory() as scratch:
        report(store, out=scratch)
        keep_pictures(published, Path(scratch))
        shutil.rmtree(published, ignore_errors=True)
        for file in (file for pattern in KEPT for file in Path(scratch).glob(pattern)):
            target = published / file.relative_to(scratch)
            target.parent.mkdir(parents=True, exist_ok=True)
            shutil.copyfile(file, target)


def ship_records() -> None:
    """Those behind ``--against published``. Commit first, so that they name the right commit."""
    request = Request("v1-quick", out=STORES / "v1-quick")
    carry_out(request, scheduler=None, retry=False, quiet=False)
    save(request.folder, out="bench/published/v1-quick.zip")


if __name__ == "__main__":
    os.chdir(ROOT)
    parts = ["records", *MATRICES, *SCRIPTS]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=", ".join(parts))
    parser.add_argument("--keep", action="append", default=[], metavar="METHOD")
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - set(parts):
        sys.exit(f"No part called {', '.join(sorted(unknown))}. Choose from {', '.join(parts)}.")
    for part in arguments.parts or parts:
        if part == "records":
            ship_records()
        elif part in MATRICES:
            run_matrix(part, arguments.keep)
            publish_matrix(part)
        else:
            subprocess.run([sys.executable, f"scripts/{part}.py"], check=True)
