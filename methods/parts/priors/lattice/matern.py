"""The cost of a Matern field, as a sum of squared derivatives (Whittle; Lindgren and Rue).

For each coordinate ``m`` of ``log A``, with its ``amplitude``, the cost is

    sum_j  C(order, j)  length^(2 j)  |D^j (m - mean)|^2  /  (amplitude^2 normaliser).

The smoothness is ``order - dim / 2``. A prior with edges has the terms of the first order, with a
weight of its own on each difference.
"""

from dataclasses import dataclass
from functools import cached_property
from math import comb, gamma, pi
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from .....problems.tensors import Array
from .lattice import Lattice


@dataclass(frozen=True, eq=False)
class MaternPrior:
    """Fields are ``(nodes, coordinates)``, in the coordinates of `LogTensor`."""

    lattice: Lattice
    mean: Array
    """``(coordinates,)``, or a whole field."""
    order: int
    length: float
    size: float
    anisotropy: float
    """The standard deviations of the first coordinate, and of each other one."""
    looseness: Array | None = None
    """With edges: the variance of each first difference, over the squared amplitude."""

    @cached_property
    def root(self) -> Any:
        """The sparse ``R`` with which one coordinate costs ``|R (m - mean)|^2 / amplitude^2``."""
        if self.looseness is not None:
            values = self.lattice.differences(0) / self.lattice.domain.volume**0.5
            slopes = sparse.diags_array(self.looseness**-0.5) @ self.lattice.differences(1)
            return sparse.vstack([values, slopes], format="csr")
        dim = self.lattice.domain.dim
        normaliser = (4 * pi) ** (dim / 2) * gamma(self.order) / gamma(self.order - dim / 2)
        normaliser *= self.length**dim
        parts = []
        for j in range(self.order + 1):
            factor = (comb(self.order, j) / normaliser) ** 0.5 * self.length**j
            parts.append(factor * self.lattice.differences(j))
        return sparse.vstack(parts, format="csr")

    @cached_property
    def precision(self) -> Any:
        """``R' R``"""
        return sparse.csr_array(self.root.T @ self.root)

    @property
    def amplitudes(self) -> Array:
        return np.where(np.arange(self.mean.shape[-1]) == 0, self.size, self.anisotropy)

    def pull(self, field: Array) -> Array:
        """Half the gradient of the cost."""
        return self.precision @ (field - self.mean) / self.amplitudes**2

    def cost(self, field: Array) -> float:
        return float(np.vdot(field - self.mean, self.pull(field)))

    def draw(self, rng: np.random.Generator) -> Array:
        white = rng.standard_normal((self.root.shape[0], len(self.amplitudes)))
        unit = splu(sparse.csc_array(self.precision)).solve(self.root.T @ white)
        return self.mean + unit * self.amplitudes

    @property
    def summary(self) -> dict[str, float | str]:
        """The hyperparameters, to be stored with a result."""
        return {
            "prior": "smooth" if self.looseness is None else "sharp",
            "prior_smoothness": self.order - self.lattice.domain.dim / 2,
            "prior_length": self.length,
            "prior_size": self.size,
            "prior_anisotropy": self.anisotropy,
        }
