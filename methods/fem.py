"""``fem``: the mixed least-squares loss in P1 finite elements."""

import logging
from importlib.util import find_spec
from typing import Any, Literal

from pydantic import Field, NonNegativeFloat, PositiveFloat, PositiveInt

from ..problems.domain import Box
from ..problems.errors import InputError
from ..problems.observations import Observations, Privilege, Task
from .interface import Context, Method, Reconstruction
from .options import BoundOptions, DataOptions


class FemOptions(DataOptions, BoundOptions):
    cells: PositiveInt | None = Field(None, description="cells an axis; 50 in 2D, 16 in 3D")
    gamma_sigma: PositiveFloat = Field(0.01, description="weight of the divergence term")
    gamma_b: PositiveFloat = Field(1.0, description="weight of the boundary term")
    gamma_a: NonNegativeFloat = Field(0.0, description="weight of the L2 penalty on A")
    gamma_h1: NonNegativeFloat = Field(2e-6, description="weight of the penalty on grad A")
    start: Literal["data", "truth"] = Field("data", description="truth: the paper's start")
    steps: PositiveInt = Field(3000, description="most conjugate gradient steps")
    tolerance: NonNegativeFloat = Field(1e-7, description="relative residual at which to stop")
    jacobi: bool = Field(True, description="precondition by the diagonal")
    assembler: Literal["auto", "dolfinx", "scikit-fem"] = Field(
        "auto", description="auto: DOLFINx where it is installed"
    )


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
            from .elements import with_dolfinx

            return with_dolfinx
        if choice == "dolfinx":
            raise InputError("DOLFINx is not installed: set fem.assembler to auto or scikit-fem")
        from .elements import with_skfem

        return with_skfem

    def setup(self, task: Task) -> None:
        from .elements.coefficients import Coefficients, Weights
        from .elements.mesh import Mesh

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
        from .elements.minimise import solve

        if self.options.start == "truth" and data.start_tensor is None:
            raise InputError("fem.start=truth works on benchmark problems only")
        return solve(data, self.options, self._backend(), context)
