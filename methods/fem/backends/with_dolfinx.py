"""The backend of choice: DOLFINx assembles, PETSc iterates. Importing this starts MPI."""

# pyright: basic, reportMissingImports=false
import importlib
import sys
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np
from filelock import FileLock
from scipy import sparse

from ....problems.support.storage import cache_folder
from ....problems.tensors import Array, entry_pairs
from ...parts.forward.mpi import starting_mpi
from ...parts.terms import Term
from ..elements import Coefficients, Elements
from ..system import QUADRATURE_DEGREE, Quadratic, Stop
from ..terms import Cells, Fields, Residual, components, symbols

with starting_mpi():
    basix: Any = importlib.import_module("basix.ufl")
    dolfinx: Any = importlib.import_module("dolfinx")
    importlib.import_module("dolfinx.fem.petsc")
    naming: Any = importlib.import_module("ffcx.naming")
    ufl: Any = importlib.import_module("ufl")
    MPI: Any = importlib.import_module("mpi4py.MPI")
    PETSc: Any = importlib.import_module("petsc4py.PETSc")

NAME = "dolfinx"

if np.dtype(PETSc.ScalarType) != np.float64:
    raise ImportError(f"its PETSc computes in {np.dtype(PETSc.ScalarType)}, not in real doubles")


def _loss(
    terms: Sequence[Term[Cells, Residual]], unknown: Any, data: dict[str, Any], domain: Any
) -> Any:
    def symbol(place: int, axis: int | None) -> Any:
        return unknown[place] if axis is None else unknown[place].dx(axis)

    if "potential" in data:
        data = data | {"grad_potential": ufl.grad(data["potential"])}
    given = {name: symbols(f) if f.ufl_shape else f for name, f in data.items()}
    at = Fields(domain.geometry.dim, symbol, given)
    inside = 0
    for term in terms:
        weight = dolfinx.fem.Constant(domain, float(term.weight))  # so no value needs compiling
        density = data[term.points.density] if term.points.density else 1
        inside += weight * density * sum(part * part for part in components(term.residual(at)))
    return inside * ufl.dx(domain=domain, degree=QUADRATURE_DEGREE)


def _unfinished(folder: Path) -> list[Path]:
    """FFCx claims a form by creating its C file, and marks it done with a second file."""
    return [source for source in folder.glob("*.c") if not source.with_suffix(".c.cached").exists()]


def _compiled(forms: list[Any]) -> list[Any]:
    """Through a cache that is safe to share, and that survives a kill.

    Everyone would wait in vain for the claim of a killed compiler. So compiling takes a lock that
    dies with its owner, and clears such claims away. Forms that are ready need no lock.
    """
    folder = cache_folder() / "forms" / naming.compute_signature(forms, sys.version)[:16]
    options = {"cache_dir": folder, "cffi_extra_compile_args": ["-O1", "-g0"]}
    is_ready = len(list(folder.glob("*.c.cached"))) >= len(forms) and not _unfinished(folder)
    with ExitStack() as held:
        if not is_ready:
            folder.mkdir(parents=True, exist_ok=True)
            held.enter_context(FileLock(folder / "compiling.lock"))
            for source in _unfinished(folder):
                for leftover in folder.glob(f"{source.stem}.*"):
                    leftover.unlink(missing_ok=True)
        try:
            return [dolfinx.fem.form(form, jit_options=options) for form in forms]
        except Exception as error:  # its text holds paths, and goes to the log as the cause
            raise RuntimeError("its forms do not compile; it needs a C compiler") from error


