"""``hybrid``: output least squares with a network for the tensor (Cen, Jin, Quan and Zhou)."""

from ...problems.survey.observations import Observations, Privilege, Task
from ...problems.survey.record import FEATURES
from ..interface import Context, Method, Reconstruction
from .options import HybridOptions


class Hybrid(Method):
    """A network for the tensor and finite elements for the potentials; gives error bars."""

    name = "hybrid"
    version = 4
    Options = HybridOptions
    features = tuple(FEATURES)
    gives_error_bars = True
    resists_outliers = True
    preload = (f"{__package__}.inversion",)

    def needs(self, task: Task) -> set[Privilege]:
        return task.usual_inputs

    def expected_seconds(self, task: Task) -> float:
        return 25 if task.dim == 2 else 120

    def setup(self, task: Task) -> None:
        from ..parts.forward.solvers import solver_named

        solver_named()

    def uses_grid(self, data: Observations) -> bool:
        from ..parts.forward.grid.plan import LARGE, suits_grid

        is_large = len(data.measurements.sensors) > LARGE and self.options.vertices is None
        return "magnetic-field" in data.features or (
            is_large and suits_grid(data, points_too=False)
        )

    def solve(self, data: Observations, context: Context) -> Reconstruction:
        from .inversion import on_grid, on_mesh

        return (on_grid if self.uses_grid(data) else on_mesh)(data, self.options, context)
