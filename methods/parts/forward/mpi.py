"""Importing the packages that start MPI."""

import importlib
import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from importlib.util import find_spec

OUTSIDE_SIGNALS = ("SIGTERM", "SIGHUP", "SIGQUIT", "SIGPIPE")
"""PETSc would take these for a crash of its own, and print its banner."""


@contextmanager
def starting_mpi() -> Iterator[None]:
    """The block in which to import PETSc, DOLFINx or mpi4py. It keeps the signals' handlers.

    DOLFINx's pip wheel brings its own MPI, which must load before PETSc or mpi4py do.
    """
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
