"""The backend where DOLFINx cannot be installed: scikit-fem assembles, SciPy iterates."""

from collections.abc import Callable, Sequence
from itertools import combinations_with_replacement
from typing import Any

import numpy as np
import skfem
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, cg

from ....problems.tensors import Array, entry_pairs
from ...parts.terms import Term
from ..elements import Coefficients, Elements
from ..system import QUADRATURE_DEGREE, Quadratic, Stop
from ..terms import Affine, Cells, Fields, Residual, components, symbols

NAME = "scikit-fem"
_ELEMENTS = {
    2: (skfem.MeshTri, skfem.ElementTriP1, skfem.ElementTriP2),
    3: (skfem.MeshTet, skfem.ElementTetP1, skfem.ElementTetP2),
}


class _Integrals:
    """Sums the integrals of ``weight * residual^2`` into a quadratic form."""

    def __init__(self, nodes: int, width: int) -> None:
        self.blocks: list[list[Any]] = [
            [sparse.csr_array((nodes, nodes))] * width for _ in range(width)
        ]
        self.load = np.zeros((nodes, width))
        self.constant = 0.0

    def add(self, basis: Any, weight: Array, residual: Affine) -> None:
        def applied(shape: Any, axis: int | None) -> Any:
            return shape if axis is None else shape.grad[axis]

        parts = residual.factors.items()
        for ((i, a), p), ((j, b), q) in combinations_with_replacement(parts, 2):
            form = skfem.BilinearForm(lambda u, v, w, a=a, b=b: w.c * applied(v, a) * applied(u, b))
            block = form.assemble(basis, c=weight * p * q)
            self.blocks[i][j] = self.blocks[i][j] + block
            if (i, a) != (j, b):
                self.blocks[j][i] = self.blocks[j][i] + block.T
        for (i, a), p in parts:
            form = skfem.LinearForm(lambda v, w, a=a: w.c * applied(v, a))
            self.load[:, i] -= form.assemble(basis, c=weight * p * residual.constant)
        self.constant += float(np.sum(basis.dx * weight * residual.constant**2))

    def quadratic(self, order: Array) -> Quadratic:
        """``order``: the unknown of scikit-fem at each of our nodes."""
        nodes, width = self.load.shape
        by_node = np.arange(nodes * width).reshape(width, nodes).T[order].ravel()
        matrix: Any = sparse.block_array(self.blocks, format="csr")
        return Quadratic(matrix[by_node][:, by_node], self.load[order].ravel(), self.constant)


def assemble(
    elements: Elements, data: Sequence[Coefficients], terms: Sequence[Term[Cells, Residual]]
) -> list[Quadratic]:
    mesh = elements.mesh
    dim = elements.mesh.dim
    kinds = _ELEMENTS[dim]
    simplices: Any = kinds[0](mesh.vertices.T.copy(), mesh.cells.T.copy())
    # scikit-fem's rule of order 5 on tetrahedra is exact to degree 4 only.
    basis: Any = skfem.Basis(
        simplices, kinds[elements.degree](), intorder=QUADRATURE_DEGREE + dim - 2
    )
    nodes = elements.node_at(basis.doflocs.T)

    def datum(nodal: Array) -> Any:
        if nodal.ndim > 1:
            return symbols(map(datum, nodal.T))
        return Affine(np.asarray(basis.interpolate(nodal[nodes])))

    def one(coefficients: Coefficients) -> Quadratic:
        given = {name: datum(array) for name, array in coefficients.arrays.items()}
        if coefficients.potential is not None:
            slopes = basis.interpolate(coefficients.potential[nodes]).grad
            given["grad_potential"] = symbols(map(Affine, slopes))
        at = Fields(dim, Affine.unknown, given)
        integrals = _Integrals(len(nodes), len(entry_pairs(dim)) + coefficients.states)
        for term in (term for term in terms if term.weight):
            name = term.points.density
            density = given[name].constant if name else np.ones(basis.dx.shape)
            for part in components(term.residual(at)):
                integrals.add(basis, term.weight * density, part)
        return integrals.quadratic(np.argsort(nodes))

    return [one(given.with_linear_weights(elements)) for given in data]


def conjugate_gradients(
    matrix: Any,
    load: Array,
    start: Array,
    steps: int,
    tolerance: float,
    precondition: Callable[[Array], Array],
    observe: Callable[[Callable[[], Array]], None],
) -> tuple[Array, Stop]:
    latest = start

    def times(direction: Array) -> Array:
        # SciPy would go on through a direction of negative curvature.
        image = matrix @ direction
        if not direction @ image >= 0:
            raise FloatingPointError
        return image

    def after_step(iterate: Array) -> None:
        nonlocal latest
        latest = iterate.copy()
        observe(latest.copy)

    operator: Any = LinearOperator
    try:
        solution, unfinished = cg(
            operator(matrix.shape, times, dtype=float),
            load,
            start,
            rtol=tolerance,
            maxiter=steps,
            M=operator(matrix.shape, precondition, dtype=float),
            callback=after_step,
        )
    except FloatingPointError:
        return latest, "breakdown"
    return solution, "steps" if unfinished else "converged"
