"""The processes that share one solve. Each takes some excitations, and all hold the field."""

import importlib
from contextlib import suppress
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from ....problems.support.errors import InstallationError
from ....problems.tensors import Array
from .mpi import starting_mpi


class Ranks:
    """One process, until `join` is called."""

    number = 0
    count = 1
    on_this_machine = 1
    _world = None

    def join(self) -> None:
        """Take part in the job of the MPI launcher that started this process."""
        try:
            with starting_mpi():
                mpi: Any = importlib.import_module("mpi4py.MPI")
        except (ImportError, OSError, RuntimeError) as error:
            raise InstallationError(f"several ranks need mpi4py, which fails: {error}") from None
        self._world = mpi.COMM_WORLD
        self._in_place = mpi.IN_PLACE
        self.number = mpi.COMM_WORLD.rank
        self.count = mpi.COMM_WORLD.size
        self.on_this_machine = mpi.COMM_WORLD.Split_type(mpi.COMM_TYPE_SHARED).size
        # On the whole world, PETSc would wait for ranks that have left.
        with suppress(ImportError, OSError, RuntimeError), starting_mpi():
            importlib.import_module("petsc4py").init(comm=mpi.COMM_SELF)
        threadpool_limits(1)

    def leave(self) -> None:
        """Only rank 0 goes on."""
        if self.number:
            raise SystemExit(0)
        self.count = 1
        self.on_this_machine = 1
        self._world = None

    def share(self, count: int) -> range:
        return range(self.number, count, self.count)

    def sum(self, values: Array) -> Array:
        """Over the ranks. It may overwrite ``values``."""
        if self._world is not None:
            self._world.Allreduce(self._in_place, values := np.ascontiguousarray(values))
        return values

    def first(self, value: Any) -> Any:
        """That of rank 0, for what the ranks may see differently, such as files and clocks."""
        return value if self._world is None else self._world.bcast(value)

    def least(self, value: float) -> float:
        """Over the ranks."""
        return value if self._world is None else min(self._world.allgather(value))

    def abort(self, status: int) -> None:
        """End all ranks, as the others would wait for this one for ever."""
        if self._world is not None:
            self._world.Abort(status)


RANKS = Ranks()
