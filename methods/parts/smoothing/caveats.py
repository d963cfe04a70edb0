"""What a result says of its own error bars, where they cannot be trusted."""

from ....problems.survey.observations import Observations
from .merging import independent_excitations

EDGES = "the field has sharp edges"
FEW_EXCITATIONS = "there are fewer independent excitations than the tensor has entries"


def independent(data: Observations) -> int:
    """The number of independent excitations. Stated ones all count."""
    return data.excitations if data.survey.exact_drives else independent_excitations(data.table)


def caveats(excitations: int, has_edges: bool, fields: int) -> dict[str, str]:
    """The entry ``rough_error_bars`` of a result's details, with the reasons; else nothing."""
    few = excitations < fields
    reasons = [text for text, holds in ((EDGES, has_edges), (FEW_EXCITATIONS, few)) if holds]
    return {"rough_error_bars": ", and ".join(reasons)} if reasons else {}
