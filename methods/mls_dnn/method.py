"""``mls-dnn``: the paper's mixed least-squares loss on two neural networks."""

from ...problems.survey.observations import Observations, Privilege, Task
from ..interface import Context, Method, Reconstruction
from ..parts.networks.hyperparameters import PRELOAD, expected_seconds
from .options import SIZES, CompletedOptions, MlsOptions


class MlsDnn(Method):
    """Mixed least squares with neural networks for the tensor and the fluxes."""

    name = "mls-dnn"
    version = 2
    Options = MlsOptions
    features = (
        "isotropic",
        "diagonal",
        "mixed-boundary",
        "electrodes",
        "wells",
        "wall-parts",
        "currents",
        "voxels",
    )
    preload = PRELOAD

    def needs(self, task: Task) -> set[Privilege]:
        return task.usual_inputs

    def expected_seconds(self, task: Task) -> float:
        return expected_seconds(self.options, SIZES[task.dim], task.dim, channels=1 + task.dim)

    def solve(self, data: Observations, context: Context) -> Reconstruction:
        from ..parts.networks.trained_potentials import potentials_for
        from ..parts.networks.training import train
        from .completed import CompletedLoss
        from .loss import MlsLoss

        potentials = potentials_for(data, self.options)
        # Where the readings cannot be smoothed, the potential is trained in any case.
        completes = self.options.completed and not potentials.prepared.trains_potential
        loss = (CompletedLoss if completes else MlsLoss)(potentials, self.options)
        return train(loss, SIZES[data.dim], self.options, context)


class CompletedMlsDnn(MlsDnn):
    """The same with a trained potential, so that the constitutive law holds in a hole too."""

    name = "mls-dnn-completed"
    Options = CompletedOptions
