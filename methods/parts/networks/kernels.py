"""The dense operations that take most of the time.

On a CPU most go through NumPy and SciPy, whose small products and syrk are quicker than torch's.
None of them is differentiable.
"""

from collections.abc import Callable, Sequence
from functools import cache
from itertools import accumulate
from typing import Any

import numpy as np
import torch
from scipy.linalg import blas, lapack
from torch import Tensor

from ....problems.tensors import Array

SMALL_PRODUCT = 10**6
"""Up to this many multiplications, OpenBLAS works in place, without repacking its operands."""


def device_constant(function: Callable[..., Array]) -> Callable[..., Tensor]:
    """Decorate a function of hashable arguments, so that its array is copied to a device once.

    The new function takes a first argument more: a tensor with the wanted precision and device.
    """

    @cache
    def copied(dtype: torch.dtype, device: torch.device, *arguments: Any) -> Tensor:
        values = function(*arguments)
        dtype = dtype if values.dtype.kind == "f" else torch.long
        with torch.inference_mode(False):
            return torch.tensor(values, dtype=dtype, device=device)

    return lambda like, *arguments: copied(like.dtype, like.device, *arguments)


def _blocks(rows: int, inner: int, columns: int) -> list[slice]:
    width = SMALL_PRODUCT // (rows * inner) // 64 * 64 or columns
    return [slice(start, start + width) for start in range(0, columns, width)]


def product(matrix: Tensor, columns: Tensor) -> Tensor:
    """``matrix @ columns``"""
    if not matrix.is_cpu:
        return matrix @ columns
    left = np.ascontiguousarray(matrix.numpy())
    right = columns.numpy()
    result = columns.new_empty(len(left), right.shape[1])
    out = result.numpy()
    with np.errstate(all="ignore"):  # the optimisers deal with overflow
        for block in _blocks(len(left), len(right), right.shape[1]):
            np.matmul(left, right[:, block], out=out[:, block])
    return result


def outer_sum(first: Tensor, second: Tensor) -> Tensor:
    """``first @ second.T``"""
    if not first.is_cpu:
        return first @ second.T
    left = first.numpy()
    right = second.numpy().T
    blocks = _blocks(len(first), len(second), len(right))
    with np.errstate(all="ignore"):
        return torch.from_numpy(sum(left[:, block] @ right[block] for block in blocks))


def tanh(values: Tensor, out: Tensor) -> Tensor:
    """Through the logistic function, which is up to three times quicker."""
    return torch.mul(values, 2, out=out).sigmoid_().mul_(2).sub_(1)


def add_gram(matrix: Tensor, places: Sequence[slice], total: Tensor) -> None:
    """Add ``matrix @ matrix.T`` to the lower triangle of ``total``, its rows at ``places``."""
    gram: Any
    target: Any
    if not matrix.is_cpu:
        gram = matrix @ matrix.T
        target = total
    elif matrix.is_contiguous():  # syrk takes either layout without a copy
        gram = blas.dsyrk(1.0, matrix.numpy().T, trans=1).T
        target = total.numpy()
    else:
        gram = blas.dsyrk(1.0, matrix.numpy()).T
        target = total.numpy()
    starts = list(accumulate((place.stop - place.start for place in places), initial=0))
    for i, place in enumerate(places):
        for j, other in enumerate(places[: i + 1]):
            target[place, other] += gram[starts[i] : starts[i + 1], starts[j] : starts[j + 1]]


def cholesky(matrix: Tensor, shift: float) -> Tensor | None:
    """The factor of ``matrix + shift I`` from its lower triangle.

    If that is not definite, a CPU gives None. A device gives NaN, which nothing has to wait for.
    """
    shifted = matrix.clone(memory_format=torch.contiguous_format)
    shifted.diagonal().add_(shift)
    if matrix.is_cpu:
        upper, failed = lapack.dpotrf(shifted.numpy().T, overwrite_a=1, clean=0)
        return None if failed else torch.from_numpy(upper.T)
    lower, failed = torch.linalg.cholesky_ex(shifted)
    return lower.masked_fill(failed != 0, torch.nan)


def forward(lower: Tensor, rhs: Tensor) -> Tensor:
    return torch.linalg.solve_triangular(lower, rhs, upper=False)


def back(lower: Tensor, rhs: Tensor) -> Tensor:
    return torch.linalg.solve_triangular(lower.T, rhs, upper=True)
