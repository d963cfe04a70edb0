"""The physics-informed loss, for Neumann and Dirichlet data in 2D and 3D.

    sum_k  |grad u_k - grad z_k|^2                  data, where grad z_k was measured
         + gamma_pde |div(A grad u_k) + f_k|^2      equation
         + gamma_b |n . A grad u_k - g_k|^2         flux; Dirichlet: |u_k - g_k|^2, potential
         + gamma_a |A|^2                            penalty
         + gamma_known |A - A_known|^2              known, on the boundary
    + gamma_tv sum_ij |A_ij|_TV                     variation

With Neumann data, ``gamma_u |u_k - u_known|^2`` on the boundary is optional.
"""

from dataclasses import dataclass

import numpy as np

from ...problems.tensors import Array, pack
from ..neural import terms
from ..neural.terms import Columns, Output, Residuals, Term
from ..preprocess.pipeline import Prepared
from .options import PinnOptions


@dataclass(frozen=True)
class PinnLoss:
    """A state network gives the potentials of its group of excitations."""

    prepared: Prepared
    options: PinnOptions

    def constant_state(self, group: slice) -> Array:
        return np.zeros(self.prepared.data.excitations)[group]

    def terms(self, group: slice) -> list[Term]:
        """The loss of the excitations in ``group``."""
        data = self.prepared.data
        options = self.options
        count = len(range(data.excitations)[group])
        gamma_potential = options.gamma_u if data.task.boundary == "neumann" else options.gamma_b

        def interior(tensor: Output, state: Output, at: Columns) -> Residuals:
            slopes, hessian = state.slopes, terms.symmetric(state.curvature, axis=1)
            tensor_slopes = terms.symmetric(tensor.slopes)
            tensor_divergence = sum(tensor_slopes[axis, :, axis] for axis in range(data.dim))
            divergence = (tensor_divergence * slopes).sum(dim=1)
            matrix = terms.symmetric(tensor.value)
            divergence = divergence + (matrix * hessian).sum(dim=(1, 2))
            residuals = {
                "equation": options.gamma_pde**0.5 * at["has_source"] * (divergence + at["source"])
            }
            if "gradient" in at:
                residuals["data"] = at["has_gradient"] * (slopes - at["gradient"])
            return residuals | terms.penalties(tensor, matrix, count, self.prepared, options)

        def boundary(tensor: Output, state: Output, at: Columns) -> Residuals:
            residuals = {}
            if "flux" in at:
                sigma = terms.times(terms.symmetric(tensor.value), state.slopes)
                misfit = (sigma * at["normals"]).sum(dim=1) - at["flux"]
                residuals["flux"] = options.gamma_b**0.5 * at["has_flux"] * misfit
            if "potential" in at:
                misfit = state.value - at["potential"]
                residuals["potential"] = gamma_potential**0.5 * at["has_potential"] * misfit
            if "tensor" in at:
                misfit = terms.frobenius(at["has_tensor"] * (tensor.value - at["tensor"]))
                residuals["known"] = (count * options.gamma_known) ** 0.5 * misfit
            return residuals

        gradient, source = data.gradient[:, group], data.source[:, group]
        seen = terms.known(gradient)
        parts = [
            Term(
                interior,
                (1, 2),
                terms.interior_columns(data, seen, source=source, gradient=gradient),
            ),
            Term(interior, (1, 2), terms.interior_columns(data, ~seen, source=source)),
        ]
        given = {"flux": data.flux[:, group]}
        if gamma_potential:
            given["potential"] = data.boundary_potential[:, group]
        if options.gamma_known and data.boundary_tensor is not None:
            given["tensor"] = pack(data.boundary_tensor)
        given = {name: array for name, array in given.items() if terms.known(array).any()}
        if given:
            columns = terms.boundary_columns(data, terms.known(*given.values()), **given)
            parts.append(Term(boundary, (0, 1 if "flux" in given else 0), columns, "boundary"))
        return [part for part in parts if len(part)]
