"""``oracle``: the Bayes estimate under the true prior and noise, as a yardstick."""

from ...problems.support.errors import InputError
from ...problems.survey.observations import Observations, Privilege, Task
from ..interface import Context, Method, Reconstruction
from .options import OracleOptions


class Oracle(Method):
    """The best that the data allow, given the true prior and noise level."""

    name = "oracle"
    Options = OracleOptions
    gives_error_bars = True
    preload = (f"{__package__}.posterior",)

    def needs(self, task: Task) -> set[Privilege]:
        return {*task.usual_inputs, "prior", "noise-level"}

    def expected_seconds(self, task: Task) -> float:
        return 25 if task.dim == 2 else 120

    def solve(self, data: Observations, context: Context) -> Reconstruction:
        from .posterior import posterior_mean

        if data.prior is None or data.noise_deviation is None:
            raise InputError(
                "oracle needs the prior and the noise level of the truth, which only a benchmark "
                "family with a Gaussian field can give. The method adjoint estimates both"
            )
        return posterior_mean(data, data.prior, data.noise_deviation, self.options, context)
