"""``run --debug``: runs in the calling process, where prints and the debugger reach the user."""

import sys
import traceback
from bdb import BdbQuit
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path

from threadpoolctl import threadpool_limits

from ..plan.job import Job
from ..store.record import Outcome
from . import single_run


def run_in_process(jobs: Sequence[Job], keep: Callable[[Outcome, int], None]) -> None:
    """One after another, up to the first failure or to the debugger's ``quit``.

    The debugger spoils the timings, so the records are marked to be made again.
    """
    single_run.forget_loaded()
    for job in jobs:
        try:
            loaded = single_run.load(job)
            with threadpool_limits(job.identity.threads):
                outcome = single_run.execute(job, loaded, send=lambda message: None)
        except BdbQuit:
            return
        except Exception as error:
            outcome = single_run.failure(job, error)
            sys.last_value = error  # for pdb.pm() and %debug
            sys.last_traceback = error.__traceback__
            sys.last_exc = error  # pyright: ignore[reportAttributeAccessIssue]
        record = outcome.record.model_copy(update={"transient": True})
        keep(replace(outcome, record=record), 1)
        if record.status != "ok":
            return


def plugin_lines(error: BaseException, files: Sequence[Path]) -> str:
    """The lines of an error's traceback that lie in these files, or else those of its cause."""
    frames = traceback.extract_tb(error.__traceback__)
    inside = [frame for frame in frames if Path(frame.filename).resolve() in files]
    if not inside and error.__cause__ is not None:
        return plugin_lines(error.__cause__, files)
    return "".join(traceback.format_list(inside)).rstrip()
