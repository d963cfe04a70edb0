"""The one rule by which small or wide networks are chosen, before any training."""

import numpy as np

from ....problems.survey.point_table import PointTable
from ....problems.tensors import free_entries
from ..smoothing.hull import beyond_hull
from ..smoothing.preparation import Prepared
from ..smoothing.presmoothing import detail_of
from ..smoothing.units import REACH, Units
from .hyperparameters import Wide
from .options import NetworkOptions


def wants_wide(prepared: Prepared, options: NetworkOptions, wide: Wide) -> bool:
    """Whether the data determine the tensor in more detail than the small networks can hold.

    Options that were meant for small networks, or an optimiser that needs them, decide for those.
    """
    if options.networks != "auto":
        return options.networks == "wide"
    stated = (options.tensor_layers, options.state_layers, options.steps)
    if any(stated) or options.optimizer not in ("auto", "soap"):
        return False
    data = prepared.data
    # With too few excitations, the plainness of a small network is all that chooses the tensor.
    if prepared.trains_potential or not _has_enough_excitations(data):
        return False
    if not (wide.beyond_readings or _is_surrounded(data)):
        return False
    detail = prepared.detail or detail_of(Units.of(data).apply(data))
    return detail.terms > wide.least_terms and (wide.at_jumps or detail.roughness < 1)


def _has_enough_excitations(data: PointTable) -> bool:
    return data.excitations >= free_entries(data.dim, data.structure).shape[1]


def _is_surrounded(data: PointTable) -> bool:
    """Whether no part of the body lies far beyond the convex hull of the readings."""
    is_read = np.isfinite(data.gradient).any(axis=(1, 2))
    beyond = beyond_hull(data.points[is_read], data.points[~is_read])
    return bool((beyond < REACH * data.domain.sides.max()).all())
