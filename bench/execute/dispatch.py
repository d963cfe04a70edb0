"""Completing a matrix: do what is missing, and store each run as it ends."""

from collections import Counter
from collections.abc import Sequence
from contextlib import nullcontext
from dataclasses import replace

from rich.console import Console

from ..plan.job import Job
from ..store.folder import Store, outdated_by
from ..store.record import Outcome, Record
from .local_pool import run_locally
from .progress import Progress, describe, duration


def _expected(missing: Sequence[Job], slots: int) -> str:
    def seconds(job: Job) -> float:
        return min(job.expected_seconds or 0.0, job.identity.budget or float("inf"))

    unknown = sum(job.expected_seconds is None for job in missing)
    if unknown == len(missing):
        return ""
    total = max(sum(map(seconds, missing)) / slots, *map(seconds, missing))
    rest = f", and {unknown} runs of unknown length" if unknown else ""
    return f" Expect about {duration(total)}, {min(slots, len(missing))} at a time{rest}."


def _summary(jobs: Sequence[Job], missing: Sequence[Job], slots: int) -> str:
    stored = len(jobs) - len(missing)
    return f"{len(jobs)} runs: {stored} stored, {len(missing)} to do.{_expected(missing, slots)}"


def preview(jobs: Sequence[Job], store: Store, slots: int, retry: bool) -> list[str]:
    """What `complete` would do, in lines for the user. Nothing is written."""
    outdated = outdated_by([job.identity for job in jobs], store.records()[0])
    stale_cells = {record.identity.cell for record in outdated}
    lines, missing = [], []
    for job in jobs:
        record = store.reusable(job, retry)
        state = "stored" if record else "stale" if job.identity.cell in stale_cells else "to run"
        note = f" ({record.status})" if record and record.status != "ok" else ""
        if job.skip_reason:
            state, note = "skip", f" ({job.skip_reason})"
        lines.append(f"{state:7}{describe(job.identity)}{note}")
        missing += [] if record else [job]
    return [*lines, _summary(jobs, missing, slots)]


def _longest_first(jobs: Sequence[Job]) -> list[Job]:
    """Jobs of one method stay together, and within them those of one problem, to share imports."""
    longest: Counter[str] = Counter()
    for job in jobs:
        longest[job.method_reference] = max(
            longest[job.method_reference], round(job.expected_seconds or 0)
        )
    return sorted(
        jobs,
        key=lambda job: (
            -longest[job.method_reference],
            job.method_reference,
            -(job.expected_seconds or 0),
            job.problem_reference,
        ),
    )


def complete(
    jobs: Sequence[Job],
    store: Store,
    console: Console,
    *,
    slots: int,
    scheduler: str | None,
    retry: bool,
    command: str,
) -> None:
    from . import dask_pool

    with dask_pool.connect(scheduler) if scheduler else nullcontext() as client:
        if stale := store.request([job.identity for job in jobs]):
            console.print(
                f"{stale} stored runs are stale, since options, data, code or dependencies "
                "changed. They stay in the folder, but leave the tables."
            )
        before = {job.identity.key: store.read(job.identity.key) for job in jobs if retry}
        missing = [job for job in jobs if store.reusable(job, retry) is None]
        slots = max(sum(client.nthreads().values()), 1) if client else slots
        console.print(_summary(jobs, missing, slots))
        progress = Progress(console, len(missing))

        def keep(outcome: Outcome, concurrency: int) -> None:
            record = outcome.record.model_copy(
                update={"concurrency": concurrency, "command": command}
            )
            store.write(replace(outcome, record=record))
            progress.finished(record)

        def is_done(job: Job) -> bool:
            return store.reusable(job) not in (None, before.get(job.identity.key))

        for job in missing:
            if job.skip_reason:
                keep(Outcome(Record.of(job, "skipped", job.skip_reason)), 1)
        runnable = _longest_first([job for job in missing if not job.skip_reason])
        if runnable:
            with progress.display:
                if client:
                    if not client.nthreads():
                        console.print("The scheduler has no workers yet; waiting for some.")
                    dask_pool.run_on_cluster(client, runnable, keep)
                else:
                    run_locally(runnable, slots, store, is_done, keep, progress)
