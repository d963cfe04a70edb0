"""A third-party solver as a plugin: output least squares by dolfinx-adjoint and L-BFGS-B.

It follows that project's demos: `LinearProblem` with direct solves, a `ReducedFunctional`, and
`pyadjoint.minimize`. Like the built-in ``adjoint`` it has quadratic potentials and a linear matrix
logarithm, and it starts from the best scalar. The weight of its H1 penalty is an option.
"""

from contextlib import suppress
from importlib import import_module
from importlib.util import find_spec
from typing import Any

import numpy as np
from scipy import sparse
from scipy.interpolate import RegularGridInterpolator
from scipy.sparse.linalg import splu
from scipy.spatial import KDTree

from anisobench.methods import Context, Method, Options, Reconstruction
from anisobench.problems import Observations, Task

DIRECT = {"ksp_type": "preonly", "pc_type": "cholesky", "pc_factor_mat_solver_type": "mumps"}


class PeerOptions(Options):
    weight: float = 1e-5
    cells: int = 48
    steps: int = 1000


def point_values(space: Any, points: np.ndarray) -> Any:
    """The sparse map from a function's coefficients to its values at the points."""
    import dolfinx

    mesh = space.mesh
    padded, cells = np.pad(points, ((0, 0), (0, 1))), np.arange(len(mesh.geometry.dofmaps[0]))
    corners = mesh.geometry.x[mesh.geometry.dofmaps[0]][..., :2]
    middles = dolfinx.geometry.create_midpoint_tree(mesh, 2, cells.astype(np.int32))
    found = dolfinx.geometry.compute_closest_entity(
        dolfinx.geometry.bb_tree(mesh, 2), middles, mesh, padded
    )
    sides = (corners[found, 1:] - corners[found, :1]).swapaxes(1, 2)
    local = np.linalg.solve(sides, (points - corners[found, 0])[..., None])[..., 0]
    values, columns = (
        space.element.basix_element.tabulate(0, local)[0, ..., 0],
        space.dofmap.list[found],
    )
    rows = np.repeat(np.arange(len(points)), values.shape[1])
    return sparse.csr_array(
        (values.ravel(), (rows, columns.ravel())), (len(points), space.dofmap.index_map.size_local)
    )


def point_misfit(state: Any, probes: Any, readings: np.ndarray, scale: float) -> Any:
    """``|probes u - readings|^2 / (2 scale)`` on the tape. Release 0.4 has no block for it."""
    import pyadjoint

    class Misfit(pyadjoint.Block):
        def recompute_component(self, inputs: list, *_: Any, **__: Any) -> Any:
            return pyadjoint.AdjFloat(
                np.sum((probes @ inputs[0].x.array - readings) ** 2) / (2 * scale)
            )

        def evaluate_adj_component(self, inputs: list, adjoints: list, *_: Any, **__: Any) -> Any:
            slope = import_module("dolfinx_adjoint.blocks._vector")._vector(
                state.function_space.dofmap.index_map, 1, state.function_space
            )
            slope.array[:] = (
                adjoints[0] * (probes.T @ (probes @ inputs[0].x.array - readings)) / scale
            )
            return slope

    block = Misfit()
    block.add_dependency(state)
    value = block.recompute_component([state])
    block.add_output(value.create_block_variable())
    pyadjoint.get_working_tape().add_block(block)
    return value


def exponential(m: Any, maths: Any) -> list[list[Any]]:
    """``exp(m0 I + [[m1, m2], [m2, -m1]])``, in UFL or in NumPy."""
    radius = maths.sqrt(m[1] ** 2 + m[2] ** 2 + 1e-12)
    even, odd = maths.exp(m[0]) * maths.cosh(radius), maths.exp(m[0]) * maths.sinh(radius) / radius
    return [[even + odd * m[1], odd * m[2]], [odd * m[2], even - odd * m[1]]]


