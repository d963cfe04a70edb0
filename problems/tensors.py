"""Symmetric tensors and their packed form: the upper triangle, by rows."""

from collections.abc import Callable
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
Structure = Literal["full", "diagonal", "isotropic", "scaled", "fibres"]
TensorField = Callable[[Array], Array]
"""Maps ``(points, dim)`` to ``(points, dim, dim)``."""


def entry_pairs(dim: int) -> list[tuple[int, int]]:
    return [(row, column) for row in range(dim) for column in range(row, dim)]


def entry_names(dim: int) -> list[str]:
    return [f"a{row + 1}{column + 1}" for row, column in entry_pairs(dim)]


def entry_index(dim: int) -> Array:
    """``(dim, dim)``: where each entry stands in the packed form."""
    index = np.empty((dim, dim), dtype=np.int64)
    for position, (row, column) in enumerate(entry_pairs(dim)):
        index[row, column] = index[column, row] = position
    return index


def free_entries(dim: int, structure: Structure) -> Array:
    """``(entries, free)``: the packed form of each matrix that spans tensors of this structure."""
    unit = np.eye(len(entry_pairs(dim)))
    on_diagonal = entry_index(dim).diagonal()
    if structure == "isotropic":
        return unit[:, on_diagonal].sum(axis=1, keepdims=True)
    return unit[:, on_diagonal] if structure == "diagonal" else unit


def pack(tensors: Array) -> Array:
    """``(..., dim, dim)`` to ``(..., entries)``."""
    rows, columns = np.triu_indices(tensors.shape[-1])
    return tensors[..., rows, columns]


def unpack(entries: Array) -> Array:
    """``(..., entries)`` to ``(..., dim, dim)``."""
    return entries[..., entry_index({3: 2, 6: 3}[entries.shape[-1]])]


def map_eigenvalues(tensors: Array, function: Callable[[Array], Array]) -> Array:
    """Apply ``function`` to the eigenvalues of each tensor, and keep its eigenvectors."""
    values, vectors = np.linalg.eigh(tensors)
    return unpack(pack((vectors * function(values)[..., None, :]) @ vectors.swapaxes(-1, -2)))


def clip_eigenvalues(tensors: Array, lower: float, upper: float) -> Array:
    """The nearest tensors with eigenvalues in ``[lower, upper]``; those inside stay as they are."""
    if not np.isfinite(tensors).all():
        return tensors
    values = np.linalg.eigvalsh(tensors)
    outside = (values[:, 0] < lower) | (values[:, -1] > upper)
    clipped = tensors.copy()
    clipped[outside] = map_eigenvalues(tensors[outside], lambda v: np.clip(v, lower, upper))
    return clipped
