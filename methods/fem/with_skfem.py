"""The backend where DOLFINx cannot be installed: scikit-fem assembles, SciPy iterates."""

from collections.abc import Callable, Sequence
from itertools import product
from typing import Any

import numpy as np
import skfem
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, cg
from skfem.models import laplace, mass

from ...problems.tensors import Array, entry_index
from .coefficients import Coefficients, Weights
from .mesh import Mesh
from .system import QUADRATURE_DEGREE, Quadratic

NAME = "scikit-fem"


class _Integrals:
    """Sums terms ``weight (sum_i factor_i D_i x_i - target)^2`` into a quadratic form.

    ``x_i`` is one component of the unknown, and ``D_i`` the identity or a derivative.
    """

    def __init__(self, nodes: int, width: int) -> None:
        self.blocks: list[list[Any]] = [
            [sparse.csr_array((nodes, nodes))] * width for _ in range(width)
        ]
        self.load, self.constant = np.zeros((nodes, width)), 0.0

    def add(
        self, basis: Any, weight: Array, parts: list[tuple[int, int | None, Any]], target: Any
    ) -> None:
        """``parts``: component, axis of the derivative or None, and factor."""

        def applied(shape: Any, axis: int | None) -> Any:
            return shape if axis is None else shape.grad[axis]

        for (i, a, p), (j, b, q) in product(parts, parts):
            form = skfem.BilinearForm(lambda u, v, w, a=a, b=b: w.c * applied(v, a) * applied(u, b))
            self.blocks[i][j] = self.blocks[i][j] + form.assemble(basis, c=weight * p * q)
        for i, a, p in parts:
            form = skfem.LinearForm(lambda v, w, a=a: w.c * applied(v, a))
            self.load[:, i] += form.assemble(basis, c=weight * p * target)
        self.constant += float(np.sum(basis.dx * weight * target**2))

    def quadratic(self) -> Quadratic:
        nodes, width = self.load.shape
        by_node = np.arange(nodes * width).reshape(width, nodes).T.ravel()
        matrix: Any = sparse.block_array(self.blocks, format="csr")
        return Quadratic(matrix[by_node][:, by_node], self.load.ravel(), self.constant)


def assemble(mesh: Mesh, data: Sequence[Coefficients], weights: Weights) -> list[Quadratic]:
    dim = mesh.domain.dim
    index = entry_index(dim)
    counts = np.bincount(index.ravel())
    kind, element = (
        (skfem.MeshTri, skfem.ElementTriP1()) if dim == 2 else (skfem.MeshTet, skfem.ElementTetP1())
    )
    simplices: Any = kind(mesh.nodes.T.copy(), mesh.simplices.T.copy())
    # scikit-fem's rule of order 5 on tetrahedra is exact to degree 4 only.
    inside = skfem.Basis(simplices, element, intorder=QUADRATURE_DEGREE + dim - 2)
    wall = skfem.FacetBasis(simplices, element, intorder=QUADRATURE_DEGREE)
    normals = np.asarray(wall.normals)
    penalty = weights.gamma_a * mass.assemble(inside) + weights.gamma_h1 * laplace.assemble(inside)
    fluxes = range(len(counts), len(counts) + dim)

    def at(basis: Any, nodal: Array) -> Array:
        columns = nodal.reshape(len(nodal), -1).T
        return np.stack([np.asarray(basis.interpolate(column)) for column in columns])

    def one(given: Coefficients) -> Quadratic:
        integrals = _Integrals(len(mesh.nodes), fluxes.stop)
        gradient, seen = at(inside, given.gradient), at(inside, given.has_gradient)[0]
        for a, flux in enumerate(fluxes):
            parts = [(flux, None, 1.0), *((index[a, b], None, -gradient[b]) for b in range(dim))]
            integrals.add(inside, seen, parts, 0.0)
            has_flux = normals[a] ** 2 * at(wall, given.has_flux)[a]
            for has, target in (
                (has_flux, given.flux),
                (at(wall, given.has_sigma)[0], given.sigma),
            ):
                integrals.add(wall, weights.gamma_b * has, [(flux, None, 1.0)], at(wall, target)[a])
        integrals.add(
            inside,
            weights.gamma_sigma * at(inside, given.has_source)[0],
            [(flux, a, 1.0) for a, flux in enumerate(fluxes)],
            -at(inside, given.source)[0],
        )
        for entry, count in enumerate(counts):
            integrals.blocks[entry][entry] = integrals.blocks[entry][entry] + count * penalty
        return integrals.quadratic()

    return [one(given) for given in data]


def conjugate_gradients(
    matrix: Any,
    load: Array,
    start: Array,
    steps: int,
    tolerance: float,
    precondition: Callable[[Array], Array],
    observe: Callable[[Callable[[], Array]], None],
) -> tuple[Array, bool]:
    inverse: Any = LinearOperator
    solution, unfinished = cg(
        matrix,
        load,
        start,
        rtol=tolerance,
        maxiter=steps,
        M=inverse(matrix.shape, precondition, dtype=float),
        callback=lambda x: observe(x.copy),
    )
    return solution, not unfinished
