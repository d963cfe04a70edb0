"""``hybrid``: output least squares with a network for the tensor (Cen, Jin, Quan and Zhou)."""

from dataclasses import replace

from pydantic import Field, PositiveInt

from ...problems.survey.observations import Observations, Privilege, Task
from ...problems.survey.record import FEATURES
from ..interface import Context, Method, Options, Reconstruction, dirichlet_needs

STEPS = {2: 14, 3: 10}
LINEARISED = "they hold the network linear in its weights"


class HybridOptions(Options):
    units: PositiveInt = Field(400, description="of the network's hidden layer")
    vertices: int | None = Field(None, ge=20, le=1_000_000, description="of the mesh")
    steps: PositiveInt | None = Field(None, description="most Gauss-Newton steps; 14, or 10 in 3D")


class Hybrid(Method):
    """A network for the tensor and finite elements for the potentials; gives error bars."""

    name = "hybrid"
    Options = HybridOptions
    features = tuple(FEATURES)
    gives_error_bars = True
    resists_outliers = True
    preload = (f"{__package__}.network", f"{__package__}".replace("hybrid", "parts.stages.staged"))

    def needs(self, task: Task) -> set[Privilege]:
        return dirichlet_needs(task)

    def expected_seconds(self, task: Task) -> float:
        return 25 if task.dim == 2 else 120

    def setup(self, task: Task) -> None:
        from ..parts.forward.solvers import solver_named

        solver_named()

    def solve(self, data: Observations, context: Context) -> Reconstruction:
        from ..parts.inversion.inversion import Fit, Inversion
        from ..parts.stages.staged import Stages
        from .network import WeightPrior

        def fit_fields(inversion: Inversion) -> Fit:
            prior = WeightPrior(inversion.forward, inversion.map, self.options.units, context.seed)
            return inversion.fit_under(prior, self.options.steps or STEPS[data.dim])

        result = Stages(
            lambda forward, tensor_map, size: Inversion(forward, tensor_map, context, size=size),
            fit_fields,
            self.options.vertices,
        ).solve(data)
        return replace(result, details={**result.details, "rough_error_bars": LINEARISED})
