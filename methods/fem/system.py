"""From a list of terms to one quadratic form, summed over the excitations."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Literal, Protocol
from weakref import WeakKeyDictionary

import numpy as np
from scipy import sparse

from ...problems.tensors import Array, entry_pairs
from ..parts.priors.lattice.lattice import Lattice
from ..parts.terms import Term
from .elements import Coefficients, Elements
from .terms import Affine, Cells, FemTerm, Fields, Points, components, symbols

QUADRATURE_DEGREE = 5
"""In P1, exact for the highest product, ``has_gradient * |A gradient|^2``."""
Stop = Literal["converged", "steps", "breakdown"]
"""Why conjugate gradients ended. They break down on a matrix that is not positive definite."""


@dataclass(frozen=True)
class Quadratic:
    """``x' matrix x - 2 load' x + constant``"""

    matrix: Any
    load: Array
    constant: float

    def __call__(self, x: Array) -> float:
        return float(x @ (self.matrix @ x - 2 * self.load) + self.constant)

    def __add__(self, other: "Quadratic") -> "Quadratic":
        matrix = sparse.csr_array(self.matrix + other.matrix)
        return Quadratic(matrix, self.load + other.load, self.constant + other.constant)


def _at_points(term: Term[Any, Any], dim: int, width: int) -> Quadratic:
    """``width``: the number of unknowns at a node."""
    points: Points = term.points
    ones = np.ones(len(points.measure))
    given = {
        name: Affine(array) if array.ndim == 1 else symbols(map(Affine, array.T))
        for name, array in points.given.items()
    }
    maps = []
    targets = []
    for part in components(term.residual(Fields(dim, Affine.unknown, given))):
        rows: Any = sparse.csr_array((len(ones), points.probe.shape[1] * width))
        for (place, axis), factor in part.factors.items():
            probe = points.probe if axis is None else points.slopes[axis]
            scaled: Any = sparse.csr_array(sparse.diags_array(factor * ones) @ probe)
            spread = (scaled.data, width * scaled.indices + place, scaled.indptr)
            rows += sparse.csr_array(spread, rows.shape)
        maps.append(rows)
        targets.append(-part.constant * ones)
    rows = sparse.vstack(maps, format="csr")
    target = np.concatenate(targets)
    weights = term.weight * np.tile(points.measure, len(maps))
    weighted = rows.T @ sparse.diags_array(weights)
    return Quadratic(weighted @ rows, weighted @ target, float(weights @ target**2))


class Backend(Protocol):
    NAME: str

    def assemble(
        self, elements: Elements, data: Sequence[Coefficients], terms: Sequence[Term[Cells, Any]]
    ) -> list[Quadratic]:
        """With each excitation's data. A node has the tensor's entries, then its states."""
        ...

    def conjugate_gradients(
        self,
        matrix: Any,
        load: Array,
        start: Array,
        steps: int,
        tolerance: float,
        precondition: Callable[[Array], Array],
        observe: Callable[[Callable[[], Array]], None],
    ) -> tuple[Array, Stop]:
        """The last iterate, and why it is the last. ``observe`` gets a way to read each one."""
        ...


class System:
    """The unknowns are the tensors on the lattice, and then each excitation's nodal states."""

    def __init__(self, backend: Backend, elements: Elements, lattice: Lattice) -> None:
        self._backend = backend
        self._elements = elements
        self._dim = elements.mesh.dim
        self._entries = len(entry_pairs(self._dim))
        self.to_nodes = lattice.interpolation(elements.nodes)
        """The sparse map from the lattice to the nodes of the elements."""
        self._forms: WeakKeyDictionary[FemTerm, Quadratic] = WeakKeyDictionary()
        """Most terms at points stay the same from one linearisation to the next."""

    def assembled(
        self, data: Sequence[Coefficients], terms: Sequence[Sequence[FemTerm]]
    ) -> Quadratic:
        """Each excitation has its data and its terms. Those on the cells are the same for all."""
        on_cells: list[Any] = [term for term in terms[0] if isinstance(term.points, Cells)]
        forms = self._backend.assemble(self._elements, data, on_cells)
        width = self._entries + data[0].states
        for k, own in enumerate(terms):
            parts = [self._form(term, width) for term in own if isinstance(term.points, Points)]
            if parts:  # the small ones first, which saves copies of the large one
                forms[k] += sum(parts[1:], parts[0])
        return _joined(forms, self.to_nodes, self._entries)

    def _form(self, term: FemTerm, width: int) -> Quadratic:
        if term not in self._forms:
            self._forms[term] = _at_points(term, self._dim, width)
        return self._forms[term]

    def on_lattice(self, term: FemTerm, size: int) -> Quadratic:
        """A term in the tensor alone, whose points probe the lattice, among ``size`` unknowns."""
        form = _at_points(term, self._dim, self._entries)
        matrix = sparse.csr_array(form.matrix)
        matrix.resize((size, size))
        return Quadratic(matrix, np.pad(form.load, (0, size - len(form.load))), form.constant)


def _joined(forms: Sequence[Quadratic], to_nodes: Any, entries: int) -> Quadratic:
    """One form in all unknowns, from each excitation's form in those at the nodes."""
    nodes = to_nodes.shape[0]
    places = np.arange(len(forms[0].load)).reshape(nodes, -1)
    tensors = places[:, :entries].ravel()
    states = places[:, entries:].ravel()
    spread = sparse.kron(to_nodes, sparse.eye_array(entries), format="csr")
    blocks: list[list[Any]] = [[None] * (len(forms) + 1) for _ in range(len(forms) + 1)]
    for k, form in enumerate(forms, 1):
        rows = sparse.csr_array(form.matrix)[states]
        blocks[k][0] = rows[:, tensors] @ spread
        blocks[k][k] = rows[:, states]
        blocks[0][k] = sparse.csr_array(blocks[k][0].T)
    tensor_block = sum(sparse.csr_array(form.matrix)[tensors][:, tensors] for form in forms)
    blocks[0][0] = sparse.csr_array(spread.T @ tensor_block @ spread)
    matrix: Any = sparse.block_array(blocks, format="csr")
    matrix.eliminate_zeros()
    loads = [spread.T @ sum(form.load[tensors] for form in forms), *(f.load[states] for f in forms)]
    return Quadratic(matrix, np.concatenate(loads), sum(form.constant for form in forms))
