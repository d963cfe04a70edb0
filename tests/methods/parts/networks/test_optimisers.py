"""Self-scaled Broyden, the learning rates, and what each optimiser asks of a device."""

from collections import Counter

import numpy as np
import pytest
import torch
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves

from anisobench.methods import Context, get_method
from anisobench.methods.parts.networks.optimisers.broyden import SelfScaledBroyden
from anisobench.methods.parts.networks.optimisers.builtin import RATE_AT, _adam
from anisobench.methods.parts.networks.training import Trainer
from anisobench.problems import InputError, get_problem
from support import error_of, reconstruct

OPTIMISERS = ["lm", "soap", "adam"]
OPTIMISERS += [pytest.param(name, marks=pytest.mark.slow) for name in ("lbfgs", "ssbroyden")]
PROBLEM = get_problem("neumann-2d-partial:interior=120,boundary=40")
SMALL = {"tensor_layers": (4,), "state_layers": (4,), "merge": False, "gamma_tv": 1e-3}
TIGHT = {"lower_bound": 0.99, "upper_bound": 1.01}
"""Bounds at which the projection acts."""


def closure_of(function, weights):
    def closure():
        loss = function(weights)
        loss.backward()
        return loss

    return closure


def rosenbrock(x):
    return (100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2).sum()


def test_broyden_solves_rosenbrocks_problem():
    weights = torch.zeros(10, dtype=torch.float64, requires_grad=True)
    SelfScaledBroyden([weights], iterations=90).step(closure_of(rosenbrock, weights))
    assert weights.detach().numpy() == pytest.approx(1, abs=1e-8)


def test_broydens_matrix_meets_the_secant_equation_and_stays_definite():
    weights = torch.zeros(6, dtype=torch.float64, requires_grad=True)
    broyden = SelfScaledBroyden([weights], iterations=1)
    for _ in range(15):
        before = weights.detach().clone()
        broyden.step(closure_of(rosenbrock, weights))
        gradients = [torch.func.grad(rosenbrock)(at) for at in (weights.detach(), before)]
        matrix = broyden.inverse_hessian
        torch.testing.assert_close(matrix @ (gradients[0] - gradients[1]), weights - before)
        assert torch.allclose(matrix, matrix.T) and torch.linalg.eigvalsh(matrix).min() > 0


def test_broyden_refuses_a_matrix_that_would_fill_the_memory():
    with pytest.raises(InputError, match="at most 12,000 weights"):
        SelfScaledBroyden([torch.zeros(20_000)], iterations=1)


def test_adams_rate_falls_in_stages_or_smoothly():
    def rates(**options):
        options = get_method("mls-dnn", decay_every=10, decay_rate=0.25, **options).options
        rate_at = _adam([torch.zeros(1)], options).param_groups[0][RATE_AT]
        return [rate_at(step) / 3e-3 for step in (0, 5, 10)]

    assert rates() == pytest.approx([1, 1, 0.25])
    assert rates(smooth_decay=True) == pytest.approx([1, 0.5, 0.25])


READS = {"item", "tolist", "numpy", "cpu", "__bool__", "__float__", "__int__", "__index__"}
WAITS = {"nonzero", "linalg_eigh", "linalg_eigvalsh", "linalg_cholesky", "equal", "allclose"}
UPLOADS = {"tensor", "as_tensor", "new_tensor", "from_numpy"}


def stays_on_device(index):
    """A list or an array must be uploaded, and a mask must be counted."""
    parts = index if isinstance(index, tuple) else (index,)
    is_mask = any(getattr(part, "dtype", None) == torch.bool for part in parts)
    return not is_mask and not any(isinstance(part, list | np.ndarray) for part in parts)


class Watch(TorchFunctionMode):
    """Counts the calls that would make the host wait for a device."""

    def __init__(self):
        super().__init__()
        self.counts = Counter()

    def __torch_function__(self, function, types, arguments=(), keywords=None):
        name = getattr(function, "__name__", "")
        is_indexing = name in ("__getitem__", "__setitem__")
        if name in READS | WAITS | UPLOADS or (is_indexing and not stays_on_device(arguments[1])):
            self.counts[name] += 1
        return function(*arguments, **keywords or {})


