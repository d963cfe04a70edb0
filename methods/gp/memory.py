"""The memory that a basis takes, and the memory that there is."""

from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import psutil

from ...problems.survey.point_table import PointTable
from ..parts.spectral.chebyshev import ChebyshevBasis

CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")
USABLE_SHARE = 0.8


def available_megabytes() -> float:
    free = psutil.virtual_memory().available
    for file in CONTAINER_LIMITS:
        with suppress(OSError, ValueError):
            free = min(free, int(Path(file).read_bytes()) - psutil.Process().memory_info().rss)
    return USABLE_SHARE * free / 2**20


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
