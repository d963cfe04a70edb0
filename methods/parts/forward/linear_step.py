"""A step of least squares, with each excitation's nuisance parameters eliminated."""

import numpy as np

from ....problems.tensors import Array
from .interface import Linearisation


class LinearStep:
    """Weighted least squares for a few columns, beside each excitation's nuisance parameters."""

    def __init__(self, at: Linearisation, precisions: Array) -> None:
        self._nuisance = nuisance = at.forward.nuisance
        self._precisions = precisions
        self._parts = []
        self.leverages = np.zeros(len(precisions))
        """Those of the nuisance parameters alone."""
        for k, part in nuisance.parts.items():
            rows, columns = at.nuisance_columns(k)
            prior = np.where(nuisance.is_free[part.place], 1e-6, 1.0)
            inverse = np.linalg.inv(columns.T @ (precisions[rows, None] * columns) + np.diag(prior))
            self._parts.append((part.place, rows, columns, inverse))
            self.leverages[rows] = precisions[rows] * ((columns @ inverse) * columns).sum(axis=1)

    def eliminate(self, targets: Array, nuisance: Array | None = None) -> tuple[Array, Array]:
        """The change in ``nuisance`` that best explains ``targets``, and what it leaves of them."""
        change = np.zeros(self._nuisance.size)
        left = targets.copy()
        pull = change if nuisance is None else nuisance * ~self._nuisance.is_free
        for place, rows, columns, inverse in self._parts:
            change[place] = inverse @ ((self._precisions * targets)[rows] @ columns - pull[place])
            left[rows] -= columns @ change[place]
        return change, left