def assemble(
    elements: Elements, data: Sequence[Coefficients], terms: Sequence[Term[Cells, Residual]]
) -> list[Quadratic]:
    mesh = elements.mesh
    dim = elements.mesh.dim
    width = len(entry_pairs(dim)) + data[0].states
    cell = ("triangle", "tetrahedron")[dim - 2]
    geometry = ufl.Mesh(basix.element("Lagrange", cell, 1, shape=(dim,)))
    domain = dolfinx.mesh.create_mesh(MPI.COMM_SELF, mesh.cells, geometry, mesh.vertices)

    def function(*shape: int) -> tuple[Any, Array]:
        """A function, and the node of ``elements`` that each of its blocks belongs to."""
        element = basix.element("Lagrange", cell, elements.degree, shape=shape or None)
        space = dolfinx.fem.functionspace(domain, element)
        places = space.tabulate_dof_coordinates()[:, :dim]
        return dolfinx.fem.Function(space), elements.node_at(places)

    unknown, nodes = function(width)
    given = {name: function(*array.shape[1:]) for name, array in data[0].arrays.items()}
    loss = _loss(terms, unknown, {name: f for name, (f, _) in given.items()}, domain)
    slope = ufl.derivative(loss, unknown)
    loss, slope, curvature = _compiled([loss, slope, ufl.derivative(slope, unknown)])

    ours = (np.argsort(nodes)[:, None] * width + np.arange(width)).ravel()
    quadratics = []
    for excitation in data:
        coefficients = excitation.with_linear_weights(elements)
        for name, (coefficient, its_nodes) in given.items():
            coefficient.x.array[:] = getattr(coefficients, name)[its_nodes].ravel()
        assembled = dolfinx.fem.petsc.assemble_matrix(curvature)  # which takes blocks of any size
        assembled.assemble()
        matrix = sparse.csr_array(assembled.getValuesCSR()[::-1])[ours][:, ours] / 2
        assembled.destroy()
        load = -dolfinx.fem.assemble_vector(slope).array[ours] / 2
        quadratics.append(Quadratic(matrix, load, dolfinx.fem.assemble_scalar(loss)))
    return quadratics


class _Preconditioner:
    def __init__(self, precondition: Callable[[Array], Array]) -> None:
        self._precondition = precondition
        self.interruption: list[BaseException] = []

    def apply(self, _: Any, residual: Any, result: Any) -> None:
        try:
            result.array[:] = self._precondition(residual.array_r)
        except BaseException as error:
            self.interruption.append(error)


def conjugate_gradients(
    matrix: Any,
    load: Array,
    start: Array,
    steps: int,
    tolerance: float,
    precondition: Callable[[Array], Array],
    observe: Callable[[Callable[[], Array]], None],
) -> tuple[Array, Stop]:
    indices = (matrix.indptr.astype(PETSc.IntType), matrix.indices.astype(PETSc.IntType))
    operator = PETSc.Mat().createAIJ(matrix.shape, csr=(*indices, matrix.data), comm=MPI.COMM_SELF)
    solution, rhs = operator.createVecs()
    solution.array[:] = start
    rhs.array[:] = load
    solver = PETSc.KSP().create(MPI.COMM_SELF)
    solver.setOperators(operator)
    solver.setType("cg")
    solver.getPC().setType("python")
    solver.getPC().setPythonContext(shell := _Preconditioner(precondition))
    solver.setNormType(PETSc.KSP.NormType.UNPRECONDITIONED)
    solver.setInitialGuessNonzero(True)
    solver.setTolerances(rtol=0.0, atol=tolerance * np.linalg.norm(load), max_it=steps)
    interruption = shell.interruption

    def stop_test(ksp: Any, step: int, residual: float) -> int:
        # An exception must not unwind through PETSc's C frames; it is raised once they are left.
        try:
            if step:
                observe(lambda: np.array(solution.array_r))
        except BaseException as error:
            interruption.append(error)
        if interruption:
            return PETSc.KSP.ConvergedReason.DIVERGED_MAX_IT
        return PETSc.KSP.ConvergedReason.CONVERGED_ATOL if residual <= ksp.atol else 0

    solver.setConvergenceTest(stop_test)
    solver.solve(rhs, solution)
    if interruption:
        raise interruption[0]
    return np.array(solution.array_r), _stop(solver.getConvergedReason())


def _stop(reason: int) -> Stop:
    if reason > 0:
        return "converged"
    return "steps" if reason == PETSc.KSP.ConvergedReason.DIVERGED_MAX_IT else "breakdown"
