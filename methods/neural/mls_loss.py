"""The mixed least-squares loss, for Neumann and Dirichlet data in 2D and 3D.

    sum_k  |sigma_k - P(A) grad z_k|^2          constitutive, where grad z_k was measured
         + gamma_sigma |div sigma_k + f_k|^2    divergence
         + gamma_b |n . sigma_k - g_k|^2        boundary; Dirichlet: |sigma_k - A_known grad z_k|^2
         + gamma_a |P(A)|^2                     penalty
    + gamma_tv sum_ij |A_ij|_TV                 variation
"""

from dataclasses import dataclass

import numpy as np

from ...problems.observations import Observations
from . import terms
from .projection import project
from .terms import Columns, Output, Residuals, Term


@dataclass(frozen=True)
class MlsLoss:
    """The state network has ``excitations * dim`` outputs: the fluxes, one after another."""

    data: Observations
    gamma_sigma: float
    gamma_b: float
    gamma_a: float
    gamma_tv: float
    conductivity: float
    bounds: tuple[float, float]

    def terms(self, group: slice) -> list[Term]:
        """The loss of the excitations in ``group``."""
        data, dim = self.data, self.data.dim
        count = len(range(data.excitations)[group])

        def interior(tensor: Output | None, flux: Output, at: Columns) -> Residuals:
            slopes = flux.slopes.unflatten(0, (-1, dim))[group]
            divergence = sum(slopes[:, axis, axis] for axis in range(dim)) + at["source"]
            residuals = {"divergence": self.gamma_sigma**0.5 * at["has_source"] * divergence}
            if tensor is None:
                return residuals
            admissible = project(terms.symmetric(tensor.value), *self.bounds)
            if "gradient" in at:
                sigma = flux.value.unflatten(0, (-1, dim))[group]
                misfit = sigma - terms.times(admissible, at["gradient"])
                residuals["constitutive"] = at["has_gradient"][:, :1] * misfit
            if self.gamma_a:
                size = terms.frobenius(terms.packed(admissible))
                residuals["penalty"] = (count * self.gamma_a) ** 0.5 * size
            if self.gamma_tv:
                variation = terms.total_variation(tensor, self.conductivity)
                residuals["variation"] = (self.gamma_tv * count / data.excitations) ** 0.5 * variation
            return residuals

        def neumann(_: None, flux: Output, at: Columns) -> Residuals:
            normal = (flux.value.unflatten(0, (-1, dim))[group] * at["normals"]).sum(dim=1)
            return {"boundary": self.gamma_b**0.5 * at["has_flux"] * (normal - at["flux"])}

        def dirichlet(_: None, flux: Output, at: Columns) -> Residuals:
            misfit = flux.value.unflatten(0, (-1, dim))[group] - at["sigma"]
            return {"boundary": self.gamma_b**0.5 * at["has_sigma"] * misfit}

        gradient, source, flux = data.gradient[:, group], data.source[:, group], data.flux[:, group]
        gradient = np.where(np.isfinite(gradient).all(axis=2, keepdims=True), gradient, np.nan)
        seen = terms.known(gradient)
        order = 1 if self.gamma_tv else 0
        unseen_order = order if self.gamma_a or self.gamma_tv else None
        parts = [
            Term(interior, (order, 1), terms.interior_columns(data, seen, source=source, gradient=gradient)),
            Term(interior, (unseen_order, 1), terms.interior_columns(data, ~seen, source=source)),
            Term(neumann, (None, 0), terms.boundary_columns(data, terms.known(flux), flux=flux), True),
        ]
        if data.boundary_tensor is not None:
            sigma = data.boundary_gradient[:, group] @ data.boundary_tensor
            columns = terms.boundary_columns(data, terms.known(sigma), sigma=sigma)
            parts.append(Term(dirichlet, (None, 0), columns, True))
        return [part for part in parts if len(part)]
