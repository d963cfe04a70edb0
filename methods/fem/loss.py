"""The paper's mixed least-squares loss in finite elements, in 2D and 3D.

    sum_k  |sigma_k - A grad z_k|^2                   constitutive, where grad z_k was measured
         + gamma_sigma |div sigma_k + f_k|^2          divergence
         + gamma_b |n . sigma_k - g_k|^2              boundary, on Neumann data
         + gamma_b |sigma_k - A_known grad z_k|^2     boundary, on Dirichlet data
         + gamma_a |A|^2                              penalty
         + gamma_h1 |grad A|^2                        slopes

Noisy fluxes get a lower weight. Without ``gamma_h1``, a prior from `penalty` takes the place of
the last term. The modules `completed` and `unknown_potentials` hold the terms in the potentials.
"""

from collections.abc import Sequence
from typing import Any

from ..parts.terms import Term
from .options import FemOptions
from .terms import Cells, FemTerm, Fields, Points, Residual, frobenius


def constitutive(at: Fields) -> Any:
    return at.sigma - at.a @ at["gradient"]


def divergence(at: Fields) -> Any:
    return at.div_sigma + at["source"]


def neumann(at: Fields) -> Any:
    return at["normals"] @ at.sigma - at["flux"]


def dirichlet(at: Fields) -> Any:
    return at.sigma - at["sigma"]


def penalty(at: Fields) -> Any:
    return frobenius(at.a)


def slopes(at: Fields) -> Any:
    return frobenius(at.grad_a)


def loss(
    options: FemOptions,
    with_flux: Sequence[Points] = (),
    with_tensor: Sequence[Points] = (),
    flux_trust: float = 1.0,
    law: Residual = constitutive,
) -> list[FemTerm]:
    """For one excitation, whose flux or tensor is given on these parts of the wall."""
    return [
        Term("constitutive", 1.0, Cells("has_gradient"), law),
        Term("divergence", options.gamma_sigma, Cells("has_source"), divergence),
        *(Term("boundary", flux_trust * options.gamma_b, wall, neumann) for wall in with_flux),
        *(Term("boundary", options.gamma_b, wall, dirichlet) for wall in with_tensor),
        Term("penalty", options.gamma_a, Cells(), penalty),
        Term("slopes", options.gamma_h1 or 0.0, Cells(), slopes),
    ]
