"""The physics-informed loss, for Neumann and Dirichlet data in 2D and 3D.

    sum_k  |grad u_k - grad z_k|^2                  data, where grad z_k was measured
         + gamma_pde |div(A grad u_k) + f_k|^2      equation
         + gamma_b |n . A grad u_k - g_k|^2         flux, where it is given
         + gamma_b |u_k - h_k|^2                    dirichlet, where only the potential h_k is
         + gamma_a |A|^2                            penalty
         + gamma_known |A - A_known|^2              tensor, on the boundary
         + |reading(grad u_k, -A grad u_k) - r_k|^2 reading_N, where J, |J| or the power was read
    + gamma_tv sum_ij |A_ij|_TV                     variation

Where both the flux and the potential are given, ``gamma_u |u_k - h_k|^2`` is optional. Where
the readings cannot be smoothed, ``gamma_readings`` weighs the potential, at sensors too.
"""

from dataclasses import dataclass

import numpy as np
from torch import Tensor

from ...problems.tensors import pack
from ..parts.networks.losses import terms
from ..parts.networks.losses.loss import StateOutputs
from ..parts.networks.losses.potentials import Potentials
from ..parts.networks.losses.terms import Columns, Output, Residuals, Term, Weight
from .options import PinnOptions


@dataclass(frozen=True)
class PinnLoss:
    """A state network gives the potentials of its group of excitations."""

    potentials: Potentials
    options: PinnOptions

    @property
    def aids(self) -> dict[str, bool]:
        return {}

    def begin_step(self, step: int) -> None:
        """This loss is the same in every step."""

    def state_outputs(self, group: slice) -> StateOutputs:
        count = group.stop - group.start
        no_flux = np.empty((0, self.potentials.prepared.data.dim), int)
        return StateOutputs(
            np.zeros(self.potentials.own_outputs or count), no_flux, np.arange(count)
        )

    def interior(self, tensor: Output, u: Output, at: Columns) -> Residuals:
        """``div(A grad u) = div(A) . grad u + A : hess u``, each ``(excitations, points)``."""
        a = terms.symmetric(tensor.value)
        a_derivatives = terms.symmetric(tensor.derivatives)
        div_a = sum(a_derivatives[axis, :, axis] for axis in range(len(a)))
        grad_u = self.potentials.gradient(u, at)
        hessian = self.potentials.hessian(u, at)
        div_sigma = (div_a * grad_u).sum(dim=1) + (a * hessian).sum(dim=(1, 2))
        equation = self.potentials.plus_singular(div_sigma + at["source"], "source", at)
        residuals = {"equation": self.potentials.downweight_near_sources(equation, at, power=2)}
        if "gradient" in at:
            residuals["data"] = grad_u - at["gradient"]
        prepared = self.potentials.prepared
        return residuals | terms.penalties(tensor, a, len(grad_u), prepared, self.options)

    def boundary(self, tensor: Output, u: Output, at: Columns) -> Residuals:
        residuals = {}
        if "flux" in at:
            outflow = (self._flux(tensor, u, at) * at["normals"]).sum(dim=1)
            residuals["flux"] = self.potentials.downweight_near_sources(outflow - at["flux"], at)
        for name in ("dirichlet", "potential"):
            if name in at:
                residuals[name] = self.potentials.potential(u, at) - at[name]
        if "tensor" in at:
            residuals["tensor"] = terms.frobenius(tensor.value - at["tensor"])
        return residuals

    def terms(self, group: slice) -> list[Term]:
        """The formulas above with their points and weights, for the excitations in ``group``."""
        weights = {
            "data": Weight(1.0, where="gradient"),
            "equation": Weight(self.options.gamma_pde, where="source"),
        }
        inside = self.potentials.interior(group, whole_gradients=False)
        parts = [Term(self.interior, (1, 2), at, weights=weights) for at in inside]
        parts += self._on_boundary(group) + self.potentials.at_sensors(
            group, self.options.gamma_readings
        )
        parts += self.potentials.of_currents(group, self._flux, 0)
        return [part for part in parts if len(part)]

    def _flux(self, tensor: Output, u: Output, at: Columns) -> Tensor:
        return terms.times(terms.symmetric(tensor.value), self.potentials.gradient(u, at))

    def _on_boundary(self, group: slice) -> list[Term]:
        """A potential is the boundary condition wherever no flux is given beside it."""
        prepared = self.potentials.prepared
        options = self.options
        data = prepared.data
        flux = self.potentials.boundary_flux(group)
        potential = data.boundary_potential[:, group]
        gamma_held = options.gamma_readings if prepared.trains_potential else options.gamma_b
        offered = {
            "flux": (prepared.flux_trust * options.gamma_b, flux),
            "dirichlet": (gamma_held, np.where(np.isnan(flux), potential, np.nan)),
            "potential": (options.gamma_u, np.where(np.isnan(flux), np.nan, potential)),
        }
        if data.boundary_tensor is not None:
            offered["tensor"] = (flux.shape[1] * options.gamma_known, pack(data.boundary_tensor))
        given = {name: a for name, (gamma, a) in offered.items() if gamma and terms.known(a).any()}
        if not given:
            return []
        columns = self.potentials.boundary(group, **given)
        weights = {name: Weight(offered[name][0], where=name) for name in given}
        orders = (0, 1 if "flux" in given else 0)
        return [Term(self.boundary, orders, columns, "boundary", weights=weights)]
