"""Completes the records of a suite that ship with the package, behind ``--against published``.

A shipped record is never made again, unless it is withdrawn here. So a long suite can be stopped,
and finished on another machine. Commit first, so that new records name the right commit. To ship a
later version of a method beside the earlier one, save its runs as another zip file in that folder.
"""

import io
from pathlib import Path

import numpy as np
from common import ROOT, STORES

from anisobench.bench.execute.dispatch import complete
from anisobench.bench.execute.progress import plain_console
from anisobench.bench.plan.request import Request
from anisobench.bench.published.bundle import PICTURES, Bundle, write_bundle
from anisobench.bench.store.folder import Store
from anisobench.bench.store.record import Outcome

WITHDRAWN = {("fem-p2", 1)}
"""Methods and versions whose results came from a fault."""
CORRECTION = (
    "The records of version 1 of fem-p2 are withdrawn, because a weight in its loss turned "
    "negative and broke its solver. Those of the corrected version 2 stand in their place. They "
    "were made later than the others, on a slower machine, and after these cases had been seen."
)
NOTES = {"v1": [CORRECTION], "v1-quick": [CORRECTION], "v2-quick": []}
"""By suite: what every report that uses its records says."""


def restore(store: Store, shipped: Path, command: str) -> None:
    """Put the shipped records into the folder, with the notes that a report must show."""
    bundle = Bundle(shipped)
    records = [r for r in bundle.records()[0] if (r.identity.method, r.version) not in WITHDRAWN]
    store.request([record.identity for record in records])
    for record in records:
        content, fields = io.BytesIO(), bundle.fields(record) or {}
        for name in fields.keys() & PICTURES:  # saving thins them again
            fields[name] = fields[name].repeat(2, 0).repeat(2, 1)
        np.savez(content, allow_pickle=False, **fields)
        added = {"command": command, "notices": tuple(NOTES[shipped.stem])}
        store.write(Outcome(record.model_copy(update=added), content.getvalue() if fields else b""))


def ship(suite: str) -> None:
    """Run what the shipped records lack, and leave all of them in the suite's result folder."""
    request = Request(suite, out=ROOT / STORES / suite)
    shipped = ROOT / "bench" / "published" / f"{suite}.zip"
    # In one folder, runs of today's code would turn the earlier ones stale.
    kept, added = Store(request.folder), Store(ROOT / STORES / f"{suite}-added")
    if shipped.exists():
        restore(kept, shipped, request.command())
    stored = [record for store in (kept, added) for record in store.records()[0]]
    done = {record.identity.cell for record in stored if not record.transient}
    jobs = [job for job in request.jobs() if job.identity.cell not in done]
    console = plain_console(stderr=True, quiet=False)
    how = {"slots": request.concurrency, "scheduler": None, "retry": False}
    try:
        complete(jobs, added, console, command=request.command(), **how)
    finally:
        write_bundle([kept, added], shipped, NOTES[suite])
    restore(kept, shipped, request.command())
