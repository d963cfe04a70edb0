"""The mixed least-squares loss, for Neumann and Dirichlet data in 2D and 3D.

    sum_k  |sigma_k - P(A) grad z_k|^2          constitutive, where grad z_k was measured
         + gamma_sigma |div sigma_k + f_k|^2    divergence
         + gamma_b |n . sigma_k - g_k|^2        boundary; Dirichlet: |sigma_k - A_known grad z_k|^2
         + gamma_a |P(A)|^2                     penalty
         + gamma_readings |u_k - h_k|^2         potential, only where it is trained
         + |reading(grad u_k, -sigma_k) - r_k|^2  reading_N, where J, |J| or the power was read
    + gamma_tv sum_ij |A_ij|_TV                 variation

Where the readings cannot be smoothed, a trained ``grad u_k`` stands for ``grad z_k``.
``relative`` divides the constitutive residual by the mean eigenvalue of A. Without it, whatever
the networks cannot fit is cheapest to hide by shrinking A. A trained potential goes without it,
since there it would let A grow freely wherever little current flows.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from torch import Tensor

from ...problems.tensors import Array
from ..parts.networks.losses import terms
from ..parts.networks.losses.loss import StateOutputs
from ..parts.networks.losses.potentials import Potentials
from ..parts.networks.losses.terms import Columns, Output, Residuals, Term, Weight
from .options import MlsOptions
from .projection import project


@dataclass
class MlsLoss:
    """A state network gives the fluxes of its group of excitations, one after another."""

    potentials: Potentials
    options: MlsOptions
    projects: bool = True

    @property
    def aids(self) -> dict[str, bool]:
        return {"relative_residual": self._is_relative}

    @property
    def _is_relative(self) -> bool:
        return self.options.relative and not self.potentials.prepared.trains_potential

    def begin_step(self, step: int) -> None:
        self.projects = step >= self.options.unprojected_steps

    def state_outputs(self, group: slice) -> StateOutputs:
        prepared = self.potentials.prepared
        first = self.potentials.own_outputs
        gradient = np.ma.masked_invalid(prepared.data.gradient[:, group]).mean(axis=0).filled(0)
        return StateOutputs(
            constant=np.pad(prepared.conductivity * gradient.ravel(), (first, 0)),
            flux=first + np.arange(gradient.size).reshape(gradient.shape),
            potential=np.arange(1 if first else 0),
        )

    def interior(self, tensor: Output | None, state: Output, at: Columns) -> Residuals:
        """``sigma`` is ``(excitations, dim, points)`` and ``A`` is ``(dim, dim, points)``."""
        prepared = self.potentials.prepared
        sigma = self._sigma(state, at)
        derivatives = self._by_excitation(state.derivatives)
        div_sigma = sum(derivatives[:, axis, axis] for axis in range(sigma.shape[1]))
        residuals = {"divergence": div_sigma + at["source"]}
        if tensor is None:  # in a hole, only a penalty would involve A
            return residuals
        a = terms.symmetric(tensor.value)
        if self.projects:
            a = project(a, *self.options.bounds(prepared))
        if (grad_z := self.gradient(state, at)) is not None:
            constitutive = self.potentials.downweight_near_sources(
                sigma - terms.times(a, grad_z), at
            )
            residuals["constitutive"] = self._relative(constitutive, a)
        return residuals | terms.penalties(tensor, a, len(sigma), prepared, self.options)

    def gradient(self, state: Output, at: Columns) -> Tensor | None:
        """That to which the constitutive law holds the flux, if there is one at these points."""
        return self.potentials.known_gradient(state, at)

    def neumann(self, _: None, state: Output, at: Columns) -> Residuals:
        outflow = (self._sigma(state, at) * at["normals"]).sum(dim=1)
        return {"boundary": self.potentials.downweight_near_sources(outflow - at["flux"], at)}

    def dirichlet(self, _: None, state: Output, at: Columns) -> Residuals:
        return {"boundary": self._sigma(state, at) - at["sigma"]}

    def held(self, _: None, state: Output, at: Columns) -> Residuals:
        return {"boundary": self.potentials.potential(state, at) - at["potential"]}

    def interior_terms(self, group: slice) -> list[Term]:
        """One where gradients were measured, and one for the hole."""
        options = self.options
        order = 1 if options.gamma_tv else 0
        orders = (order, order if options.gamma_a or options.gamma_tv else None)
        parts = []
        for at, of_tensor in zip(self.potentials.interior(group, whole_gradients=True), orders):
            weights = {"divergence": Weight(options.gamma_sigma, where="source")}
            weights |= {"constitutive": Weight(1.0, where="gradient")} if "gradient" in at else {}
            parts.append(Term(self.interior, (of_tensor, 1), at, weights=weights))
        return parts

    def terms(self, group: slice) -> list[Term]:
        """The formulas above with their points and weights, for the excitations in ``group``."""
        potentials = self.potentials
        options = self.options
        data = potentials.prepared.data
        parts = self.interior_terms(group)

        def on_boundary(
            formula: Callable[..., Residuals], name: str, values: Array, gamma: float
        ) -> None:
            at = potentials.boundary(group, **{name: values})
            weights = {"boundary": Weight(gamma, name)}
            parts.append(Term(formula, (None, 0), at, "boundary", weights=weights))

        trust = potentials.prepared.flux_trust * potentials.boundary_share
        on_boundary(self.neumann, "flux", potentials.boundary_flux(group), trust * options.gamma_b)
        if data.boundary_tensor is not None:
            sigma = data.boundary_gradient[:, group] @ data.boundary_tensor
            on_boundary(self.dirichlet, "sigma", sigma, options.gamma_b)
        if potentials.own_outputs:
            on_boundary(
                self.held, "potential", data.boundary_potential[:, group], options.gamma_readings
            )
        parts += potentials.of_currents(group, lambda _, state, at: self._sigma(state, at), None)
        return [part for part in parts if len(part)] + potentials.at_sensors(
            group, options.gamma_readings
        )

    def _by_excitation(self, outputs: Tensor) -> Tensor:
        first = self.potentials.own_outputs
        dim = self.potentials.prepared.data.dim
        return (outputs[first:] if first else outputs).unflatten(0, (-1, dim))

    def _sigma(self, state: Output, at: Columns) -> Tensor:
        return self.potentials.plus_singular(self._by_excitation(state.value), "flux", at)

    def _relative(self, residual: Tensor, a: Tensor) -> Tensor:
        if not self._is_relative:
            return residual
        return residual * (self.potentials.prepared.conductivity / a.diagonal().mean(dim=1))
