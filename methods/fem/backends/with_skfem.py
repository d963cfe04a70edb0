"""The backend where DOLFINx cannot be installed: scikit-fem assembles, SciPy iterates."""

from collections.abc import Callable, Sequence
from itertools import product
from typing import Any

import numpy as np
import skfem
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, cg
from skfem.models import laplace, mass

from ....problems.tensors import Array, entry_index
from ..elements import Coefficients, Elements, Weights
from ..system import QUADRATURE_DEGREE, Quadratic, Stop

NAME = "scikit-fem"
_ELEMENTS = {
    2: (skfem.MeshTri, skfem.ElementTriP1, skfem.ElementTriP2),
    3: (skfem.MeshTet, skfem.ElementTetP1, skfem.ElementTetP2),
}


class _Integrals:
    """Sums terms ``weight (sum_i factor_i D_i x_i - target)^2`` into a quadratic form.

    ``x_i`` is one component of the unknown, and ``D_i`` the identity or a derivative.
    """

    def __init__(self, nodes: int, width: int) -> None:
        self.blocks: list[list[Any]] = [
            [sparse.csr_array((nodes, nodes))] * width for _ in range(width)
        ]
        self.load = np.zeros((nodes, width))
        self.constant = 0.0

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

    def quadratic(self, order: Array) -> Quadratic:
        """``order``: the unknown of scikit-fem at each of our nodes."""
        nodes, width = self.load.shape
        by_node = np.arange(nodes * width).reshape(width, nodes).T[order].ravel()
        matrix: Any = sparse.block_array(self.blocks, format="csr")
        return Quadratic(matrix[by_node][:, by_node], self.load[order].ravel(), self.constant)


def assemble(elements: Elements, data: Sequence[Coefficients], weights: Weights) -> list[Quadratic]:
    mesh = elements.mesh
    dim = elements.mesh.dim
    index = entry_index(dim)
    kinds = _ELEMENTS[dim]
    counts = np.bincount(index.ravel())
    simplices: Any = kinds[0](mesh.vertices.T.copy(), mesh.cells.T.copy())
    # scikit-fem's rule of order 5 on tetrahedra is exact to degree 4 only.
    basis: Any = skfem.Basis(
        simplices, kinds[elements.degree](), intorder=QUADRATURE_DEGREE + dim - 2
    )
    nodes = elements.node_at(basis.doflocs.T)
    penalty = weights.gamma_a * mass.assemble(basis) + weights.gamma_h1 * laplace.assemble(basis)
    fluxes = range(len(counts), len(counts) + dim)

    def one(given: Coefficients) -> Quadratic:
        integrals = _Integrals(len(nodes), len(counts) + given.states)
        at = {
            name: [basis.interpolate(column) for column in array[nodes].reshape(len(nodes), -1).T]
            for name, array in given.arrays.items()
        }
        values = {
            name: np.array([np.asarray(part) for part in parts]) for name, parts in at.items()
        }
        before = at["potential"][0].grad if "potential" in at else 0
        gradient = values["gradient"] + before
        for a, flux in enumerate(fluxes):
            parts = [(flux, None, 1.0), *((index[a, b], None, -gradient[b]) for b in range(dim))]
            target = 0.0
            if "potential" in at:
                parts += [(fluxes.stop, b, -values["tensor"][index[a, b]]) for b in range(dim)]
                target = -values["flux"][a] - (values["tensor"][index[a]] * before).sum(axis=0)
            integrals.add(basis, values["has_gradient"][0], parts, target)
        integrals.add(
            basis,
            weights.gamma_sigma * values["has_source"][0],
            [(flux, a, 1.0) for a, flux in enumerate(fluxes)],
            -values["source"][0],
        )
        for entry, count in enumerate(counts):
            integrals.blocks[entry][entry] = integrals.blocks[entry][entry] + count * penalty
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
