"""The memory that a basis takes, and the memory that there is."""

from typing import Any

import numpy as np
import psutil

from ...problems.support.capacity import usable_memory
from ...problems.survey.point_table import PointTable
from ..parts.spectral.chebyshev import ChebyshevBasis

USABLE_SHARE = 0.8
"""Of the free memory. More would allow a larger basis, and leave none for what is not counted."""


def available_megabytes() -> float:
    return USABLE_SHARE * (usable_memory() - psutil.Process().memory_info().rss) / 2**20


def needed_megabytes(
    data: PointTable, basis: ChebyshevBasis, potentials: ChebyshevBasis, entries: int, dtype: Any
) -> float:
    """A bound on the large arrays of one pass."""
    unknowns = basis.size * entries
    squares = 5 if data.boundary_tensor is None else 8
    each = basis.size * (unknowns + potentials.size) + potentials.size**2
    assembly = 8 * (3 * basis.size * (unknowns + 3 * potentials.size) + 8 * potentials.size**2)
    return (
        np.dtype(dtype).itemsize * (squares * unknowns**2 + data.excitations * each) + assembly
    ) / 2**20
