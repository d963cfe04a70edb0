"""``adjoint``: output least squares by Gauss-Newton on the matrix logarithm."""

from ...problems.survey.observations import Observations, Privilege, Task
from ...problems.survey.record import FEATURES
from ..interface import Context, Method, Reconstruction, dirichlet_needs
from .options import AdjointOptions


class Adjoint(Method):
    """Output least squares, for wells, electrodes and few sensors; gives error bars."""

    name = "adjoint"
    Options = AdjointOptions
    features = tuple(FEATURES)
    gives_error_bars = True
    resists_outliers = True
    preload = (f"{__package__}.inversion",)

    def needs(self, task: Task) -> set[Privilege]:
        return dirichlet_needs(task)

    def expected_seconds(self, task: Task) -> float:
        return 20 if task.dim == 2 else 90

    def setup(self, task: Task) -> None:
        from ..parts.forward.solvers import solver_named

        solver_named(self.options.cholesky)

    def solve(self, data: Observations, context: Context) -> Reconstruction:
        from .inversion import solve

        return solve(data, self.options, context)
