"""Priors on the values at the vertices, whose curvature is a sparse matrix."""

from abc import abstractmethod
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import blas

from ....problems.tensors import Array
from ..forward.interface import ForwardSolver
from ..forward.mesh.elements import Pattern
from ..maps.map import Map
from .banded import half_solve
from .basis import COLUMNS_AT_ONCE, Nodal
from .posterior import Posterior, Prior, mackay_step

VARIANCE_RANGE = (1e-6, 1e3)
"""Beyond it a field is flat or free, and the evidence could not bring it back."""


class SparsePrior(Prior):
    """The cost of a field ``m`` is ``m' Q m / variance``, and a subclass need only give ``Q``.

    The evidence chooses one variance for sizes and one for anisotropies. Means have a wide prior.
    """

    def __init__(
        self,
        forward: ForwardSolver,
        tensor_map: Map,
        weight: float | None = None,
        stretch: Array | float = 1.0,
    ) -> None:
        """``weight``: one over both variances, which are then not chosen.

        ``stretch``: ``(dim,)``, the factors on the gradient's components in `laplacian`.
        """
        self.stretch = stretch
        self.mesh = mesh = forward.mesh
        is_size, spreads = (
            part[tensor_map.varies] for part in (tensor_map.is_size, tensor_map.spreads)
        )
        self.basis = Nodal(count := len(mesh.vertices), len(is_size))
        self._fixed = weight is not None
        self.groups = [np.flatnonzero(flags) for flags in (is_size, ~is_size) if flags.any()]
        self.variances = np.full(len(self.groups), 1 / (weight or 1.0))
        self._mean_variances = [spreads[group].max() ** 2 for group in self.groups]
        self._solvers = [forward.solver(mesh.dim) for _ in self.groups]
        self._pattern = Pattern(mesh.cells, mesh.cells, (count, count))
        self._masses = sparse.diags_array(mesh.vertex_volumes / mesh.volumes.sum())
        shares = np.ptp(mesh.vertices, axis=0).max() ** 2 * mesh.volumes / mesh.volumes.sum()
        gradients = mesh.shape_gradients * stretch
        self._blocks = shares[:, None, None] * (gradients @ gradients.swapaxes(1, 2))

    @abstractmethod
    def curvature(self, fields: Array) -> Any:
        """``Q`` at the present estimate ``(vertices, fields)``: sparse and semidefinite."""

    def laplacian(self, weights: Array) -> Any:
        """``Q`` of the mean of ``weights |grad m|^2`` over cells, with a longest side of 1."""
        return self._pattern.matrix(self._pattern.sum(self._blocks * weights[:, None, None]))

    def linearise(self, coefficients: Array) -> None:
        self._curvature = self.curvature(self.basis.field(coefficients))
        self._matrices = [
            sparse.csr_array(self._curvature / variance + self._masses / of_mean).sorted_indices()
            for variance, of_mean in zip(self.variances, self._mean_variances)
        ]
        for solver, matrix in zip(self._solvers, self._matrices):
            solver.factorise(matrix)

    def _by_group(self, vectors: Array, maps: list[Any]) -> Array:
        fields = vectors.reshape(len(self.mesh.vertices), self.basis.fields, -1)
        images = np.empty_like(fields)
        for group, apply in zip(self.groups, maps):
            of_group = fields[:, group]
            images[:, group] = apply(of_group.reshape(len(of_group), -1)).reshape(of_group.shape)
        return images.reshape(vectors.shape)

    def covariance_times(self, vector: Array) -> Array:
        return self._by_group(vector, [solver.solve for solver in self._solvers])

    def precision_times(self, coefficients: Array) -> Array:
        return self._by_group(coefficients, [matrix.dot for matrix in self._matrices])

    def gram(self, rows: Array) -> Array:
        by_vertex = rows.reshape(len(self.mesh.vertices), -1, rows.shape[1])
        self._grams = []
        for group, matrix in zip(self.groups, self._matrices):
            roots = half_solve(matrix, by_vertex.take(group, axis=1).reshape(len(by_vertex), -1))
            self._grams.append(blas.dsyrk(1.0, roots.reshape(-1, rows.shape[1]).T, lower=1))
        return np.asfortranarray(sum(self._grams))

    def adapt(self, posterior: Posterior) -> float:
        """MacKay's update: at rest, the penalty equals the number of directions determined."""
        fields = self.basis.field(posterior.coefficients)
        gain = 0.0
        for i, (group, gram) in enumerate(() if self._fixed else zip(self.groups, self._grams)):
            of_group = fields[:, group]
            effective_dof = max(posterior.trace(gram) - len(group), 0.0)
            penalty = np.vdot(of_group, self._curvature @ of_group) / self.variances[i]
            step = mackay_step(penalty, effective_dof)
            self.variances[i] = np.clip(self.variances[i] * np.exp(step), *VARIANCE_RANGE)
            gain += (penalty - effective_dof) * step / 4
        return gain

    def covariances(self, posterior: Posterior) -> tuple[Array, Array]:
        count = len(self.mesh.vertices)
        fields = self.basis.fields
        before = np.zeros((count, fields, fields))
        of_means = np.zeros(fields)
        for group, solver, variance in zip(self.groups, self._solvers, self._mean_variances):
            of_means[group] = variance
            for start in range(0, count, COLUMNS_AT_ONCE):
                chunk = np.arange(start, min(start + COLUMNS_AT_ONCE, count))
                diagonal = solver.solve(np.eye(count, len(chunk), -start)).diagonal(-start)
                before[chunk[:, None], group, group] = diagonal[:, None]
        roots = posterior.whitened(self.covariance_times(posterior.rows)).reshape(count, fields, -1)
        return before - roots @ roots.swapaxes(1, 2), before - np.diag(of_means)

    @property
    def summary(self) -> dict[str, float]:
        return dict(zip(("weight", "anisotropy_weight"), 1 / self.variances))
