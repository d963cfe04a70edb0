"""``adjoint``: output least squares by Gauss-Newton on the matrix logarithm."""

from ...problems.survey.observations import Observations, Privilege, Task
from ...problems.survey.record import FEATURES
from ..interface import Context, Method, Reconstruction
from .options import AdjointOptions


class Adjoint(Method):
    """Output least squares, for wells, electrodes and few sensors; gives error bars."""

    name = "adjoint"
    version = 4
    Options = AdjointOptions
    features = tuple(FEATURES)
    gives_error_bars = True
    resists_outliers = True
    preload = (f"{__package__}.inversion", f"{__package__}.images")

    def needs(self, task: Task) -> set[Privilege]:
        return task.usual_inputs

    def expected_seconds(self, task: Task) -> float:
        return 20 if task.dim == 2 else 90

    def setup(self, task: Task) -> None:
        from ..parts.forward.solvers import solver_named

        solver_named(self.options.cholesky)

    def uses_grid(self, data: Observations) -> bool:
        from ..parts.forward.grid.plan import suits_grid

        options = self.options
        if options.path != "auto":
            return options.path == "grid"
        is_free = options.vertices is None and options.mean is None
        return suits_grid(data) and (is_free or "magnetic-field" in data.features)

    def solve(self, data: Observations, context: Context) -> Reconstruction:
        from . import images, inversion

        solve = images.solve if self.uses_grid(data) else inversion.solve
        return solve(data, self.options, context)
