"""The mixed loss, completed so that it says something of the tensor in a hole.

The state network gives the potential ``u_k`` too, and the constitutive law holds everywhere:

    sum_k  |sigma_k - P(A) grad z_k|^2               where grad z_k was measured
         + gamma_gradient |grad u_k - grad z_k|^2    data, there too
         + |sigma_k - P(A) grad u_k|^2               where it was not
"""

from torch import Tensor

from ..parts.networks.losses.blocks import NetworkTerm
from ..parts.networks.losses.outputs import times
from ..parts.networks.losses.points import Points
from ..parts.networks.losses.pointwise import Fields, residual
from ..parts.networks.losses.sensors import gradient
from ..parts.terms import Term


@residual(tensor=0, state=1)
def constitutive(at: Fields) -> Tensor:
    if "gradient" not in at.columns:
        return at.sigma - times(at.a, at.grad_u)
    return at.sigma - times(at.a, at.grad_z + (1 - at["has_gradient"]) * at.grad_u)


def completed(terms: list[NetworkTerm], body: list[Points], gamma: float) -> list[NetworkTerm]:
    """``body`` is the measured part, and then the hole."""
    law = Term("constitutive", 1.0, body, constitutive)
    with_law = [law if term.name == law.name else term for term in terms]
    return [*with_law, Term("data", gamma, body[:1], gradient)]
