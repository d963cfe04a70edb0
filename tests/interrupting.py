"""Running a command up to a chosen write, at which it is killed or its disk fills."""

import errno
import os
import resource
import signal
import sys
from itertools import count
from multiprocessing import get_context
from pathlib import Path

from anisobench.bench import cli

WRITES = ("fsync", "replace", "posix_fallocate")
"""Every lasting change to a file passes through one of these."""
_PROCESSES = get_context("forkserver")
_PROCESSES.set_forkserver_preload(
    ["interrupting", "anisobench.bench.api", "anisobench.bench.own_data.solving"]
)


def _command(folder, environment, arguments, fault, point):
    os.chdir(folder)
    os.environ.update(environment)
    calls = count()

    def failing(write):
        def call(*given):
            if next(calls) >= point:
                if fault == "kill":
                    os.kill(os.getpid(), signal.SIGKILL)
                raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
            return write(*given)

        return call

    sys.stdout = sys.stderr = Path(folder).with_suffix(".log").open("w", buffering=1)
    if fault == "size":
        resource.setrlimit(resource.RLIMIT_FSIZE, (point, resource.RLIM_INFINITY))
    elif fault:
        for name in (name for name in WRITES if hasattr(os, name)):
            setattr(os, name, failing(getattr(os, name)))
    sys.argv = ["anisobench", *map(str, arguments)]
    cli.main()


def carried_out(folder, arguments, fault=None, point=0):
    """The exit status and the output. ``fault``: "kill" or "full" from the write of this number on,
    or "size" for a limit of so many bytes on every file."""
    folder.mkdir(exist_ok=True)
    process = _PROCESSES.Process(
        target=_command, args=(folder, {**os.environ}, arguments, fault, point)
    )
    process.start()
    process.join()
    return process.exitcode, folder.with_suffix(".log").read_text()
