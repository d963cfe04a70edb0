"""``fem``: the mixed least-squares loss in P1 finite elements."""

import logging
from importlib.util import find_spec
from typing import Any

from ...problems.geometry.box import Box
from ...problems.observations import Observations, Privilege, Task
from ...problems.support.errors import InputError
from ..interface import Context, Method, Reconstruction
from .options import FemOptions


class Fem(Method):
    """Mixed least squares in P1 finite elements, by conjugate gradients."""

    name = "fem"
    Options = FemOptions
    preload = ("scipy.spatial", "scipy.optimize", "scipy.sparse.linalg")

    def needs(self, task: Task) -> set[Privilege]:
        needs: set[Privilege] = {"boundary-tensor"} if task.boundary == "dirichlet" else set()
        if self.options.start == "truth":
            needs.add("truth-start")
        return needs

    def unsupported(self, task: Task) -> str | None:
        return None if task.is_box else "its mesh needs a domain that is a box"

    def expected_seconds(self, task: Task) -> float:
        return 4 if task.dim == 2 else 30

    def _backend(self) -> Any:
        choice = self.options.assembler
        if choice != "scikit-fem" and find_spec("dolfinx"):
            from . import with_dolfinx

            return with_dolfinx
        if choice == "dolfinx":
            raise InputError("DOLFINx is not installed: set fem.assembler to auto or scikit-fem")
        from . import with_skfem

        return with_skfem

    def setup(self, task: Task) -> None:
        from .coefficients import Coefficients, Weights
        from .mesh import Mesh

        backend = self._backend()
        if self.options.assembler == "auto" and backend.NAME != "dolfinx":
            logging.getLogger("anisobench").warning(
                "DOLFINx is not installed, so scikit-fem assembles the same system for fem."
            )
        mesh = Mesh(Box.unit(task.dim), 1)
        scalar, vector = mesh.nodes[:, 0], mesh.nodes
        blank = Coefficients(vector, scalar, scalar, scalar, vector, vector, vector, scalar)
        backend.assemble(mesh, [blank], Weights(1, 1, 1, 1))  # compiles the forms

    def solve(self, data: Observations, context: Context) -> Reconstruction:
        from .minimise import solve

        if self.options.start == "truth" and data.start_tensor is None:
            raise InputError("fem.start=truth works on benchmark problems only")
        return solve(data, self.options, self._backend(), context)
