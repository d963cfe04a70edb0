"""The physics-informed loss, for Neumann and Dirichlet data in 2D and 3D.

    sum_k  |grad u_k - grad z_k|^2                  data, where grad z_k was measured
         + gamma_pde |div(A grad u_k) + f_k|^2      equation
         + gamma_b |n . A grad u_k - g_k|^2         flux, where it is given
         + gamma_b |u_k - h_k|^2                    dirichlet, where only the potential h_k is
         + gamma_a |A|^2                            penalty
         + gamma_known |A - A_known|^2              tensor, on the boundary
    + gamma_tv sum_ij |A_ij|_TV                     variation

Where both the flux and the potential are given, ``gamma_u |u_k - h_k|^2`` is optional.
"""

from dataclasses import dataclass

import numpy as np

from ...problems.tensors import Array, pack
from ..neural import terms
from ..neural.terms import Columns, Output, Residuals, Term, Weight
from ..preprocess.pipeline import Prepared
from .options import PinnOptions


@dataclass(frozen=True)
class PinnLoss:
    """A state network gives the potentials of its group of excitations."""

    prepared: Prepared
    options: PinnOptions

    def constant_state(self, group: slice) -> Array:
        return np.zeros(self.prepared.data.excitations)[group]

    def interior(self, tensor: Output, u: Output, at: Columns) -> Residuals:
        """``div(A grad u) = div(A) . grad u + A : hess u``, each ``(excitations, points)``."""
        a, a_slopes = terms.symmetric(tensor.value), terms.symmetric(tensor.slopes)
        div_a = sum(a_slopes[axis, :, axis] for axis in range(len(a)))
        hessian = terms.symmetric(u.curvature, axis=1)
        div_sigma = (div_a * u.slopes).sum(dim=1) + (a * hessian).sum(dim=(1, 2))
        residuals = {"equation": div_sigma + at["source"]}
        if "gradient" in at:
            residuals["data"] = u.slopes - at["gradient"]
        return residuals | terms.penalties(tensor, a, len(u.value), self.prepared, self.options)

    def boundary(self, tensor: Output, u: Output, at: Columns) -> Residuals:
        residuals = {}
        if "flux" in at:
            sigma = terms.times(terms.symmetric(tensor.value), u.slopes)
            residuals["flux"] = (sigma * at["normals"]).sum(dim=1) - at["flux"]
        if "dirichlet" in at:
            residuals["dirichlet"] = u.value - at["dirichlet"]
        if "potential" in at:
            residuals["potential"] = u.value - at["potential"]
        if "tensor" in at:
            residuals["tensor"] = terms.frobenius(tensor.value - at["tensor"])
        return residuals

    def terms(self, group: slice) -> list[Term]:
        """The formulas above with their points and weights, for the excitations in ``group``."""
        data = self.prepared.data
        gradient, source = data.gradient[:, group], data.source[:, group]
        seen = terms.known(gradient)
        observed = terms.interior_columns(data, seen, source=source, gradient=gradient)
        hole = terms.interior_columns(data, ~seen, source=source)
        weights = {
            "data": Weight(1.0, where="gradient"),
            "equation": Weight(self.options.gamma_pde, where="source"),
        }
        parts = [Term(self.interior, (1, 2), at, weights=weights) for at in (observed, hole)]
        return [part for part in (*parts, *self._on_boundary(group)) if len(part)]

    def _on_boundary(self, group: slice) -> list[Term]:
        """A potential is the boundary condition wherever no flux is given beside it."""
        data, options = self.prepared.data, self.options
        flux, potential = data.flux[:, group], data.boundary_potential[:, group]
        offered = {
            "flux": (self.prepared.flux_trust * options.gamma_b, flux),
            "dirichlet": (options.gamma_b, np.where(np.isnan(flux), potential, np.nan)),
            "potential": (options.gamma_u, np.where(np.isnan(flux), np.nan, potential)),
        }
        if data.boundary_tensor is not None:
            offered["tensor"] = (flux.shape[1] * options.gamma_known, pack(data.boundary_tensor))
        given = {name: a for name, (gamma, a) in offered.items() if gamma and terms.known(a).any()}
        if not given:
            return []
        columns = terms.boundary_columns(data, terms.known(*given.values()), **given)
        weights = {name: Weight(offered[name][0], where=name) for name in given}
        orders = (0, 1 if "flux" in given else 0)
        return [Term(self.boundary, orders, columns, "boundary", weights=weights)]
