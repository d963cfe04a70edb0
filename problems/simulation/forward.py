"""The forward solver: cubic triangles in 2D, quadratic tetrahedra in 3D, by scikit-fem."""

from collections.abc import Callable
from typing import Any

import numpy as np
import skfem
from scipy import sparse
from scipy.sparse.linalg import cg, splu
from scipy.spatial import Delaunay, KDTree

from ..geometry.box import Box, product_grid
from ..support.errors import InputError
from ..tensors import Array, TensorField
from .excitations import Excitations

CELLS_PER_CHUNK = 8000


def build_mesh(domain: Box, cells: int, interfaces: Callable[[float], Array] | None = None) -> Any:
    axes = [np.linspace(a, b, cells + 1) for a, b in zip(domain.lower, domain.upper)]
    if interfaces is None:
        return (skfem.MeshTri if domain.dim == 2 else skfem.MeshTet).init_tensor(*axes)
    # With the lattice cleared from around them, neighbours on an interface share a Delaunay edge.
    spacing = float(domain.sides.min()) / cells
    on_interface, lattice = interfaces(spacing), product_grid(axes)
    clear = KDTree(on_interface).query(lattice)[0] > 0.75 * spacing
    nodes = np.concatenate([lattice[clear], on_interface])
    return skfem.MeshTri(nodes.T.copy(), Delaunay(nodes).simplices.T.copy())


def element_for(mesh: Any) -> Any:
    return skfem.ElementTriP3() if mesh.dim() == 2 else skfem.ElementTetP2()


def solve(mesh: Any, tensor: TensorField, excitations: Excitations) -> dict[str, Array]:
    """The arguments of `Potentials`. Neumann potentials have zero mean over the nodes."""
    element = element_for(mesh)
    dofs = skfem.Dofs(mesh, element)
    stiffness: Any = sparse.csr_array((dofs.N, dofs.N))
    load = np.zeros((dofs.N, excitations.count))
    magnitude, mass = np.zeros(excitations.count), np.zeros(dofs.N)

    def add_load(basis: Any, values: Array) -> None:
        """``values``: ``(cells x quadrature points, excitations)``."""
        weighted = values.reshape(*basis.dx.shape, -1) * basis.dx[..., None]
        magnitude[:] += np.abs(weighted).sum(axis=(0, 1))
        for rows, (shape,) in zip(basis.element_dofs, basis.basis):
            np.add.at(load, rows, np.einsum("cq,cqk->ck", shape, weighted))

    for chunk in np.array_split(np.arange(mesh.nelements), mesh.nelements // CELLS_PER_CHUNK + 1):
        basis = skfem.Basis(mesh, element, elements=chunk, dofs=dofs, disable_doflocs=True)
        points = as_rows(basis.global_coordinates())
        stiffness += stiffness_matrix(basis, tensor(points))
        add_load(basis, excitations.source(points))
        mass += skfem.LinearForm(lambda v, _: v).assemble(basis)

    surface = skfem.FacetBasis(mesh, element, dofs=dofs)
    coefficients = np.zeros_like(load)
    if excitations.boundary == "neumann":
        points, normals = as_rows(surface.global_coordinates()), as_rows(surface.normals)
        add_load(surface, excitations.boundary_data(points, normals))
        _require_balance(load.sum(axis=0), magnitude)
        load -= np.outer(mass / mass.sum(), load.sum(axis=0))  # what quadrature left unbalanced
        fixed = np.array([0])
    else:
        fixed = surface.get_dofs().all()
        points = surface.doflocs[:, fixed].T
        coefficients[fixed] = excitations.boundary_data(points, np.zeros_like(points))
    free = np.setdiff1d(np.arange(dofs.N), fixed)
    load -= stiffness @ coefficients
    coefficients[free] = solve_linear(stiffness[free][:, free], load[free], mesh.dim())
    if excitations.boundary == "neumann":
        coefficients -= coefficients.mean(axis=0)
    return {"cell_dofs": dofs.element_dofs, "coefficients": coefficients}


def as_rows(field: Any) -> Array:
    return np.asarray(field).reshape(field.shape[0], -1).T


def stiffness_matrix(basis: Any, tensors: Array) -> Any:
    slopes = np.stack([shape.grad for (shape,) in basis.basis]).transpose(2, 3, 1, 0)
    cells, nodes, dim, local = slopes.shape
    flux = tensors.reshape(cells, nodes, dim, dim) @ slopes * basis.dx[..., None, None]
    blocks = slopes.reshape(cells, -1, local).swapaxes(1, 2) @ flux.reshape(cells, -1, local)
    rows = np.broadcast_to(basis.element_dofs.T[:, :, None], blocks.shape)
    indices = (rows.ravel(), rows.swapaxes(1, 2).ravel())
    return sparse.coo_array((blocks.ravel(), indices), shape=(basis.N, basis.N)).tocsr()


def _require_balance(total: Array, magnitude: Array) -> None:
    for k in np.flatnonzero(np.abs(total) > 1e-2 * magnitude):
        raise InputError(
            f"excitation {k + 1}: the source and the boundary flux integrate to {total[k]:.3g}, "
            "but a Neumann problem needs them to sum to zero"
        )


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


class Potentials:
    """Finite element potentials that can be evaluated anywhere."""

    def __init__(self, mesh: Any, cell_dofs: Array, coefficients: Array) -> None:
        self._element, self._cell_dofs, self._coefficients = (
            element_for(mesh),
            cell_dofs,
            coefficients,
        )
        corners = mesh.p[:, mesh.t].transpose(2, 0, 1)
        self._origins = corners[:, :, 0]
        self._to_reference = np.linalg.inv(corners[:, :, 1:] - corners[:, :, :1])
        self._sides = np.ptp(mesh.p, axis=1)
        self._centroids = KDTree(corners.mean(axis=2) / self._sides)

    def evaluate(self, points: Array) -> tuple[Array, Array]:
        """Values ``(points, excitations)`` and gradients ``(points, excitations, dim)``."""
        chunks = [self._evaluate(c) for c in np.array_split(points, len(points) // 20_000 + 1)]
        values, gradients = zip(*chunks)
        return np.concatenate(values), np.concatenate(gradients)

    def _evaluate(self, points: Array) -> tuple[Array, Array]:
        candidates: Any = self._centroids.query(points / self._sides, k=8 * points.shape[1])[1]
        offsets = points[:, None] - self._origins[candidates]
        local = np.einsum("pcab,pcb->pca", self._to_reference[candidates], offsets)
        best = np.minimum(local.min(axis=2), 1 - local.sum(axis=2)).argmax(axis=1)
        rows = np.arange(len(points))
        cells, local = candidates[rows, best], local[rows, best]
        shapes = [self._element.lbasis(local.T, i) for i in range(len(self._cell_dofs))]
        nodal = self._coefficients[self._cell_dofs[:, cells]]
        values = np.einsum("ip,ipk->pk", np.stack([value for value, _ in shapes]), nodal)
        slopes = np.einsum("iap,ipk->pka", np.stack([slope for _, slope in shapes]), nodal)
        return values, slopes @ self._to_reference[cells]
