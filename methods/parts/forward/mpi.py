"""Importing the packages that start MPI."""

import importlib
import os
import signal
import subprocess
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from importlib.util import find_spec

OUTSIDE_SIGNALS = ("SIGTERM", "SIGHUP", "SIGQUIT", "SIGPIPE")
"""PETSc would take these for a crash of its own, and print its banner."""
STARTERS = ("dolfinx_solver", "mpi4py.MPI", "petsc4py.PETSc")
"""Importing any of these starts MPI."""
LAUNCHER_VARIABLES = ("PMI_RANK", "PMIX_RANK", "OMPI_COMM_WORLD_RANK")
TRIAL_SECONDS = 60
"""MPI can also hang as it starts, on a network that does not answer."""


@cache
def _mpi_would_fail() -> bool:
    """``MPI_Init`` does not raise: it ends the process. So another process tries it first."""
    if any(name in sys.modules for name in STARTERS):
        return False
    if any(name in os.environ for name in LAUNCHER_VARIABLES):
        return False  # the trial would take this process's place in the launcher's job
    installed = [name for name in STARTERS if find_spec(name.partition(".")[0])]
    if not installed:
        return False
    try:
        subprocess.run(
            [sys.executable, "-P", "-c", f"import {installed[0]}"],
            env=os.environ | {"PYTHONPATH": os.pathsep.join(map(str, sys.path))},
            stdin=subprocess.DEVNULL,
            capture_output=True,
            timeout=TRIAL_SECONDS,
            check=True,
        )
    except (OSError, subprocess.SubprocessError):
        return True
    return False


@contextmanager
def starting_mpi() -> Iterator[None]:
    """The block in which to import PETSc, DOLFINx or mpi4py. It keeps the signals' handlers.

    DOLFINx's pip wheel brings its own MPI, which must load before PETSc or mpi4py do.
    """
    if _mpi_would_fail():
        raise ImportError("MPI cannot start here")
    numbers = [getattr(signal, name) for name in OUTSIDE_SIGNALS if hasattr(signal, name)]
    handlers = {number: signal.getsignal(number) for number in numbers}
    try:
        if find_spec("dolfinx_solver"):
            importlib.import_module("dolfinx_solver")
        yield
    finally:
        if threading.current_thread() is threading.main_thread():  # no other may set them
            for number, handler in handlers.items():
                if handler is not None:
                    signal.signal(number, handler)
