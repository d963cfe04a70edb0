"""Running jobs on this machine, several at once."""

import sys
import threading
from collections import deque
from collections.abc import Callable, Sequence
from concurrent.futures import FIRST_EXCEPTION, ThreadPoolExecutor, wait

from ..plan.job import Job
from ..store.folder import Store
from ..store.record import Outcome
from .environment import INTERRUPTED
from .progress import Progress
from .supervisor import Supervisor

RETRY_SECONDS = 0.2


def run_locally(
    jobs: Sequence[Job],
    slots: int,
    store: Store,
    is_done: Callable[[Job], bool],
    keep: Callable[[Outcome, int], None],
    progress: Progress,
) -> None:
    """``is_done`` is asked again before each run, since another command may share the folder."""
    waiting = deque(jobs)
    cancelled = threading.Event()
    slots = min(slots, len(jobs))

    def attempt(supervisor: Supervisor, job: Job) -> None:
        with store.claim(job) as claimed:
            if not claimed:
                waiting.append(job)
                cancelled.wait(RETRY_SECONDS)
            elif is_done(job):
                progress.advance()
            else:
                resumable = job.model_copy(update={"checkpoint": str(store.checkpoint(job))})
                with progress.running(job) as on_progress:
                    outcome = supervisor.run(resumable, cancelled.is_set, on_progress)
                if outcome.is_interrupted and not cancelled.is_set():
                    # On Windows, Ctrl-C reaches the worker while this process is still waiting.
                    print(INTERRUPTED, file=sys.stderr)
                    raise KeyboardInterrupt
                if outcome.record.status == "ok" or not cancelled.is_set():
                    keep(outcome, slots)

    def work() -> None:
        supervisor = Supervisor()
        try:
            while not cancelled.is_set():
                try:
                    job = waiting.popleft()
                except IndexError:
                    return
                attempt(supervisor, job)
        finally:
            supervisor.close()

    with ThreadPoolExecutor(slots) as pool:
        try:
            workers = [pool.submit(work) for _ in range(slots)]
            for finished in wait(workers, return_when=FIRST_EXCEPTION).done:
                finished.result()
        finally:
            cancelled.set()