def waits_in_last_step(monkeypatch, name, optimizer, group_size):
    """As on a device, whose code is taken by every tensor that denies being on a CPU."""
    watch = Watch()
    step = Trainer.step

    def watched(self, batch, number):
        if number < 2:
            return step(self, batch, number)
        evaluate = batch.chunks
        batch.chunks = lambda *a, **k: watch.counts.update(["passes"]) or evaluate(*a, **k)
        with watch:
            return step(self, batch, number)

    with monkeypatch.context() as patches:
        patches.setattr(torch.Tensor, "is_cpu", False)
        patches.setattr(Trainer, "step", watched)
        options = SMALL | TIGHT | {"optimizer": optimizer, "steps": 3, "group_size": group_size}
        result = reconstruct(PROBLEM, name, **options)
    passes = watch.counts.pop("passes")
    return watch.counts, passes, result, options


@pytest.mark.parametrize("optimizer", OPTIMISERS)
@pytest.mark.parametrize("name", ["mls-dnn", "pinn"])
def test_a_step_waits_for_a_device_once_for_each_pass_and_never_for_a_residual(
    name, optimizer, monkeypatch
):
    """Four state networks have over forty components of residuals between them."""
    waits, passes, result, options = waits_in_last_step(monkeypatch, name, optimizer, 1)
    assert waits.keys() <= READS
    # Torch's Adam reads its count of steps, which stays on the host, for each of ten parameters.
    allowed = {
        "lm": 2 * passes,
        "soap": 1,
        "adam": 11,
        "ssbroyden": 3 * passes,
        "lbfgs": 8 * passes,
    }
    assert waits.total() <= allowed[optimizer]
    if optimizer in ("lm", "adam"):  # the others amplify rounding errors
        on_cpu = error_of(PROBLEM, reconstruct(PROBLEM, name, **options))
        assert error_of(PROBLEM, result) == pytest.approx(on_cpu, rel=1e-4)


class OneDevice(TorchFunctionMode):
    """On the meta device, which holds no values, every number reads as one. No array may stray."""

    def __torch_function__(self, function, types, arguments=(), keywords=None):
        name = getattr(function, "__name__", "")
        tensors = [a for a in tree_leaves([arguments, keywords]) if isinstance(a, torch.Tensor)]
        if tensors and tensors[0].is_meta and name in READS:
            return function(torch.ones(tensors[0].shape, dtype=tensors[0].dtype, device="cpu"))
        devices = {tensor.device.type for tensor in tensors if tensor.ndim}
        assert len(devices) <= 1 or name in ("to", "_has_compatible_shallow_copy_type"), function
        return function(*arguments, **keywords or {})


class Stop(Exception):
    pass


class TwoSteps(Context):
    def report(self, iteration, loss, tensor):
        if iteration == 2:
            raise Stop


@pytest.mark.slow
@pytest.mark.parametrize("optimizer", OPTIMISERS)
@pytest.mark.parametrize(("name", "activation"), [("mls-dnn", "tanh"), ("pinn", "sin")])
def test_no_array_is_on_the_wrong_device(name, activation, optimizer, monkeypatch):
    package = "anisobench.methods.parts.networks"
    monkeypatch.setattr(f"{package}.training.check_derivatives", lambda *_: None)
    monkeypatch.setattr(torch, "allclose", lambda *_, **__: True)
    if activation == "sin":
        monkeypatch.setattr(f"{package}.modules.tanh_network.Mlp", None)
    monkeypatch.setattr(Trainer, "result", lambda *_: TwoSteps().report(2, 0, None))
    method = get_method(name, **SMALL, optimizer=optimizer, activation=activation, device="meta")
    data = PROBLEM.sample(0, 0, method.needs(PROBLEM.task))
    with pytest.raises(Stop), OneDevice():
        method.solve(data, TwoSteps())
    assert all(parameter.is_meta for parameter in method.model.parameters())
