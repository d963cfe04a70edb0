"""``anisobench solve`` under an MPI launcher: every rank runs it, and rank 0 speaks and writes."""

import io
import sys
import time
from collections.abc import Callable
from contextlib import ExitStack, redirect_stderr, redirect_stdout

from ...methods.parts.forward.ranks import RANKS
from ..execute.environment import launched_rank, launched_ranks

PATIENCE = 5.0
"""Most errors strike all ranks, so the others wait so many seconds for rank 0 to report it."""


def on_all_ranks(command: Callable[[], None]) -> None:
    RANKS.join()
    if RANKS.count != (launched := launched_ranks()):
        # Each process would take itself for rank 0, and all would write the same files.
        if launched_rank() > 0:
            return
        print(
            f"Note: the launcher started {launched} tasks, but MPI has joined {RANKS.count}, so "
            "the first does the work. With srun, name the MPI's interface, as in --mpi=pmi2.",
            file=sys.stderr,
        )
        RANKS.leave()
    said = io.StringIO()
    status = 1
    try:
        with ExitStack() as quiet:
            if RANKS.number:
                quiet.enter_context(redirect_stdout(io.StringIO()))
                quiet.enter_context(redirect_stderr(said))
            command()
    except SystemExit as stop:
        status = stop.code if isinstance(stop.code, int) else int(bool(stop.code))
        raise
    finally:
        if status:
            time.sleep(PATIENCE * bool(RANKS.number))
            print(
                *said.getvalue().splitlines()[-1:],
                end="\n" * bool(said.getvalue()),
                file=sys.stderr,
                flush=True,
            )
            RANKS.abort(status)
