"""Sparse Cholesky factors: from PETSc's MUMPS where it is installed, and from SciPy elsewhere."""

import importlib
import weakref
from abc import ABC, abstractmethod
from functools import cache
from typing import Any, ClassVar, Literal

import numpy as np
from scipy.sparse.linalg import splu

from ....problems.support.errors import InstallationError
from ....problems.tensors import Array
from .mpi import starting_mpi

COLUMNS_AT_ONCE = 128
"""Loads in one call. More use the processor better, up to the size of its cache."""
NOT_DEFINITE = "the stiffness matrix is not positive definite"
_ORDERING = 7
_BLOCK_SIZE = 27
_MINIMUM_DEGREE = 0
_METIS = 5
"""MUMPS's numbers for two of its controls, and for two values of the first."""


class LinearSolver(ABC):
    """Solves with the last matrix given to `factorise`, which belongs to a mesh in ``dim``."""

    name: ClassVar[str] = ""

    def __init__(self, dim: int) -> None:
        self.dim = dim

    @abstractmethod
    def factorise(self, matrix: Any) -> None:
        """``matrix``: symmetric positive definite, in CSR form with sorted columns.

        A singular one raises `FloatingPointError`, and the solver can then take another.
        """

    @abstractmethod
    def solve(self, loads: Array) -> Array:
        """``(size, columns)``"""


class SuperLu(LinearSolver):
    name = "scipy"

    def factorise(self, matrix: Any) -> None:
        try:
            self._factors = splu(matrix.T, "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True})
        except RuntimeError as error:
            raise FloatingPointError(NOT_DEFINITE) from error

    def solve(self, loads: Array) -> Array:
        return np.ascontiguousarray(self._factors.solve(loads))


class Mumps(LinearSolver):
    name = "mumps"
    _pattern = b""

    def factorise(self, matrix: Any) -> None:
        petsc = _petsc()
        pattern = matrix.indptr.astype(petsc.IntType), matrix.indices.astype(petsc.IntType)
        is_known = pattern[1].tobytes() == self._pattern
        self._pattern = b""  # a failed factor stays failed, so only a sound one is used again
        if is_known:  # MUMPS then keeps its ordering
            self._operator.setValuesCSR(*pattern, matrix.data)
            self._operator.assemble()
        else:
            arrays = (*pattern, matrix.data)
            self._operator = petsc.Mat().createAIJ(matrix.shape, csr=arrays, comm=petsc.COMM_SELF)
            self._operator.setOption(petsc.Mat.Option.SPD, True)
            self._preconditioner = solver = petsc.PC().create(petsc.COMM_SELF)
            weakref.finalize(self, solver.destroy).atexit = False
            solver.setOperators(self._operator)
            solver.setType("cholesky")
            solver.setFactorSolverType("mumps")
            solver.setFactorSetUpSolverType()
            factor = solver.getFactorMatrix()
            dissect = self.dim == 3 and petsc.Sys.hasExternalPackage("metis")
            factor.setMumpsIcntl(_ORDERING, _METIS if dissect else _MINIMUM_DEGREE)
            factor.setMumpsIcntl(_BLOCK_SIZE, COLUMNS_AT_ONCE)
        self._preconditioner.setUp()
        if self._preconditioner.getFailedReason():
            raise FloatingPointError(NOT_DEFINITE)
        self._pattern = pattern[1].tobytes()

    def solve(self, loads: Array) -> Array:
        petsc = _petsc()
        factor = self._preconditioner.getFactorMatrix()
        solutions = np.empty(loads.shape)
        for start in range(0, loads.shape[1], COLUMNS_AT_ONCE):
            block = np.asfortranarray(loads[:, start : start + COLUMNS_AT_ONCE])
            arrays = (block, np.empty_like(block))
            dense = [
                petsc.Mat().createDense(a.shape, array=a, comm=petsc.COMM_SELF) for a in arrays
            ]
            factor.matSolve(*dense)
            solutions[:, start : start + COLUMNS_AT_ONCE] = arrays[1]
            for matrix in dense:
                matrix.destroy()
        return solutions


@cache
def _petsc() -> Any:
    """None unless PETSc is there, in real doubles, with MUMPS. Importing it starts MPI."""
    try:
        with starting_mpi():
            petsc: Any = importlib.import_module("petsc4py.PETSc")
    except (ImportError, OSError, RuntimeError):
        return None
    usable = np.dtype(petsc.ScalarType) == np.float64 and petsc.Sys.hasExternalPackage("mumps")
    return petsc if usable else None


def solver_named(name: Literal["auto", "mumps", "scipy"] = "auto") -> type[LinearSolver]:
    if name == "mumps" and _petsc() is None:
        raise InstallationError(
            "PETSc with MUMPS is not installed, or MPI cannot start: set cholesky to auto or scipy"
        )
    return SuperLu if name == "scipy" or _petsc() is None else Mumps
