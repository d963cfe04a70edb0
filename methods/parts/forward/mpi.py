"""Importing the packages that start MPI."""

import errno
import importlib
import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from importlib.util import find_spec

OUTSIDE_SIGNALS = ("SIGTERM", "SIGHUP", "SIGQUIT", "SIGPIPE")
"""PETSc would take these for a crash of its own, and print its banner."""
SHARED_FILE_BYTES = 2**24
"""MPI keeps its shared memory in files of up to about this size."""


def _require_room_for_shared_memory() -> None:
    """Under a lower limit on the size of files, MPI would abort the whole process."""
    if sys.platform == "win32":
        return
    import resource

    limit = resource.getrlimit(resource.RLIMIT_FSIZE)[0]
    if 0 <= limit < SHARED_FILE_BYTES:
        raise OSError(errno.EFBIG, "MPI cannot start under this limit on file size (ulimit -f)")


@contextmanager
def starting_mpi() -> Iterator[None]:
    """The block in which to import PETSc, DOLFINx or mpi4py. It keeps the signals' handlers.

    DOLFINx's pip wheel brings its own MPI, which must load before PETSc or mpi4py do.
    """
    _require_room_for_shared_memory()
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
