"""Rows of a published ``results.csv`` as stored runs, for methods that have not changed since."""

import csv
import json
from collections.abc import Collection
from pathlib import Path

from anisobench.bench.plan.job import Job
from anisobench.bench.store.folder import Store
from anisobench.bench.store.record import Outcome, Record

SCORES = ("error", "coverage", "half_width", "misclassified")
COSTS = ("setup_seconds", "solve_seconds", "peak_memory_mb")
NOTICE = (
    "Some rows are kept from an earlier publication, because their method has not changed. They "
    "have no histories or pictures, their times to a given error are upper bounds, and they were "
    "timed on another day."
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
