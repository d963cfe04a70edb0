"""The tensor as the exponential of a symmetric matrix, which is positive definite whatever it is.

``A = exp(m_0 I + sum_c m_c E_c)``. The first coordinate is the logarithm of the size of A. The
matrices ``E_c`` have no trace and span its anisotropy, so a scalar is the case without them.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy.special import expit

from ....problems.tensors import Array, Structure, entry_pairs
from .map import Map

BOUND_WIDTH = 0.02
"""Near a bound, the logarithm of an eigenvalue bends over this width, which keeps it smooth."""


@dataclass(frozen=True)
class LogTensor(Map):
    dim: int
    structure: Structure
    bounds: tuple[float, float] = (-np.inf, np.inf)
    """The logarithms of the least and the greatest eigenvalue allowed."""

    @cached_property
    def basis(self) -> Array:
        """``(coordinates, dim, dim)``: orthogonal, and each with the norm of the identity."""
        unit = np.eye(self.dim)
        matrices = [np.eye(self.dim)]
        if self.structure != "isotropic":
            matrices += [np.diag(unit[:i].sum(axis=0) - i * unit[i]) for i in range(1, self.dim)]
        if self.structure == "full":
            pairs = [(a, b) for a, b in entry_pairs(self.dim) if a < b]
            matrices += [np.outer(unit[a], unit[b]) + np.outer(unit[b], unit[a]) for a, b in pairs]
        return np.array([matrix * self.dim**0.5 / np.linalg.norm(matrix) for matrix in matrices])

    @property
    def is_size(self) -> Array:
        return np.arange(len(self.basis)) == 0

    def bounded(self, lower: float, upper: float) -> Self:
        return replace(self, bounds=(lower, upper))

    def coordinates(self, logarithms: Array) -> Array:
        """``(..., coordinates)`` of the nearest matrices with this structure."""
        return np.tensordot(logarithms, self.basis, ((-2, -1), (1, 2))) / self.dim

    def _spectrum(self, coordinates: Array) -> tuple[Array, Array]:
        logarithms = np.tensordot(coordinates, self.basis, 1)
        if self.structure != "full":
            unit = np.broadcast_to(np.eye(self.dim), logarithms.shape)
            return np.diagonal(logarithms, axis1=1, axis2=2), unit
        if self.dim == 3:
            return np.linalg.eigh(logarithms)
        size, along, across = coordinates.T
        radius = np.hypot(along, across)
        angle = np.arctan2(across, along) / 2
        cos = np.cos(angle)
        sin = np.sin(angle)
        values = np.stack([size + radius, size - radius], axis=1)
        return values, np.stack([cos, -sin, sin, cos], axis=1).reshape(-1, 2, 2)

    def _exponential(self, values: Array) -> tuple[Array, Array]:
        """The bounded exponential of eigenvalues, and its derivative."""
        bounded = values
        slope = np.ones_like(values)
        for bound, sign in zip(self.bounds, (1, -1)):
            if np.isfinite(bound):
                inside = sign * (bounded - bound) / BOUND_WIDTH
                bounded = bound + sign * BOUND_WIDTH * np.logaddexp(0, inside)
                slope = slope * expit(inside)
        return np.exp(bounded), np.exp(bounded) * slope

    def tensors(self, coordinates: Array, points: Array) -> Array:
        if self.structure == "isotropic":
            return self._exponential(coordinates)[0][..., None] * np.eye(self.dim)
        values, vectors = self._spectrum(coordinates)
        return (vectors * self._exponential(values)[0][:, None, :]) @ vectors.swapaxes(1, 2)

    def derivatives(self, coordinates: Array, points: Array) -> Array:
        """By the formula of Daleckii and Krein."""
        values, vectors = self._spectrum(coordinates)
        images, rates = self._exponential(values)
        if self.structure != "full":
            return self.basis * rates[:, None, None, :]
        gaps = values[:, :, None] - values[:, None, :]
        repeated = np.abs(gaps) < 1e-6
        quotients = (images[:, :, None] - images[:, None, :]) / np.where(repeated, 1.0, gaps)
        quotients = np.where(repeated, (rates[:, :, None] + rates[:, None, :]) / 2, quotients)
        turn = (vectors[:, :, None, :, None] * vectors[:, None, :, None, :]).reshape(
            len(values), self.dim**2, self.dim**2
        )
        turned = (
            self.basis.reshape(self.size, -1)
            @ turn
            * quotients.reshape(len(values), 1, self.dim**2)
        )
        return (turned @ turn.swapaxes(1, 2)).reshape(len(values), self.size, self.dim, self.dim)
