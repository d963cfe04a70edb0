"""The paper's mixed least-squares loss, for Neumann and Dirichlet data in 2D and 3D.

    sum_k  gamma_sigma |div sigma_k + f_k|^2          divergence
         + |sigma_k - P(A) grad z_k|^2                constitutive, where grad z_k was measured
         + gamma_b |n . sigma_k - g_k|^2              boundary, on Neumann data
         + gamma_b |sigma_k - A_known grad z_k|^2     boundary, on Dirichlet data
         + gamma_a |P(A)|^2                           penalty
    + gamma_tv sum_ij |A_ij|_TV                       variation

Two things here are not the paper's: the option ``relative``, and the lower weight of fluxes that
are noisy or come from electrodes. `formulation` adds the terms of the completion and of sensors.
"""

from torch import Tensor

from ..parts.networks.losses.blocks import NetworkTerm
from ..parts.networks.losses.outputs import times
from ..parts.networks.losses.penalties import penalty, variation
from ..parts.networks.losses.points import Points
from ..parts.networks.losses.pointwise import Fields, residual
from ..parts.networks.losses.potentials import Potentials
from ..parts.terms import Term
from .options import MlsOptions


@residual(state=1, given="source")
def divergence(at: Fields) -> Tensor:
    return at.div_sigma + at["source"]


@residual(tensor=0, state=1, given="gradient")
def constitutive(at: Fields) -> Tensor:
    return at.damped(at.sigma - times(at.a, at.grad_z))


@residual(tensor=0, state=1, given="gradient")
def relative_constitutive(at: Fields) -> Tensor:
    """Over A's mean eigenvalue, or else shrinking A would hide what the networks cannot fit."""
    return constitutive(at) * (at.conductivity / at.a.diagonal().mean(dim=1))


@residual(state=0, given="flux")
def neumann(at: Fields) -> Tensor:
    return at.damped((at.sigma * at["normals"]).sum(dim=1) - at["flux"])


@residual(state=0, given="sigma")
def dirichlet(at: Fields) -> Tensor:
    return at.sigma - at["sigma"]


def loss(
    potentials: Potentials, group: slice, body: list[Points], options: MlsOptions
) -> list[NetworkTerm]:
    """For the excitations in ``group``. ``body`` is the measured part, and then any hole."""
    data = potentials.prepared.data
    count = group.stop - group.start
    law = relative_constitutive if options.relative else constitutive
    trust = potentials.prepared.flux_trust * potentials.boundary_share
    with_flux = potentials.boundary(group, flux=potentials.boundary_flux(group))
    with_tensor = []
    if data.boundary_tensor is not None:
        sigma = data.boundary_gradient[:, group] @ data.boundary_tensor
        with_tensor = potentials.boundary(group, sigma=sigma)
    return [
        Term("divergence", options.gamma_sigma, body, divergence),
        Term("constitutive", 1.0, body[:1], law),
        Term("boundary", trust * options.gamma_b, with_flux, neumann),
        Term("boundary", options.gamma_b, with_tensor, dirichlet),
        Term("penalty", count * options.gamma_a, body, penalty),
        Term("variation", count / data.excitations * options.gamma_tv, body, variation),
    ]
