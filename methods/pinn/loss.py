"""The paper's physics-informed loss, for Neumann and Dirichlet data in 2D and 3D.

    sum_k  gamma_pde |div(A grad u_k) + f_k|^2      equation
         + |grad u_k - grad z_k|^2                  data, where grad z_k was measured
         + gamma_b |n . A grad u_k - g_k|^2         flux, where it is given
         + gamma_b |u_k - h_k|^2                    dirichlet, where only the potential h_k is
         + gamma_u |u_k - h_k|^2                    potential, where both are
         + gamma_known |A - A_known|^2              tensor, on the boundary
         + gamma_a |A|^2                            penalty
    + gamma_tv sum_ij |A_ij|_TV                     variation

Noisy fluxes get a lower weight. Where the readings cannot be smoothed, ``gamma_readings`` weighs
``dirichlet``, and the terms of the sensors take the place of ``data``.
"""

import numpy as np
from torch import Tensor

from ...problems.tensors import pack
from ..parts.networks.losses.blocks import NetworkTerm
from ..parts.networks.losses.outputs import frobenius, times
from ..parts.networks.losses.penalties import penalty, variation
from ..parts.networks.losses.points import Points, having
from ..parts.networks.losses.pointwise import Fields, residual
from ..parts.networks.losses.potentials import Potentials
from ..parts.terms import Term
from .options import PinnOptions


@residual(tensor=1, state=2, given="source")
def equation(at: Fields) -> Tensor:
    div_sigma = (at.div_a * at.grad_u).sum(dim=1) + (at.a * at.hess_u).sum(dim=(1, 2))
    return at.damped(at.with_wells(div_sigma + at["source"], "source"), power=2)


@residual(state=1, given="gradient")
def data(at: Fields) -> Tensor:
    return at.grad_u - at.grad_z


@residual(tensor=0, state=1, given="flux")
def flux(at: Fields) -> Tensor:
    return at.damped((times(at.a, at.grad_u) * at["normals"]).sum(dim=1) - at["flux"])


@residual(state=0, given="dirichlet")
def dirichlet(at: Fields) -> Tensor:
    return at.u - at["dirichlet"]


@residual(state=0, given="potential")
def potential(at: Fields) -> Tensor:
    return at.u - at["potential"]


@residual(tensor=0, given="tensor")
def tensor(at: Fields) -> Tensor:
    return frobenius(at.tensor.value - at["tensor"])


def loss(potentials: Potentials, group: slice, options: PinnOptions) -> list[NetworkTerm]:
    """For the excitations in ``group``."""
    prepared = potentials.prepared
    count = group.stop - group.start
    body = potentials.interior(group, whole_gradients=False)
    wall = _wall(potentials, group, options)
    gamma_held = options.gamma_readings if prepared.trains_potential else options.gamma_b
    return [
        Term("equation", options.gamma_pde, body, equation),
        Term("data", 1.0, having(body, "gradient"), data),
        Term("flux", prepared.flux_trust * options.gamma_b, having(wall, "flux"), flux),
        Term("dirichlet", gamma_held, having(wall, "dirichlet"), dirichlet),
        Term("potential", options.gamma_u, having(wall, "potential"), potential),
        Term("tensor", count * options.gamma_known, having(wall, "tensor"), tensor),
        Term("penalty", count * options.gamma_a, body, penalty),
        Term("variation", count / prepared.data.excitations * options.gamma_tv, body, variation),
    ]


def _wall(potentials: Potentials, group: slice, options: PinnOptions) -> list[Points]:
    """A potential is the boundary condition wherever no flux is given beside it."""
    table = potentials.prepared.data
    fluxes = potentials.boundary_flux(group)
    held = table.boundary_potential[:, group]
    given = {"flux": fluxes, "dirichlet": np.where(np.isnan(fluxes), held, np.nan)}
    if options.gamma_u:
        given["potential"] = np.where(np.isnan(fluxes), np.nan, held)
    if options.gamma_known and table.boundary_tensor is not None:
        given["tensor"] = pack(table.boundary_tensor)
    return potentials.boundary(group, **given)
