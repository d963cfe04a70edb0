"""The mixed loss, completed so that it says something of the tensor in a hole.

The state network gives the potential ``u_k`` too, and the constitutive law holds everywhere:

    sum_k  |sigma_k - P(A) grad z_k|^2               where grad z_k was measured
         + gamma_gradient |grad u_k - grad z_k|^2    data, there too
         + |sigma_k - P(A) grad u_k|^2               where it was not

The other terms are those of `MlsLoss`.
"""

import numpy as np
from torch import Tensor

from ..parts.networks.losses.loss import StateOutputs
from ..parts.networks.losses.terms import Columns, Output, Residuals, Term, Weight
from .loss import MlsLoss


class CompletedLoss(MlsLoss):
    """A state network gives the fluxes of its excitations, and after them their potentials."""

    @property
    def _is_relative(self) -> bool:
        """The divisor would let the tensor grow freely in the hole."""
        return False

    def state_outputs(self, group: slice) -> StateOutputs:
        fluxes = super().state_outputs(group)
        count = group.stop - group.start
        potential = len(fluxes.constant) + np.arange(count)
        return StateOutputs(np.pad(fluxes.constant, (0, count)), fluxes.flux, potential)

    def interior(self, tensor: Output | None, state: Output, at: Columns) -> Residuals:
        residuals = super().interior(tensor, state, at)
        if "gradient" in at:
            residuals["data"] = self._grad_u(state) - at["gradient"]
        return residuals

    def gradient(self, state: Output, at: Columns) -> Tensor:
        if "gradient" not in at:
            return self._grad_u(state)
        return at["gradient"] + (1 - at["has_gradient"]) * self._grad_u(state)

    def interior_terms(self, group: slice) -> list[Term]:
        weights = {
            "divergence": Weight(self.options.gamma_sigma, where="source"),
            "data": Weight(self.options.gamma_gradient, where="gradient"),
        }
        orders = (1 if self.options.gamma_tv else 0, 1)
        regions = self.potentials.interior(group, whole_gradients=True)
        return [Term(self.interior, orders, at, weights=weights) for at in regions]

    def _excitations(self, outputs: Tensor) -> int:
        return len(outputs) // (self.potentials.prepared.data.dim + 1)

    def _grad_u(self, state: Output) -> Tensor:
        """``(excitations, dim, points)``"""
        return state.derivatives[-self._excitations(state.value) :]

    def _by_excitation(self, outputs: Tensor) -> Tensor:
        return super()._by_excitation(outputs[: -self._excitations(outputs)])
