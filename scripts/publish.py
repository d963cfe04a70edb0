"""Makes the pages in ``reports/``. Name some parts to make only those.

The name of a suite whose records ship with the package completes those records.
Runs are kept in ``results/published``, so an interrupted command goes on where it stopped.
"""

import argparse
import json
import os
import re
import shutil
import subprocess
import sys
import tempfile
from dataclasses import replace
from pathlib import Path

from common import ROOT, STORES
from shipping import SHIPPED, ship

from anisobench.bench import figure, report
from anisobench.bench.api import carry_out
from anisobench.bench.plan.request import Request

POLY = ("neumann-2d-poly", "dirichlet-2d-poly")
MATRICES = {
    "partial": [Request("partial")],
    "examples": [Request("examples")],
    "literature": [Request("literature")],
    "darcy": [Request("darcy")],
    "sensitivity": [Request("sensitivity")],
    "paper": [Request("paper", noise=[0.05, 0.1]), Request("paper", POLY, noise=[0.0])],
}
LENDERS = {
    "v2": [],
    "v2-quick": [],
    "v2-dev": [SHIPPED / "v2-quick.zip", ROOT / "reports/study/runs.zip"],
    "v1": [],
    "v1-quick": [],
}
"""The suites whose records ship, and other records that serve for the runs that they share."""
ENTRANTS = ("jinns", "pcga-v2", "dolfinx-adjoint")
"""Entries of the leaderboard that the report of ``v2`` shows too."""
SCRIPTS = (
    *("recipe_as_coded", "race", "own_networks", "stripes"),
    *("paper_gap", "partial_gap", "forward_error", "own_data", "adjoint"),
    *("peer", "harness", "speed", "tutorials", "trust", "surveys", "images", "study"),
    *("failures", "priors"),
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


def run_matrix(name: str) -> None:
    for request in (replace(request, out=STORES / name) for request in MATRICES[name]):
        borrow_runs(request)
        carry_out(request, scheduler=None, retry=False, quiet=False)


def remove_ranking(folder: Path) -> None:
    """Only the benchmark ranks the methods. The other suites hold cases that they were tuned on."""
    page = folder / "report.md"
    sections = re.split(r"(?m)^(?=## )", page.read_text("utf-8"))
    page.write_text("".join(own for own in sections if not own.startswith("## Ranking\n")), "utf-8")
    for file in [*folder.glob("*/ranking*")]:
        file.unlink()


def publish_matrix(name: str, *entries: str) -> None:
    published = Path("reports") / name
    with tempfile.TemporaryDirectory() as scratch:
        report(STORES / name, *entries, out=scratch)
        shutil.rmtree(published, ignore_errors=True)
        for file in (file for pattern in KEPT for file in Path(scratch).glob(pattern)):
            target = published / file.relative_to(scratch)
            target.parent.mkdir(parents=True, exist_ok=True)
            shutil.copyfile(file, target)


def publish_v2() -> None:
    """The report, and the picture of the README, which shows the first case of the suite."""
    publish_matrix("v2", *ENTRANTS)
    page = Path("reports/v2/report.md")
    text = page.read_text("utf-8")
    # A report opens with the methods that are not built in, which it takes for the reader's own.
    _, rest = re.split(r"(?=On the \d+ case)", text, maxsplit=1)
    page.write_text(f"# anisobench: v2\n\n{rest}", "utf-8")
    figure(
        "fields",
        STORES / "v2",
        out="reports/v2/fields.png",
        problems=["smooth-box-2d:instance=3000"],
        noise=[0.01],
        methods=["mls-dnn", "fem", "pinn-unaided"],
        width=4,
    )


if __name__ == "__main__":
    os.chdir(ROOT)
    parts = [*LENDERS, *MATRICES, *SCRIPTS]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=", ".join(parts))
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - set(parts):
        sys.exit(f"No part called {', '.join(sorted(unknown))}. Choose from {', '.join(parts)}.")
    for part in arguments.parts or parts:
        if part in LENDERS:
            ship(part, lenders=LENDERS[part])
            if part == "v2":
                publish_v2()
        elif part in MATRICES:
            run_matrix(part)
            publish_matrix(part)
            remove_ranking(Path("reports") / part)
        else:
            subprocess.run([sys.executable, f"scripts/{part}.py"], check=True)
