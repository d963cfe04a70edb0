"""Completing a matrix: do what is missing, and store each run as it ends."""

import json
from collections import Counter
from collections.abc import Sequence
from contextlib import nullcontext
from dataclasses import replace

from rich.console import Console

from ...problems.registry import split_parameters
from ...problems.support.errors import InputError
from ..plan.forecast import Forecast
from ..plan.job import Job
from ..plan.option_files import outputs_noted
from ..store.folder import Store, outdated_by
from ..store.provenance import commit
from ..store.record import Outcome, Record
from .local_pool import run_locally
from .progress import Progress, describe, duration


def _forecast(jobs: Sequence[Job], stored: Sequence[Record], slots: int) -> Forecast:
    forecast = Forecast(jobs, slots)
    for record in stored:
        forecast.finish(record)
    return forecast


def _summary(total: int, stored: int, forecast: Forecast, slots: int) -> str:
    counts = f"{total} runs: {stored} stored, {total - stored} to do."
    seconds, unknown = forecast.remaining()
    if unsimulated := forecast.unsimulated():
        wait = duration(sum(unsimulated.values()) / min(slots, len(unsimulated)))
        counts += f" Simulating the data of {len(unsimulated)} problem(s) takes about {wait}, once."
    if seconds is None:
        return counts
    rest = f", and {unknown} runs of unknown length" if unknown else ""
    at_once = min(slots, len(forecast.waiting))
    return f"{counts} Expect about {duration(seconds)} of solving, {at_once} at a time{rest}."


def unlocking_hints(jobs: Sequence[Job]) -> list[str]:
    """For plugins: the declarations that would let them run what they skip, the least first."""
    skipped: dict[tuple[str, tuple[str, ...]], dict[str, None]] = {}
    for job in (job for job in jobs if job.undeclared):
        family = split_parameters(job.identity.problem)[0]
        skipped.setdefault((job.identity.base_method, job.undeclared), {})[family] = None
    return [
        f"{method} would be given {', '.join(families)} if it added {json.dumps(features)} to "
        "its features."
        for (method, features), families in sorted(skipped.items(), key=lambda p: len(p[0][1]))
    ]


def preview(jobs: Sequence[Job], store: Store, slots: int, retry: bool) -> list[str]:
    """What `complete` would do, in lines for the user. Nothing is written."""
    outdated = outdated_by([job.identity for job in jobs], store.records()[0])
    stale_cells = {record.identity.cell for record in outdated}
    lines = []
    stored = []
    for job in jobs:
        record = store.reusable(job, retry)
        state = "stored" if record else "stale" if job.identity.cell in stale_cells else "to run"
        note = f" ({record.status})" if record and record.status != "ok" else ""
        if job.skip_reason:
            state = "skip"
            note = f" ({job.skip_reason})"
        lines.append(f"{state:7}{describe(job.identity)}{note}")
        stored += [record] if record else []
    return [*lines, _summary(len(jobs), len(stored), _forecast(jobs, stored, slots), slots)]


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
    debug: bool = False,
) -> None:
    """With ``debug``, every run is made again in this process, but none replaces a stored one."""
    from . import dask_pool
    from .debugging import run_in_process

    if debug and scheduler:
        raise InputError("--debug runs in this process, so it cannot go with --scheduler")
    with dask_pool.connect(scheduler) if scheduler else nullcontext() as client:
        if stale := store.request([job.identity for job in jobs]):
            console.print(
                f"{stale} stored runs are stale, since options, data, code or dependencies "
                "changed. They stay in the folder, but leave the tables."
            )
        before = {job.identity.key: store.read(job.identity.key) for job in jobs if retry}
        found = [None if debug else store.reusable(job, retry) for job in jobs]
        missing = [job for job, record in zip(jobs, found) if record is None]
        stored = [record for record in found if record]
        for job, record in zip(jobs, found):
            if record:
                store.declare_tuning(record, job.settings_tried)
        slots = max(sum(client.nthreads().values()), 1) if client else slots
        forecast = _forecast(jobs, stored, slots)
        console.print(_summary(len(jobs), len(stored), forecast, slots))
        progress = Progress(console, len(missing), forecast)

        def keep(outcome: Outcome, concurrency: int) -> None:
            record = outcome.record.model_copy(
                update={"concurrency": concurrency, "command": command, "commit": commit()}
            )
            earlier = store.read(record.identity.key) if debug else None
            if earlier is None or earlier.transient or earlier.status != "ok":
                store.write(replace(outcome, record=record))
            progress.finished(record)

        def is_done(job: Job) -> bool:
            return store.reusable(job) not in (None, before.get(job.identity.key))

        for job in missing:
            if job.skip_reason:
                keep(Outcome(Record.of(job, "skipped", job.skip_reason)), 1)
        runnable = _longest_first([job for job in missing if not job.skip_reason])
        outputs = outputs_noted(path for job in runnable for path in job.named_paths)
        if debug:
            with outputs:
                run_in_process(runnable, keep)
        elif runnable:
            with outputs, progress.display:
                if client:
                    if not client.nthreads():
                        console.print("The scheduler has no workers yet; waiting for some.")
                    dask_pool.run_on_cluster(client, runnable, keep)
                else:
                    run_locally(runnable, slots, store, is_done, keep, progress)