class DolfinxAdjoint(Method):
    """Output least squares by dolfinx-adjoint and L-BFGS-B."""

    name = "dolfinx-adjoint"
    Options = PeerOptions
    features = ("isotropic", "wells", "mixed-boundary")

    def unsupported(self, task: Task) -> str | None:
        suits = (
            task.is_experiment and task.is_box and task.dim == 2 and task.measured == "potential"
        )
        return None if suits else "it is set up for potentials read in an experiment on a 2D box"

    def setup(self, task: Task) -> None:
        if find_spec("dolfinx_solver"):
            import_module("dolfinx_solver")  # the pip wheel must load its MPI first
        import_module("dolfinx_adjoint")

    def solve(self, data: Observations, context: Context) -> Reconstruction:
        self.setup(data.task)
        import dolfinx
        import dolfinx_adjoint as adjoint
        import pyadjoint
        import ufl
        from mpi4py import MPI
        from pyadjoint.optimization.optimization import SciPyConvergenceError

        pyadjoint.get_working_tape().clear_tape()
        box, setup, scalar = data.domain, data.experiment.setup, data.structure == "isotropic"
        if (np.nan_to_num(data.flux) != 0).any() or (
            data.boundary_potential[np.isnan(data.flux)] != 0
        ).any():
            raise ValueError("the boundary must be insulated or at a potential of zero")
        counts = np.rint(self.options.cells * box.sides / np.sqrt(box.volume)).astype(int)
        mesh = dolfinx.mesh.create_rectangle(MPI.COMM_SELF, [box.lower, box.upper], counts.tolist())
        states = dolfinx.fem.functionspace(mesh, ("Lagrange", 2))
        controls = dolfinx.fem.functionspace(mesh, ("Lagrange", 1, () if scalar else (3,)))
        nodes, dx = states.tabulate_dof_coordinates()[:, :2], ufl.dx(degree=3)
        trial, test = ufl.TrialFunction(states), ufl.TestFunction(states)
        mass = splu(
            dolfinx.fem.assemble_matrix(dolfinx.fem.form(trial * test * ufl.dx)).to_scipy().tocsc()
        )
        on_wall = (np.abs(box.to_reference(nodes)) > 1 - 1e-9).any(axis=1)
        wall_row, inner_row = (
            KDTree(p).query(nodes)[1] for p in (data.boundary_points, data.points)
        )

        m = adjoint.Function(controls)
        size = dolfinx.fem.Constant(mesh, 1.0)
        tensor = size * (ufl.exp(m) if scalar else ufl.as_matrix(exponential(m, ufl)))
        problems = []
        for k, excitation in enumerate(setup.excitations):
            source, state = adjoint.Function(states), adjoint.Function(states)
            source.x.array[:] = data.source[inner_row, k]
            for (
                well
            ) in excitation.wells:  # the function that acts on every test function as the well
                load = point_values(states, np.array([well.at])).toarray()[0]
                source.x.array[:] += mass.solve(load * well.rate / setup.body.thickness)
            held = np.flatnonzero(on_wall & np.isnan(data.flux[wall_row, k])).astype(np.int32)
            problem = adjoint.LinearProblem(
                ufl.inner(tensor * ufl.grad(trial), ufl.grad(test)) * dx,
                source * test * ufl.dx,
                u=state,
                bcs=[adjoint.dirichletbc(adjoint.Function(states), held)],
                petsc_options=DIRECT,
                adjoint_petsc_options=DIRECT,
            )
            read = np.isfinite(data.potential[:, k])
            problems.append(
                (problem, state, point_values(states, data.points[read]), data.potential[read, k])
            )

        measured = np.concatenate([readings for *_, readings in problems])
        with pyadjoint.stop_annotating():
            for problem, *_ in problems:
                problem.solve()
        unit = np.concatenate([probes @ state.x.array for _, state, probes, _ in problems])
        size.value = unit @ unit / (unit @ measured)
        cost = adjoint.assemble_scalar(
            self.options.weight / 2 * ufl.inner(ufl.grad(m), ufl.grad(m)) * dx
        )
        for problem, state, probes, readings in problems:
            problem.solve()
            cost = cost + point_misfit(state, probes, readings, measured @ measured)

        axes = [np.linspace(*ends, n + 1) for *ends, n in zip(box.lower, box.upper, counts)]
        order = np.lexsort(
            np.rint(
                (controls.tabulate_dof_coordinates()[:, :2] - box.lower) / box.sides * counts
            ).T[::-1]
        )

        def field(coefficients: np.ndarray) -> Any:
            grid = coefficients.reshape(len(order), -1)[order].reshape(*(counts + 1), -1)
            logarithm = RegularGridInterpolator(
                axes, np.pad(grid, ((0, 0), (0, 0), (0, 2 * scalar)))
            )
            return lambda at: (
                size.value
                * np.moveaxis(exponential(logarithm(at.clip(box.lower, box.upper)).T, np), 2, 0)
            )

        last, steps = m.x.array.copy(), 0

        def report(now: np.ndarray) -> None:
            nonlocal last, steps
            last, steps = np.array(now), steps + 1
            context.report(steps, np.nan, field(last))

        # SciPy's thresholds are absolute, and would end the descent of so small a cost too early.
        settings = {
            "maxiter": self.options.steps,
            "maxfun": 10**6,
            "ftol": 1e-14,
            "gtol": 0,
            "maxcor": 30,
        }
        functional = pyadjoint.ReducedFunctional(cost, pyadjoint.Control(m))
        with suppress(SciPyConvergenceError):  # raised at the limit of steps too
            pyadjoint.minimize(functional, method="L-BFGS-B", options=settings, callback=report)
        return Reconstruction(field(last), f"took {steps} steps")
