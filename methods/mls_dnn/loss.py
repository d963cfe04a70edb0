"""The mixed least-squares loss, for Neumann and Dirichlet data in 2D and 3D.

    sum_k  |sigma_k - P(A) grad z_k|^2          constitutive, where grad z_k was measured
         + gamma_sigma |div sigma_k + f_k|^2    divergence
         + gamma_b |n . sigma_k - g_k|^2        boundary; Dirichlet: |sigma_k - A_known grad z_k|^2
         + gamma_a |P(A)|^2                     penalty
    + gamma_tv sum_ij |A_ij|_TV                 variation

``relative`` divides the constitutive residual by the mean eigenvalue of A. Without it, whatever
the networks cannot fit is cheapest to hide by shrinking A.
"""

from dataclasses import dataclass

import numpy as np

from ...problems.tensors import Array
from ..neural import terms
from ..neural.terms import Columns, Output, Residuals, Term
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

    def terms(self, group: slice) -> list[Term]:
        """The loss of the excitations in ``group``."""
        data, dim = self.prepared.data, self.prepared.data.dim
        options = self.options
        count = len(range(data.excitations)[group])

        def interior(tensor: Output | None, flux: Output, at: Columns) -> Residuals:
            slopes = flux.slopes.unflatten(0, (-1, dim))
            divergence = sum(slopes[:, axis, axis] for axis in range(dim)) + at["source"]
            residuals = {"divergence": options.gamma_sigma**0.5 * at["has_source"] * divergence}
            if tensor is None:
                return residuals
            admissible = project(terms.symmetric(tensor.value), *self.prepared.bounds(options))
            if "gradient" in at:
                sigma = flux.value.unflatten(0, (-1, dim))
                misfit = sigma - terms.times(admissible, at["gradient"])
                if options.relative:
                    mean_eigenvalue = admissible.diagonal().mean(dim=1)
                    misfit = misfit * (self.prepared.conductivity / mean_eigenvalue)
                residuals["constitutive"] = at["has_gradient"][:, :1] * misfit
            return residuals | terms.penalties(tensor, admissible, count, self.prepared, options)

        def neumann(_: None, flux: Output, at: Columns) -> Residuals:
            normal = (flux.value.unflatten(0, (-1, dim)) * at["normals"]).sum(dim=1)
            return {"boundary": options.gamma_b**0.5 * at["has_flux"] * (normal - at["flux"])}

        def dirichlet(_: None, flux: Output, at: Columns) -> Residuals:
            misfit = flux.value.unflatten(0, (-1, dim)) - at["sigma"]
            return {"boundary": options.gamma_b**0.5 * at["has_sigma"] * misfit}

        gradient, source, flux = data.gradient[:, group], data.source[:, group], data.flux[:, group]
        gradient = np.where(np.isfinite(gradient).all(axis=2, keepdims=True), gradient, np.nan)
        seen = terms.known(gradient)
        order = 1 if options.gamma_tv else 0
        unseen_order = order if options.gamma_a or options.gamma_tv else None
        parts = [
            Term(
                interior,
                (order, 1),
                terms.interior_columns(data, seen, source=source, gradient=gradient),
            ),
            Term(interior, (unseen_order, 1), terms.interior_columns(data, ~seen, source=source)),
            Term(
                neumann,
                (None, 0),
                terms.boundary_columns(data, terms.known(flux), flux=flux),
                "boundary",
            ),
        ]
        if data.boundary_tensor is not None:
            sigma = data.boundary_gradient[:, group] @ data.boundary_tensor
            columns = terms.boundary_columns(data, terms.known(sigma), sigma=sigma)
            parts.append(Term(dirichlet, (None, 0), columns, "boundary"))
        return [part for part in parts if len(part)]
