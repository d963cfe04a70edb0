"""Runs the suite ``v1``, one instance after another, and ships its records when it stops.

The run takes hours. It goes on from the shipped records, so it can be finished on another machine.
"""

import io
from itertools import groupby

import numpy as np
from common import ROOT, STORES

from anisobench.bench import save
from anisobench.bench.execute.dispatch import complete
from anisobench.bench.execute.progress import plain_console
from anisobench.bench.plan.job import Job
from anisobench.bench.plan.request import Request
from anisobench.bench.published.bundle import PICTURES, Bundle
from anisobench.bench.store.folder import Store
from anisobench.bench.store.record import Outcome
from anisobench.problems.registry import split_parameters

REQUEST = Request("v1", out=ROOT / STORES / "v1")
SHIPPED = ROOT / "bench" / "published" / "v1.zip"


def restore(store: Store, jobs: list[Job]) -> None:
    """Puts the shipped records into the folder, and refuses to run any of them a second time."""
    bundle = Bundle(SHIPPED)
    records = bundle.records()[0]
    if {r.identity.key for r in records} - {job.identity.key for job in jobs}:
        commits = ", ".join(sorted({r.commit for r in records if r.commit}))
        raise SystemExit(f"The methods or problems have changed. Run v1 at the commit {commits}.")
    store.request([job.identity for job in jobs])
    for record in (record for record in records if not store.read(record.identity.key)):
        content, fields = io.BytesIO(), bundle.fields(record) or {}
        for name in fields.keys() & PICTURES:  # saving thins them again
            fields[name] = fields[name].repeat(2, 0).repeat(2, 1)
        np.savez(content, allow_pickle=False, **fields)
        record = record.model_copy(update={"command": REQUEST.command()})
        store.write(Outcome(record, content.getvalue() if fields else b""))


def instance_of(job: Job) -> str:
    return split_parameters(job.identity.problem)[1]["instance"]


def run_v1() -> None:
    jobs, store = sorted(REQUEST.jobs(), key=instance_of), Store(REQUEST.folder)
    if SHIPPED.exists():
        restore(store, jobs)
    how = {"slots": REQUEST.concurrency, "scheduler": None, "retry": False}
    try:
        for _, own in groupby(jobs, instance_of):
            console = plain_console(stderr=True, quiet=False)
            complete([*own], store, console, command=REQUEST.command(), **how)
    finally:
        save(REQUEST.folder, out=SHIPPED)
