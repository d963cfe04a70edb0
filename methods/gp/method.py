"""``gp``: linear inversion under a Gaussian prior, with error bars."""

from ...problems.survey.observations import Observations, Privilege, Task
from ..interface import Context, Method, Reconstruction
from .options import GpOptions


class Gp(Method):
    """Gaussian prior chosen by marginal likelihood; gives error bars."""

    name = "gp"
    version = 3
    Options = GpOptions
    features = ("isotropic", "diagonal", "mixed-boundary", "electrodes", "wall-parts")
    gives_error_bars = True
    preload = (f"{__package__}.inversion", f"{__package__}.safeguard")

    def needs(self, task: Task) -> set[Privilege]:
        return task.usual_inputs

    def expected_seconds(self, task: Task) -> float:
        return 10 if task.dim == 2 else 50

    def solve(self, data: Observations, context: Context) -> Reconstruction:
        from .inversion import solve
        from .safeguard import safeguarded

        result = solve(data.table, self.options, context)
        return safeguarded(result, data, self.options.shrink_to_homogeneous)
