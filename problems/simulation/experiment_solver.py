"""The readings of an experiment with a known tensor, by scikit-fem.

It shares no assembly with any method, and its mesh is finer than theirs, with cubic elements in 2D.
"""

from typing import Any

import numpy as np
import skfem
from scipy import sparse

from ..experiment.boundary import owners
from ..experiment.readings import Readings
from ..experiment.setup import Excitation, Setup, evaluate
from ..geometry.simplices import Mesh, kd_tree
from ..support.errors import InputError
from ..tensors import Array, TensorField
from .forward import CELLS_PER_CHUNK, as_rows, element_for, solve_linear, stiffness_matrix

_WEIGHTED = skfem.LinearForm(lambda v, w: w.weight * v)
_WEIGHTED_MASS = skfem.BilinearForm(lambda u, v, w: w.weight * u * v)


class _Discretisation:
    def __init__(self, setup: Setup, mesh: Mesh, tensor: TensorField) -> None:
        self._setup, self._mesh = setup, mesh
        kind = skfem.MeshTri if mesh.dim == 2 else skfem.MeshTet
        self._theirs: Any = kind(mesh.vertices.T.copy(), mesh.cells.T.copy())
        self._element = element_for(self._theirs)
        self._dofs = skfem.Dofs(self._theirs, self._element)
        self.size, count = self._dofs.N, len(mesh.cells)
        self.stiffness: Any = sparse.csr_array((self.size, self.size))
        self.sources = {
            text: np.zeros(self.size) for text in ("1", *(e.source for e in setup.excitations))
        }
        for chunk in np.array_split(np.arange(count), count // CELLS_PER_CHUNK + 1):
            basis = skfem.Basis(
                self._theirs, self._element, elements=chunk, dofs=self._dofs, disable_doflocs=True
            )
            points = as_rows(basis.global_coordinates())
            self.stiffness += stiffness_matrix(basis, tensor(points))
            for text in self.sources.keys() - {"0"}:
                self.sources[text] += _WEIGHTED.assemble(
                    basis, weight=evaluate(text, points).reshape(basis.dx.shape)
                )
        outer = self._theirs.boundary_facets()
        centres = self._theirs.p[:, self._theirs.facets[:, outer]].mean(axis=1).T
        self._facets = outer[kd_tree(centres).query(mesh.facet_centres)[1]]

    def values_at(self, points: Array) -> Any:
        """The sparse map from a solution to its values."""
        cells, local = self._mesh.locate(points)
        local = local.clip(0) / local.clip(0).sum(axis=1, keepdims=True)
        within = np.einsum("pv,pva->ap", local, self._mesh.vertices[self._mesh.cells[cells]])
        reference = self._theirs.mapping().invF(within[:, :, None], tind=cells)[..., 0]
        dofs = self._dofs.element_dofs[:, cells]
        shapes = [self._element.lbasis(reference, i)[0] for i in range(len(dofs))]
        rows = np.broadcast_to(np.arange(len(points)), dofs.shape)
        return sparse.csr_array(
            (np.ravel(shapes), (rows.ravel(), dofs.ravel())), (len(points), self.size)
        )

    def system(self, excitation: Excitation, owner: Array) -> tuple[Any, Array, Array, Array]:
        """The convection's matrix, the load, the held values, and for each unknown its master."""
        depth, load = self._setup.body.thickness, self.sources[excitation.source].copy()
        convection: Any = sparse.csr_array((self.size, self.size))
        held, master = np.full(self.size, np.nan), np.arange(self.size)
        for well in excitation.wells:
            load += well.rate / depth * self.values_at(well.points(self._setup.body)).mean(axis=0)
        for number, condition in enumerate(excitation.conditions):
            if not len(facets := self._facets[owner == number]):
                continue
            if condition.kind == "unknown":
                raise InputError(f"{condition.key}: a simulation needs the potential there")
            wall = skfem.FacetBasis(self._theirs, self._element, facets=facets, dofs=self._dofs)
            at, dofs = (
                (as_rows(wall.global_coordinates()), as_rows(wall.normals)),
                wall.get_dofs(facets).all(),
            )
            values = evaluate(condition.value, *at).reshape(wall.dx.shape)
            if condition.kind == "potential":
                points = wall.doflocs[:, dofs].T
                held[dofs] = evaluate(
                    condition.value, points, at[1][kd_tree(at[0]).query(points)[1]]
                )
                continue
            if condition.kind == "convection":
                transfer = evaluate(condition.transfer, *at).reshape(wall.dx.shape)
                convection, values = (
                    convection + _WEIGHTED_MASS.assemble(wall, weight=transfer),
                    transfer * values,
                )
            elif condition.kind != "flux":
                values = values / (depth * wall.dx.sum())
            load += _WEIGHTED.assemble(wall, weight=values)
            if condition.kind == "electrode":
                master[dofs] = dofs[0]
        return sparse.csr_array(convection), load, held, master


def simulate(setup: Setup, mesh: Mesh, tensor: TensorField, readings: Readings) -> Array:
    """``(readings,)``: potentials or their differences. A floating one has zero mean."""
    space, alike = _Discretisation(setup, mesh, tensor), {}
    for k, (excitation, owner) in enumerate(zip(setup.excitations, owners(setup, mesh))):
        convection, load, held, master = space.system(excitation, owner)
        key = (convection.data.tobytes(), np.isnan(held).tobytes(), master.tobytes())
        alike.setdefault(key, (convection, master, []))[2].append((k, load, held))
    probes, mean = space.values_at(readings.sensors), space.sources["1"] / space.sources["1"].sum()
    at_sensors = np.empty((len(readings.sensors), len(setup.excitations)))
    for convection, master, members in alike.values():
        numbers, loads, held = (np.stack(part, axis=-1) for part in zip(*members))
        matrix, free = space.stiffness + convection, np.isnan(held[:, 0])
        if floating := free.all() and not convection.data.any():
            loads, free = loads - np.outer(mean, loads.sum(axis=0)), master != master[0]
        columns = np.unique(master[free], return_inverse=True)[1]
        spread = sparse.csr_array(
            (np.ones(len(columns)), (np.flatnonzero(free), columns)),
            (space.size, columns.max() + 1),
        )
        potentials = np.nan_to_num(held)
        reduced = spread.T @ (loads - matrix @ potentials)
        potentials += spread @ solve_linear(
            sparse.csr_array(spread.T @ matrix @ spread), reduced, mesh.dim
        )
        at_sensors[:, numbers] = probes @ (potentials - floating * (mean @ potentials))
    references = at_sensors[readings.reference, readings.excitation] * readings.is_difference
    return at_sensors[readings.sensor, readings.excitation] - references
