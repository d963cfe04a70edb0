"""The three operations that take most of a network's time.

On a CPU they go through NumPy, whose tanh and whose products of small matrices are quicker than
torch's. None of them is differentiable.
"""

import numpy as np
import torch
from torch import Tensor

SMALL_PRODUCT = 10**6
"""Up to this many multiplications, OpenBLAS works in place, without repacking its operands."""


def _blocks(rows: int, inner: int, columns: int) -> list[slice]:
    width = SMALL_PRODUCT // (rows * inner) // 64 * 64 or columns
    return [slice(start, start + width) for start in range(0, columns, width)]


def product(matrix: Tensor, columns: Tensor) -> Tensor:
    """``matrix @ columns``"""
    if not matrix.is_cpu:
        return matrix @ columns
    left, right = np.ascontiguousarray(matrix.numpy()), columns.numpy()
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
    left, right = first.numpy(), second.numpy().T
    blocks = _blocks(len(first), len(second), len(right))
    with np.errstate(all="ignore"):
        return torch.from_numpy(sum(left[:, block] @ right[block] for block in blocks))


def tanh(values: Tensor, out: Tensor) -> Tensor:
    if not values.is_cpu:
        return torch.tanh(values, out=out)
    np.tanh(values.numpy(), out=out.numpy())
    return out
