"""Where polynomials are a poor stand-in for the potentials, a forward solve tests the result."""

from dataclasses import replace

import numpy as np

from ...problems.survey.observations import Observations
from ...problems.tensors import Array
from ..interface import Reconstruction
from ..parts.aids import aids_in_effect
from ..parts.inversion.uniform_start import UniformStart, can_smooth

POOR_POTENTIALS = "polynomials cannot follow the potentials between these readings"
WARNING = f"gp is unreliable here, because {POOR_POTENTIALS}. The method adjoint suits them better"


def safeguarded(result: Reconstruction, data: Observations, shrink: bool) -> Reconstruction:
    """The result with a warning where gp is unreliable.

    With ``shrink``, it is drawn to the uniform tensor if that predicts the readings better, and
    its error bars grow by the move.
    """
    if can_smooth(data):
        return result
    reasons = filter(None, [str(result.details.get("rough_error_bars", "")), POOR_POTENTIALS])
    details = {**result.details, "rough_error_bars": ", and ".join(reasons), "warning": WARNING}
    if not shrink:
        return replace(result, details=details)
    tensor, share = UniformStart(data).shrink_to_homogeneous(result.tensor)
    details["trusted_share"] = share

    def std(points: Array) -> Array:
        assert result.std is not None
        return np.hypot(result.std(points), result.tensor(points) - tensor(points))

    aids = result.aids + aids_in_effect(shrinkage=tensor is not result.tensor)
    return replace(result, tensor=tensor, std=std, details=details, aids=aids)
