"""Completes the records of a suite that ship with the package, behind ``--against published``.

A shipped record is never made again, unless it is withdrawn here. So a long suite can be stopped,
and finished on another machine: until then its records wait in ``scripts/unfinished``. Commit
first, so that new records name the right commit.
"""

import io
from collections.abc import Sequence
from itertools import groupby
from pathlib import Path

import numpy as np
from common import ROOT, STORES

from anisobench.bench.execute.dispatch import complete
from anisobench.bench.execute.progress import plain_console
from anisobench.bench.plan.job import Job
from anisobench.bench.plan.request import Request
from anisobench.bench.published.bundle import Bundle, write_bundle
from anisobench.bench.store.folder import Store
from anisobench.bench.store.record import Outcome, Record
from anisobench.bench.store.soundness import PICTURES

SHIPPED = ROOT / "bench" / "published"
UNFINISHED = ROOT / "scripts" / "unfinished"
"""A part of a suite must not ship, because the leaderboard takes the shipped cases for all."""
WITHDRAWN = {("fem-p2", 1)}
"""Methods and versions whose results came from a fault."""
CORRECTION = (
    "The records of version 1 of fem-p2 are withdrawn, because a weight in its loss turned "
    "negative and broke its solver. Those of the corrected version 2 stand in their place. They "
    "were made later than the others, on a slower machine, and after these cases had been seen."
)
NOTES = {"v1": [CORRECTION], "v1-quick": [CORRECTION]}
"""By suite: what every report that uses its records says."""
FROZEN = ("v1", "v1-quick", "v2")
"""In the other suites, a later version of a method gets records beside those of the earlier one."""
WITHOUT_PICTURES = ("v2-dev", "study", "ablation")
"""The pictures of ``v2-dev`` would take 4 MB of the package's 12. The quick suites have some."""


def restore(store: Store, bundle: Bundle, records: Sequence[Record], request: Request) -> None:
    """Put these shipped records into the folder, with the notes that a report must show."""
    store.request([record.identity for record in records])
    for record in records:
        content = io.BytesIO()
        fields = bundle.fields(record) or {}
        for name in fields.keys() & PICTURES:  # saving thins them again
            fields[name] = fields[name].repeat(2, 0).repeat(2, 1)
        np.savez(content, allow_pickle=False, **fields)
        added = {"command": request.command(), "notices": tuple(NOTES.get(str(request.suite), ()))}
        store.write(Outcome(record.model_copy(update=added), content.getvalue() if fields else b""))


def standing(bundle: Bundle) -> list[Record]:
    """The records that are neither withdrawn nor cut short, in the order of their versions."""
    records = [r for r in bundle.records()[0] if (r.identity.method, r.version) not in WITHDRAWN]
    records = [record for record in records if not record.transient]
    return sorted(records, key=lambda record: record.version)


def held(stores: Sequence[Store | Bundle]) -> set[tuple[str, int]]:
    return {(r.identity.cell, r.version) for store in stores for r in store.records()[0]}


def ship(suite: str, file: Path | None = None, lenders: Sequence[Path] = ()) -> None:
    """Run what the shipped records lack, and leave the latest ones in the suite's result folder.

    ``file`` holds the records, if they are not in the package. The records in ``lenders``
    serve for the runs that their suites have in common with this one, if they are of today's
    versions.
    """
    name = Path(suite).stem
    request = Request(suite, out=ROOT / STORES / name)
    shipped = file or SHIPPED / f"{name}.zip"
    unfinished = UNFINISHED / f"{name}.zip"
    planned = request.jobs()
    by_cell = {job.identity.cell: job for job in planned}
    # In one folder, the runs of a later version would turn the earlier ones stale.
    added = Store(ROOT / STORES / f"{name}-added")
    stores = [added]
    for source in (shipped, unfinished, *lenders):
        if not source.exists():
            continue
        bundle = Bundle(source)
        wanted = [record for record in standing(bundle) if record.identity.cell in by_cell]
        current = [r for r in wanted if r.version == by_cell[r.identity.cell].version]
        for run in (record.identity for record in current if record.status != "skipped"):
            if run.options != by_cell[run.cell].identity.options:
                raise SystemExit(f"{source} holds {run.method} with other options: rename it.")
        wanted = wanted if source == shipped else current
        for version, records in groupby(wanted, lambda record: record.version):
            origin = f"{source.parent.name}-{source.stem}-{version}"
            stores.insert(0, Store(ROOT / STORES / f"{name}-from-{origin}"))
            restore(stores[0], bundle, list(records), request)

    def place(run: Record | Job) -> tuple[str, int | None]:
        return run.identity.cell, None if name in FROZEN else run.version

    done = {place(r) for store in stores for r in store.records()[0] if not r.transient}
    jobs = [job for job in planned if place(job) not in done]
    console = plain_console(stderr=True, quiet=False)
    how = {"slots": request.concurrency, "scheduler": None, "retry": False}
    pictures = name not in WITHOUT_PICTURES
    try:
        complete(jobs, added, console, command=request.command(), **how)
        if any(record.transient for record in added.records()[0]):
            raise SystemExit(f"Some runs of {name} were cut short. Repeat the command.")
    except BaseException:
        UNFINISHED.mkdir(exist_ok=True)
        write_bundle(stores, unfinished, pictures=pictures)
        raise
    if not shipped.exists() or held(stores) != held([Bundle(shipped)]):
        write_bundle(stores, shipped, NOTES.get(name, ()), pictures)
    unfinished.unlink(missing_ok=True)
    bundle = Bundle(shipped)
    latest = {record.identity.cell: record for record in standing(bundle)}
    restore(Store(request.folder), bundle, list(latest.values()), request)
