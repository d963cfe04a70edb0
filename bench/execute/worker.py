"""The worker process: imports a method once, then forks a fresh process for each run.

Jobs arrive as lines of JSON on standard input, and messages leave the same way on standard
output. Whatever a method prints goes to standard error, which is the run's log.
"""

import base64
import faulthandler
import json
import os
import signal
import sys
import threading
import warnings
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from ..store.record import Outcome

END_OF_LOG = "\0end of run\0"


def _die_with_parent(lifeline: int) -> None:
    """``lifeline``: a pipe that only the parent holds open; on Windows, the parent's id."""
    if sys.platform == "win32":
        import psutil

        parent = psutil.Process(lifeline)
        threading.Thread(target=lambda: (parent.wait(), os._exit(1)), daemon=True).start()
    elif os.fork() == 0:  # a process, not a thread: it must act even if a method holds the GIL
        os.closerange(0, 3)
        os.read(lifeline, 1)
        os.killpg(0, signal.SIGKILL)


def _can_fork() -> bool:
    """Only Linux forks safely, and neither MPI nor the threads of OpenMP or CUDA survive a fork.

    Where this is false, a worker makes one run itself and is then replaced.
    """
    import psutil

    alone = psutil.Process().num_threads() == 1
    return sys.platform == "linux" and alone and "mpi4py.MPI" not in sys.modules


def serve() -> None:
    requests = os.fdopen(os.dup(0), encoding="utf-8")
    channel = os.fdopen(os.dup(1), "w", encoding="utf-8")
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(2, 1)
    faulthandler.enable()
    from ..plan.job import Job
    from . import single_run

    def send(message: dict[str, Any]) -> None:
        # The leading newline ends any line that a killed run left half written.
        channel.write(f"\n{json.dumps(message)}\n")
        channel.flush()

    def deliver(outcome: "Outcome") -> None:
        fields = base64.b64encode(outcome.fields).decode()
        weights = base64.b64encode(outcome.weights).decode()
        send({"record": outcome.record.model_dump_json(), "fields": fields, "weights": weights})

    def run(job: Job, loaded: single_run.Loaded) -> None:
        send({"pid": os.getpid()})
        try:
            deliver(single_run.execute(job, loaded, send))
        except BaseException as error:
            deliver(single_run.failure(job, error))

    for line in requests:
        job = Job.model_validate_json(line)
        status = 0
        reusable = False
        try:
            loaded = single_run.load(job)
        except BaseException as error:
            deliver(single_run.failure(job, error))
        else:
            reusable = _can_fork()
            if not reusable:
                run(job, loaded)
            else:
                with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
                    child = os.fork()
                if child == 0:
                    try:
                        run(job, loaded)
                    finally:
                        os._exit(0)
                status = os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
        os.write(2, f"\n{END_OF_LOG}\n".encode())
        send({"exit": status, "reusable": reusable})


if __name__ == "__main__":
    _die_with_parent(int(sys.argv[1]))
    serve()
