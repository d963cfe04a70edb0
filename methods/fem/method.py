"""``fem``: the mixed least-squares loss in P1 finite elements."""

from ...problems.support.errors import InputError
from ...problems.survey.observations import Observations, Privilege, Task
from ..interface import Context, Method, Reconstruction
from .options import FemOptions


class Fem(Method):
    """Mixed least squares in P1 finite elements, by conjugate gradients."""

    name = "fem"
    version = 3
    Options = FemOptions
    features = (
        "isotropic",
        "diagonal",
        "mixed-boundary",
        "electrodes",
        "wells",
        "differences",
        "wall-parts",
        "currents",
        "voxels",
    )
    degree = 1
    preload = ("scipy.spatial", "scipy.optimize", "scipy.sparse.linalg")

    def needs(self, task: Task) -> set[Privilege]:
        needs = task.usual_inputs
        if self.options.start == "truth":
            needs.add("truth-start")
        return needs

    def expected_seconds(self, task: Task) -> float:
        return (20 if task.is_experiment else 8) if task.dim == 2 else 60

    def setup(self, task: Task) -> None:
        from .backends.choice import working_backend

        working_backend(self.options.assembler, task.dim, self.degree)

    def solve(self, data: Observations, context: Context) -> Reconstruction:
        from ..parts.inversion.uniform_start import can_smooth
        from . import minimise, unknown_potentials
        from .backends.choice import working_backend

        if self.options.start == "truth" and data.start_tensor is None:
            raise InputError("fem.start=truth works on benchmark problems only")
        backend = working_backend(self.options.assembler, data.dim, self.degree)
        if can_smooth(data):
            return minimise.solve(data.table, self.options, backend, self.degree, context)
        return unknown_potentials.solve(data, self.options, backend, self.degree, context)


class QuadraticFem(Fem):
    """The same loss in elements of the second degree, on the same nodes."""

    name = "fem-p2"
    degree = 2
