"""Where polynomials are a poor stand-in for the potentials, a forward solve tests the result."""

from dataclasses import replace

import numpy as np

from ...problems.survey.observations import Observations
from ...problems.tensors import Array
from ..interface import Reconstruction
from ..parts.inversion.uniform_start import UniformStart, can_smooth

VERTICES = 1200
POOR_POTENTIALS = "polynomials cannot follow the potentials between these readings"
WARNING = f"gp is unreliable here, because {POOR_POTENTIALS}. The method adjoint suits them better"


def safeguarded(result: Reconstruction, data: Observations) -> Reconstruction:
    """Drawn to the uniform tensor if that predicts better. The error bars grow by the move."""
    if can_smooth(data):
        return result
    tensor, share = UniformStart(data, VERTICES).trusted(result.tensor)

    def std(points: Array) -> Array:
        assert result.std is not None
        return np.hypot(result.std(points), result.tensor(points) - tensor(points))

    reasons = filter(None, [str(result.details.get("rough_error_bars", "")), POOR_POTENTIALS])
    flags = {"trusted_share": share, "rough_error_bars": ", and ".join(reasons), "warning": WARNING}
    return replace(result, tensor=tensor, std=std, details={**result.details, **flags})
