"""Running jobs on dask.distributed. Users' files travel with a job, and results travel back."""

import hashlib
import re
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import cache
from pathlib import Path, PurePosixPath
from typing import Any

from ...problems.support.errors import InputError, missing_extra
from ...problems.support.storage import cache_folder, write_atomically
from ..plan.job import Job
from ..store.record import Outcome, Record
from .supervisor import Supervisor

CONNECT_SECONDS = 10
_local = threading.local()


@contextmanager
def connect(address: str) -> Iterator[Any]:
    try:
        from distributed import Client
    except ImportError:
        raise missing_extra("--scheduler", "dask[distributed]", "cluster") from None
    try:
        client = Client(address, timeout=CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"no Dask scheduler answers at {address}: {error}") from None
    with client:
        yield client


def run_on_cluster(client: Any, jobs: Sequence[Job], keep: Callable[[Outcome, int], None]) -> None:
    """Dask gives the run of a lost worker to another."""
    from distributed import as_completed

    contents = cache(lambda file: Path(file).read_bytes() if Path(file).is_file() else None)
    futures = {}
    for rank, job in enumerate(jobs):
        files = {file: contents(file) for file in job.files}
        sent = client.submit(run_remotely, job.model_dump_json(), files, pure=False, priority=-rank)
        futures[sent] = job
    for future in as_completed(list(futures), loop=client.loop):
        job = futures.pop(future)
        try:
            record, fields, log, weights, concurrency = future.result()
        except Exception as error:
            reason = f"the cluster lost the run: {type(error).__name__}: {error}"
            keep(Outcome(Record.of(job, "failed", reason, transient=True)), 1)
        else:
            keep(Outcome(Record.model_validate_json(record), fields, log, weights), concurrency)
        future.release()


def run_remotely(
    description: str, files: dict[str, bytes | None]
) -> tuple[str, bytes, str, bytes, int]:
    """On a Dask worker. Each of its threads supervises a process, as a local slot does."""
    from distributed import get_worker

    worker: Any = get_worker()
    task = worker.get_current_task()

    def abandoned() -> bool:
        """Nobody waits for the result any more, as after Ctrl-C at the client."""
        state = worker.state.tasks.get(task)
        return state is None or state.state == "cancelled"

    if not hasattr(_local, "supervisor"):
        _local.supervisor = Supervisor()
    job = _unpacked(Job.model_validate_json(description), files)
    outcome = _local.supervisor.run(job, abandoned)
    if outcome.record.status == "ok":
        Path(job.checkpoint or "").unlink(missing_ok=True)
    record = outcome.record.model_dump_json()
    return record, outcome.fields, outcome.log, outcome.weights, worker.state.nthreads


def _unpacked(job: Job, files: dict[str, bytes | None]) -> Job:
    """The job with its files in this machine's cache, laid out as they were. None is a folder."""
    version = hashlib.sha256(repr(sorted(files.items())).encode()).hexdigest()[:16]
    root = cache_folder() / "received" / version
    copies = {}
    for original, content in files.items():
        copy = root.joinpath(*PurePosixPath(original.replace("\\", "/")).parts[1:])
        copies[original] = str(copy)
        if content is not None and not copy.exists():
            copy.parent.mkdir(parents=True, exist_ok=True)
            write_atomically(copy, content)
    # A folder's name starts those of its files, so the longest name must match.
    names = "|".join(map(re.escape, sorted(copies, key=len, reverse=True))) or "(?!)"
    references = {
        key: re.sub(names, lambda found: copies[found[0]], getattr(job, key))
        for key in ("problem_reference", "method_reference")
    }
    checkpoint = cache_folder() / "checkpoints" / f"{job.identity.key}.npz"
    checkpoint.parent.mkdir(exist_ok=True)
    return job.model_copy(update={**references, "checkpoint": str(checkpoint), "is_remote": True})
