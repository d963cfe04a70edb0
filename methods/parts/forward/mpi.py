"""Importing the packages that start MPI."""

import importlib
from importlib.util import find_spec


def load_wheel_mpi() -> None:
    """DOLFINx's pip wheel brings its own MPI, which must load before PETSc or mpi4py do."""
    if find_spec("dolfinx_solver"):
        importlib.import_module("dolfinx_solver")
