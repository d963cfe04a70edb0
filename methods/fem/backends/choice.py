"""Choosing between DOLFINx and scikit-fem, by trying whether DOLFINx works here."""

import logging
from functools import cache
from importlib.util import find_spec
from typing import Any

from ....problems.geometry.box import Box
from ....problems.support.errors import InstallationError
from ....problems.tensors import pack
from ...parts.priors.lattice.lattice import Lattice
from ..completed import linearised_law
from ..elements import Coefficients, Elements
from ..loss import constitutive, loss
from ..options import FemOptions


def _with_dolfinx(dim: int, degree: int) -> Any:
    """The backend, once it has assembled one cell with each loss, so that no solve must compile."""
    if not find_spec("dolfinx"):
        raise ImportError("it is not installed")
    from . import with_dolfinx

    elements = Elements(Lattice(Box.unit(dim), 1).mesh, degree)
    scalar = elements.nodes[:, 0]
    vector = elements.nodes
    of_potential = (vector, pack(vector[:, None] * vector[:, :, None]), scalar)
    for law, more in ((constitutive, ()), (linearised_law, of_potential)):
        coefficients = Coefficients(vector, scalar, scalar, scalar, *more)
        terms: Any = loss(FemOptions.model_construct(), law=law)
        with_dolfinx.assemble(elements, [coefficients], terms)
    return with_dolfinx


@cache
def working_backend(choice: str, dim: int, degree: int) -> Any:
    if choice != "scikit-fem":
        try:
            return _with_dolfinx(dim, degree)
        except Exception as error:  # no C compiler, another version, a broken library
            cause = str(error).strip().partition("\n")[0][:200] or type(error).__name__
            if choice == "dolfinx":
                raise InstallationError(
                    f"DOLFINx cannot be used ({cause}): set fem.assembler to auto or scikit-fem"
                ) from error
            logging.getLogger("anisobench").warning(
                "DOLFINx cannot be used (%s), so scikit-fem assembles the same system for fem.",
                cause,
            )
    from . import with_skfem

    return with_skfem
