"""``fem``: the mixed least-squares loss in P1 finite elements."""

from ...problems.support.errors import InputError
from ...problems.survey.observations import Observations, Privilege, Task
from ..interface import Context, Method, Reconstruction, dirichlet_needs
from .options import FemOptions


class Fem(Method):
    """Mixed least squares in P1 finite elements, by conjugate gradients."""

    name = "fem"
    Options = FemOptions
    features = ("isotropic", "diagonal", "mixed-boundary", "electrodes")
    preload = ("scipy.spatial", "scipy.optimize", "scipy.sparse.linalg")

    def needs(self, task: Task) -> set[Privilege]:
        needs = dirichlet_needs(task)
        if self.options.start == "truth":
            needs.add("truth-start")
        return needs

    def unsupported(self, task: Task) -> str | None:
        return None if task.is_box else "its mesh needs a domain that is a box"

    def expected_seconds(self, task: Task) -> float:
        return 6 if task.dim == 2 else 40

    def setup(self, task: Task) -> None:
        from .backends import working_backend

        working_backend(self.options.assembler, task.dim)

    def solve(self, data: Observations, context: Context) -> Reconstruction:
        from .backends import working_backend
        from .minimise import solve

        if self.options.start == "truth" and data.start_tensor is None:
            raise InputError("fem.start=truth works on benchmark problems only")
        backend = working_backend(self.options.assembler, data.dim)
        return solve(data.table, self.options, backend, context)
