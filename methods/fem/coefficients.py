"""The data of one excitation, as the P1 functions that both assemblers integrate."""

from dataclasses import dataclass

import numpy as np

from ...problems.geometry.interpolation import covered, interpolate, near
from ...problems.survey.point_table import PointTable
from ...problems.tensors import Array
from .mesh import Mesh


@dataclass(frozen=True)
class Weights:
    gamma_sigma: float
    gamma_b: float
    gamma_a: float
    gamma_h1: float


@dataclass(frozen=True)
class Coefficients:
    """Nodal values, ``(nodes,)`` or ``(nodes, dim)``. Each ``has_`` is 1 where there are data."""

    gradient: Array
    has_gradient: Array
    source: Array
    has_source: Array
    flux: Array
    """Component ``a`` is ``g n_a`` on the faces normal to axis ``a``, so ``n . flux = g``."""
    has_flux: Array
    sigma: Array
    """``A_known grad z`` on the boundary."""
    has_sigma: Array

    @classmethod
    def of(cls, data: PointTable, k: int, mesh: Mesh) -> "Coefficients":
        nodes = mesh.nodes
        sigma = np.full_like(data.normals, np.nan)
        if data.boundary_tensor is not None:
            sigma = np.einsum("pab,pb->pa", data.boundary_tensor, data.boundary_gradient[:, k])
        flux, has_flux = np.zeros_like(nodes), np.zeros_like(nodes)
        wall, has_wall = np.zeros_like(nodes), np.zeros(len(nodes))
        reference = data.domain.to_reference(nodes)
        for axis in range(data.dim):
            for side in (-1, 1):
                rows = side * data.normals[:, axis] > 0.9
                on_face = side * reference[:, axis] > 1 - 1e-9
                if not rows.any():
                    continue
                samples = np.delete(data.boundary_points[rows], axis, axis=1)
                targets = np.delete(nodes[on_face], axis, axis=1)
                flux[on_face, axis] = side * interpolate(samples, data.flux[rows, k], targets)
                has_flux[on_face, axis] = covered(samples, data.flux[rows, k], targets)
                wall[on_face] = interpolate(samples, sigma[rows], targets)
                has_wall[on_face] = covered(samples, sigma[rows], targets)
        sampled = near(data.points, nodes)
        return cls(
            gradient=interpolate(data.points, data.gradient[:, k], nodes),
            has_gradient=1.0 * (covered(data.points, data.gradient[:, k], nodes) & sampled),
            source=interpolate(data.points, data.source[:, k], nodes),
            has_source=1.0 * covered(data.points, data.source[:, k], nodes),
            flux=flux,
            has_flux=has_flux,
            sigma=wall,
            has_sigma=has_wall,
        )
