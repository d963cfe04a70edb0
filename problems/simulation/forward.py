"""The solver of the benchmark's data: cubic triangles or quadratic tetrahedra by scikit-fem.

It shares no assembly with any method, and its meshes are finer than theirs.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import skfem
from scipy import sparse
from scipy.sparse.linalg import cg, splu

from ..geometry.simplices import Mesh, kd_tree
from ..support.errors import InputError
from ..survey.survey import Drive, Medium
from ..tensors import Array, TensorField

CELLS_PER_CHUNK = 8000
POINTS_PER_CHUNK = 20_000
_WEIGHTED = skfem.LinearForm(lambda v, w: w.weight * v)
_WEIGHTED_MASS = skfem.BilinearForm(lambda u, v, w: w.weight * u * v)


class Simulator:
    def __init__(self, mesh: Mesh, medium: Medium | None = None) -> None:
        self._medium = medium = medium or Medium(mesh, np.arange(0), [])
        self._depth = medium.depth or (lambda points: np.ones(len(points)))
        kind = skfem.MeshTri if mesh.dim == 2 else skfem.MeshTet
        self._mesh = mesh
        self._theirs = kind(mesh.vertices.T.copy(), mesh.cells.T.copy())
        self._element: Any = skfem.ElementTriP3() if mesh.dim == 2 else skfem.ElementTetP2()
        self._dofs: Any = skfem.Dofs(self._theirs, self._element)
        self.size = self._dofs.N + len(medium.contacts)
        """The potentials of metal electrodes come last."""

    def _padded(self, part: Any) -> Any:
        if not sparse.issparse(part):
            return np.pad(part, (0, self.size - len(part)))
        entries = part.tocoo()
        return sparse.csr_array((entries.data, (entries.row, entries.col)), (self.size,) * 2)

    def _load(self, basis: Any, values: Array | float) -> Array:
        weight = values * self._depth(as_rows(basis.global_coordinates()))
        return self._padded(_WEIGHTED.assemble(basis, weight=weight.reshape(basis.dx.shape)))

    def _mass(self, basis: Any, values: Array | float) -> Any:
        weight = values * self._depth(as_rows(basis.global_coordinates()))
        return self._padded(_WEIGHTED_MASS.assemble(basis, weight=weight.reshape(basis.dx.shape)))

    def _wall(self, simplices: Array) -> tuple[Any, Array]:
        """A basis on these facets of cells, and its unknowns."""
        centres = self._mesh.vertices[simplices].mean(axis=1)
        facets = self._facet_tree.query(centres)[1]
        basis = skfem.FacetBasis(self._theirs, self._element, facets=facets, dofs=self._dofs)
        return basis, basis.get_dofs(facets).all()

    @cached_property
    def _facet_tree(self) -> Any:
        return kd_tree(self._theirs.p[:, self._theirs.facets].mean(axis=1).T)

    def _contacts(self) -> Any:
        """The matrix of the complete electrode model."""
        medium = self._medium
        matrix = sparse.lil_array((self.size, self.size))
        for terminal, facets in enumerate(medium.contacts, self._dofs.N):
            if medium.impedance is None:
                raise InputError("a simulation needs a number for electrodes.impedance")
            wall = self._wall(self._mesh.facets[facets])[0]
            shares = self._load(wall, 1 / medium.impedance)
            added = sparse.lil_array(matrix.shape)
            added[terminal, shares.nonzero()[0]] = -shares[shares != 0]
            added[terminal, terminal] = shares.sum() / 2
            matrix = matrix + added + added.T + self._mass(wall, 1 / medium.impedance)
        return sparse.csr_array(matrix)

    def _shapes(self, points: Array) -> tuple[Array, Array, Array]:
        """Each ``(shapes, points)``: the unknowns that count, their weights, and their slopes."""
        cells, local = self._mesh.nearest(points)
        within = np.einsum("pv,pva->pa", local, self._mesh.vertices[self._mesh.cells[cells]])
        corners = self._theirs.p[:, self._theirs.t[:, cells]].transpose(2, 0, 1)
        to_reference = np.linalg.inv(corners[:, :, 1:] - corners[:, :, :1])
        reference = np.einsum("pab,pb->ap", to_reference, within - corners[:, :, 0])
        dofs = self._dofs.element_dofs[:, cells]
        values, shape_gradients = zip(
            *(self._element.lbasis(reference, i) for i in range(len(dofs)))
        )
        values = np.array(values)
        for terminal, centre in enumerate(self._medium.terminals, self._dofs.N):
            wired = np.isclose(points, centre, 0, 1e-7 * np.ptp(self._mesh.vertices)).all(axis=1)
            dofs[:, wired], values[:, wired] = terminal, 1 / len(dofs)
        return dofs, values, np.einsum("iap,pab->ipb", np.array(shape_gradients), to_reference)

    def evaluate(self, solutions: Array, points: Array) -> tuple[Array, Array]:
        """Values ``(points, excitations)`` and gradients ``(points, excitations, dim)``."""
        values = []
        gradients = []
        for chunk in np.array_split(points, len(points) // POINTS_PER_CHUNK + 1):
            dofs, weights, shape_gradients = self._shapes(chunk)
            values.append(np.einsum("ip,ipk->pk", weights, nodal := solutions[dofs]))
            gradients.append(nodal.transpose(1, 2, 0) @ shape_gradients.swapaxes(0, 1))
        return np.concatenate(values), np.concatenate(gradients)

    def _inside(
        self, tensor: TensorField, drives: Sequence[Drive], wave: float
    ) -> tuple[Any, Array, Array]:
        """The stiffness matrix, the loads of the sources and wells, and the weights of the mean."""
        stiffness: Any = self._contacts()
        loads = np.zeros((self.size, len(drives)))
        mass = np.zeros(self.size)
        count = len(self._mesh.cells)
        for chunk in np.array_split(np.arange(count), count // CELLS_PER_CHUNK + 1):
            basis = skfem.Basis(
                self._theirs, self._element, elements=chunk, dofs=self._dofs, disable_doflocs=True
            )
            points = as_rows(basis.global_coordinates())
            tensors = tensor(points)
            leak = self._medium.leak
            stiffness += self._padded(
                stiffness_matrix(basis, tensors * self._depth(points)[:, None, None])
            )
            mass += self._load(basis, 1.0)
            if wave:
                stiffness += self._mass(basis, wave**2 * np.linalg.eigvalsh(tensors)[:, -1])
            if leak:
                if leak.transfer is None:
                    raise InputError("a simulation needs a number for leakage.transfer")
                stiffness += self._mass(
                    basis, transfer := leak.transfer(points) / leak.depth(points)
                )
                loads += self._load(basis, transfer * leak.ambient(points))[:, None]
            for load, drive in zip(loads.T, drives):
                if drive.source and (density := drive.source(points)).any():
                    load += self._load(basis, density)
        wells = [
            (point, k, rate / len(points))
            for k, drive in enumerate(drives)
            for points, rate in drive.wells
            for point in points
        ]
        if wells:
            points, columns, rates = map(np.array, zip(*wells))
            dofs, weights, _ = self._shapes(points)
            np.add.at(loads, (dofs, columns), rates * weights)
        return stiffness, loads, mass / mass.sum()

    def _on_wall(self, drive: Drive, load: Array, walls: dict[bytes, Any]) -> tuple[Any, ...]:
        """Adds to the load. Gives convection's matrix, held values, and each unknown's master."""
        convection: Any = sparse.csr_array((self.size, self.size))
        dirichlet = np.full(self.size, np.nan)
        master = np.arange(self.size)
        for patch in drive.patches:
            if patch.kind == "unknown":
                raise InputError("a simulation needs the potential wherever it is 'unknown'")
            if patch.fitted:
                raise InputError(f"a simulation needs a number for {patch.fitted}")
            if (key := (simplices := patch.simplices(self._mesh)).tobytes()) not in walls:
                walls[key] = self._wall(simplices)
            wall, dofs = walls[key]
            at = as_rows(wall.global_coordinates()), as_rows(wall.normals)
            if patch.kind == "potential":
                points = wall.doflocs[:, dofs].T
                dirichlet[dofs] = patch.value(points, at[1][kd_tree(at[0]).query(points)[1]])
                continue
            transfer = patch.transfer(*at) if patch.transfer else 1.0
            if patch.transfer:
                convection += self._mass(wall, transfer)
            load += self._load(wall, transfer * patch.value(*at))
            if patch.kind == "electrode":
                master[dofs] = dofs[0]
        return sparse.csr_array(convection), dirichlet, master

    def solve(self, tensor: TensorField, drives: Sequence[Drive], wave: float = 0.0) -> Array:
        """``(unknowns, excitations)``. A potential that nothing holds has zero mean.

        ``wave``: in a profile, the wavenumber along the third axis.
        """
        stiffness, loads, mean = self._inside(tensor, drives, wave)
        walls = {}
        alike = {}
        solutions = np.empty_like(loads)
        for k, drive in enumerate(drives):
            convection, solutions[:, k], master = self._on_wall(drive, loads[:, k], walls)
            free = np.isnan(solutions[:, k])
            key = (convection.data.tobytes(), free.tobytes(), master.tobytes())
            alike.setdefault(key, (convection, master, free, []))[3].append(k)
        for convection, master, free, members in alike.values():
            matrix = stiffness + convection
            load = loads[:, members]
            if floating := free.all() and not (convection.data.any() or wave or self._medium.leak):
                _require_balance(load, members)
                load = load - np.outer(mean, load.sum(axis=0))
                free = master != master[0]
            columns = np.unique(master[free], return_inverse=True)[1]
            entries = (np.ones(len(columns)), (np.flatnonzero(free), columns))
            spread = sparse.csr_array(entries, (self.size, columns.max() + 1))
            found = np.nan_to_num(solutions[:, members])
            reduced = sparse.csr_array(spread.T @ matrix @ spread)
            found += spread @ solve_linear(
                reduced, spread.T @ (load - matrix @ found), self._mesh.dim
            )
            solutions[:, members] = found - floating * (mean @ found)
        return solutions


def _require_balance(loads: Array, numbers: list[int]) -> None:
    for k, load in zip(numbers, loads.T):
        if abs(load.sum()) > 1e-2 * np.abs(load).sum():
            raise InputError(
                f"excitation {k + 1}: the source and the boundary flux integrate to "
                f"{load.sum():.3g}, but a Neumann problem needs them to sum to zero"
            )


def as_rows(field: Any) -> Array:
    return np.asarray(field).reshape(field.shape[0], -1).T


def stiffness_matrix(basis: Any, tensors: Array) -> Any:
    shape_gradients = np.stack([shape.grad for (shape,) in basis.basis]).transpose(2, 3, 1, 0)
    cells, nodes, dim, local = shape_gradients.shape
    flux = tensors.reshape(cells, nodes, dim, dim) @ shape_gradients * basis.dx[..., None, None]
    blocks = shape_gradients.reshape(cells, -1, local).swapaxes(1, 2) @ flux.reshape(
        cells, -1, local
    )
    rows = np.broadcast_to(basis.element_dofs.T[:, :, None], blocks.shape)
    indices = (rows.ravel(), rows.swapaxes(1, 2).ravel())
    return sparse.coo_array((blocks.ravel(), indices), shape=(basis.N, basis.N)).tocsr()


def solve_linear(matrix: Any, loads: Array, dim: int) -> Array:
    if dim == 2:
        options = {"SymmetricMode": True}
        factors = splu(matrix.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0.0, options=options)
        return factors.solve(loads)
    jacobi = sparse.diags_array(1 / matrix.diagonal())  # factors would fill gigabytes in 3D
    solutions = [cg(matrix, load, rtol=1e-8, maxiter=20_000, M=jacobi) for load in loads.T]
    if any(failed for _, failed in solutions):
        raise InputError("the forward solve did not converge: the tensor's contrast is too high")
    return np.stack([solution for solution, _ in solutions], axis=1)
