"""Rows of a published ``results.csv`` as stored runs, for methods that have not changed since."""

import csv
import json
import re
import shutil
from collections.abc import Collection
from pathlib import Path

from anisobench.bench.plan.job import Job
from anisobench.bench.store.folder import Store
from anisobench.bench.store.record import Outcome, Record

SCORES = ("error", "coverage", "half_width", "misclassified")
COSTS = ("setup_seconds", "solve_seconds", "peak_memory_mb")
NEXT_SECTION = "## Settings"
"""The kept pictures go before this heading of the report."""
NOTICE = (
    "Some rows are kept from an earlier publication and were not run again with this code. They "
    "were timed on another day, and their times to a given error are upper bounds. A case with new "
    "runs shows the pictures and histories of those alone."
)


def keep_runs(jobs: Collection[Job], published: Path, store: Store) -> None:
    """A job is passed over if it is stored already, or if no row has its options."""
    with published.open(encoding="utf-8", newline="") as file:
        rows = {
            (row["problem"], row["method"], float(row["noise"]), int(row["seed"])): row
            for row in csv.DictReader(file)
        }
    store.request([job.identity for job in jobs])
    for job in jobs:
        run = job.identity
        row = rows.get((run.problem, run.method, run.noise, run.seed))
        if not row or row["status"] != "ok" or store.read(run.key):
            continue
        if json.loads(row["options"]).items() <= run.options.items():
            record = Record.of(
                job,
                "ok",
                row["reason"],
                scores={k: float(v) for k, v in row.items() if k.startswith(SCORES) and v},
                concurrency=int(row["concurrency"]),
                notices=(NOTICE,),
                **{name: float(row[name]) for name in COSTS},
            )
            store.write(Outcome(record))


def keep_pictures(published: Path, new: Path) -> None:
    """A case whose runs are all kept has no new reconstruction, and keeps its earlier pictures."""
    page = (new / "report.md").read_text("utf-8")
    if NOTICE not in page:
        return
    histories = re.findall(r"(!\[.*\]\(figures/history-(.*)\))", page)
    if not histories or NEXT_SECTION not in page:
        raise ValueError(f"{published}: not replaced, as the new report has an unknown layout")
    links = []
    for link, case in histories:
        pictures = [Path("figures") / f"{kind}-{case}" for kind in ("fields", "history")]
        if not (new / pictures[0]).exists() and all((published / p).exists() for p in pictures):
            for picture in pictures:
                shutil.copyfile(published / picture, new / picture)
            links.append(link.replace("figures/history-", "figures/fields-"))
    if links:
        section = "\n\n".join(["## Reconstructions of the kept runs", *links, NEXT_SECTION])
        (new / "report.md").write_text(page.replace(NEXT_SECTION, section, 1), "utf-8")
