"""Apple's MPS has no double precision. The CPU stands in for it here."""

import pytest
import torch
from torch.overrides import TorchFunctionMode

from anisobench.problems import get_problem
from support import TINY, reconstruct


class SingleOnly(TorchFunctionMode):
    """Takes each single-precision tensor to be on such a device, until it is moved off it."""

    def __torch_function__(self, function, types, args=(), kwargs=None):
        result = function(*args, **(kwargs or {}))
        if function is torch.Tensor.cpu:
            result = result.clone()
            result.on_host = True
        elif isinstance(result, torch.Tensor) and result.dtype == torch.float64:
            singles = [a for a in args if getattr(a, "dtype", None) is torch.float32]
            assert all(hasattr(single, "on_host") for single in singles), function
        return result


@pytest.mark.parametrize("method", ["mls-dnn", "pinn"])
def test_adam_needs_no_double_precision_on_its_device(method):
    problem = get_problem(TINY)
    with SingleOnly():
        reconstruct(problem, method, optimizer="adam", steps=2, activation="sin")
