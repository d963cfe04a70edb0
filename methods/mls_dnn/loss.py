"""The mixed least-squares loss, for Neumann and Dirichlet data in 2D and 3D.

    sum_k  |sigma_k - P(A) grad z_k|^2          constitutive, where grad z_k was measured
         + gamma_sigma |div sigma_k + f_k|^2    divergence
         + gamma_b |n . sigma_k - g_k|^2        boundary; Dirichlet: |sigma_k - A_known grad z_k|^2
         + gamma_a |P(A)|^2                     penalty
    + gamma_tv sum_ij |A_ij|_TV                 variation

``relative`` divides the constitutive residual by the mean eigenvalue of A. Without it, whatever
the networks cannot fit is cheapest to hide by shrinking A.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from torch import Tensor

from ...problems.tensors import Array
from ..neural import terms
from ..neural.terms import Columns, Output, Residuals, Term, Weight
from ..preprocess.pipeline import Prepared
from .options import MlsOptions
from .projection import project


@dataclass(frozen=True)
class MlsLoss:
    """A state network gives the fluxes of its group of excitations, one after another."""

    prepared: Prepared
    options: MlsOptions

    def constant_state(self, group: slice) -> Array:
        gradient = np.ma.masked_invalid(self.prepared.data.gradient[:, group])
        return self.prepared.conductivity * gradient.mean(axis=0).filled(0).ravel()

    def interior(self, tensor: Output | None, flux: Output, at: Columns) -> Residuals:
        """``sigma`` is ``(excitations, dim, points)`` and ``A`` is ``(dim, dim, points)``."""
        sigma, slopes = self._by_excitation(flux.value), self._by_excitation(flux.slopes)
        div_sigma = sum(slopes[:, axis, axis] for axis in range(sigma.shape[1]))
        residuals = {"divergence": div_sigma + at["source"]}
        if tensor is None:  # in a hole, only a penalty would involve A
            return residuals
        a = project(terms.symmetric(tensor.value), *self.prepared.bounds(self.options))
        if "gradient" in at:
            residuals["constitutive"] = self._relative(sigma - terms.times(a, at["gradient"]), a)
        return residuals | terms.penalties(tensor, a, len(sigma), self.prepared, self.options)

    def neumann(self, _: None, flux: Output, at: Columns) -> Residuals:
        sigma = self._by_excitation(flux.value)
        return {"boundary": (sigma * at["normals"]).sum(dim=1) - at["flux"]}

    def dirichlet(self, _: None, flux: Output, at: Columns) -> Residuals:
        return {"boundary": self._by_excitation(flux.value) - at["sigma"]}

    def terms(self, group: slice) -> list[Term]:
        """The formulas above with their points and weights, for the excitations in ``group``."""
        data, options = self.prepared.data, self.options
        gradient, source, flux = data.gradient[:, group], data.source[:, group], data.flux[:, group]
        gradient = np.where(np.isfinite(gradient).all(axis=2, keepdims=True), gradient, np.nan)
        seen = terms.known(gradient)
        observed = terms.interior_columns(data, seen, source=source, gradient=gradient)
        hole = terms.interior_columns(data, ~seen, source=source)
        weights = {
            "constitutive": Weight(1.0, where="gradient"),
            "divergence": Weight(options.gamma_sigma, where="source"),
        }
        order = 1 if options.gamma_tv else 0
        order_in_hole = order if options.gamma_a or options.gamma_tv else None
        parts = [
            Term(self.interior, (order, 1), observed, weights=weights),
            Term(self.interior, (order_in_hole, 1), hole, weights=weights),
            self._on_boundary(self.neumann, "flux", flux),
        ]
        if data.boundary_tensor is not None:
            sigma = data.boundary_gradient[:, group] @ data.boundary_tensor
            parts.append(self._on_boundary(self.dirichlet, "sigma", sigma))
        return [part for part in parts if len(part)]

    def _on_boundary(self, formula: Callable[..., Residuals], name: str, values: Array) -> Term:
        columns = terms.boundary_columns(self.prepared.data, terms.known(values), **{name: values})
        trust = self.prepared.flux_trust if name == "flux" else 1.0
        weights = {"boundary": Weight(trust * self.options.gamma_b, where=name)}
        return Term(formula, (None, 0), columns, "boundary", weights=weights)

    def _by_excitation(self, outputs: Tensor) -> Tensor:
        return outputs.unflatten(0, (-1, self.prepared.data.dim))

    def _relative(self, residual: Tensor, a: Tensor) -> Tensor:
        if not self.options.relative:
            return residual
        return residual * (self.prepared.conductivity / a.diagonal().mean(dim=1))
