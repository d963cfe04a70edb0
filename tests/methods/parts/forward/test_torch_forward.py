import numpy as np
import pytest
import torch

from anisobench.methods.parts import TorchForward
from anisobench.problems import InputError, get_problem
from support import OWN_TENSOR, pumping, simulated


def truth_at(forward, tensor=OWN_TENSOR):
    return torch.tensor(tensor(forward.points.numpy()))


def with_conditions(conditions):
    wells = [{"at": [-0.4, 0.1], "rate": 1}, {"at": [0.5, -0.2], "rate": -1}]
    keys = {"domain": {"lower": [-1, -1], "upper": [1, 1]}, "excitation": [{"wells": wells}]}
    sensors = np.random.default_rng(1).uniform(-0.9, 0.9, (12, 2))
    return simulated(OWN_TENSOR, keys | {"condition": conditions}, sensors)[1]


SET_UPS = {
    "wells": lambda: pumping(sensors=10)[1],
    "a floating potential": lambda: with_conditions([]),
    "currents": lambda: get_problem("current-2d:voxels=8").draft().sample(0.01),
    "noisy fluxes": lambda: get_problem("neumann-2d-poly:interior=60,boundary_noise=0.05").sample(),
}


@pytest.mark.parametrize("name", SET_UPS)
def test_gradcheck(name):
    forward = TorchForward(SET_UPS[name](), vertices=60)
    tensors = (forward.conductivity * truth_at(forward)).requires_grad_()
    nuisance = torch.full_like(forward.nuisance, 0.1).requires_grad_()

    def predict(tensors, nuisance):
        scaled = torch.func.functional_call(forward, {"nuisance": nuisance}, (tensors,))
        return scaled / forward.observed.abs().max()

    assert (len(nuisance) > 0) == (name == "noisy fluxes")
    assert torch.autograd.gradcheck(predict, (tensors, nuisance), fast_mode=True, atol=1e-8)


@pytest.mark.parametrize("name", ["wells", "noisy fluxes"])
def test_torch_func_gives_the_derivatives_of_autograd(name):
    forward = TorchForward(SET_UPS[name](), vertices=60)
    tensors = (forward.conductivity * truth_at(forward)).requires_grad_()
    weights = torch.linspace(-1, 1, len(forward.observed), dtype=torch.float64)
    (expected,) = torch.autograd.grad(forward(tensors), tensors, weights)
    (pulled,) = torch.func.vjp(forward, tensors.detach())[1](weights)
    torch.testing.assert_close(pulled, expected)
    both = torch.func.jacrev(lambda at: torch.stack([weights, -weights]) @ forward(at))(tensors)
    torch.testing.assert_close(both, torch.stack([expected, -expected]))


def test_a_second_derivative_is_refused():
    forward = TorchForward(pumping(sensors=10)[1], vertices=60)
    slope = torch.func.grad(lambda at: forward(at).sum())
    with pytest.raises(NotImplementedError, match="first derivatives only"):
        torch.func.grad(lambda at: slope(at).sum())(truth_at(forward))


def test_a_gradient_belongs_to_its_own_call_and_not_to_a_later_one():
    forward = TorchForward(pumping(sensors=10)[1], vertices=60)
    tensors = truth_at(forward).requires_grad_()
    (alone,) = torch.autograd.grad(forward(tensors).sum(), tensors)
    first = forward(tensors).sum()
    forward(3 * tensors)
    torch.testing.assert_close(torch.autograd.grad(first, tensors)[0], alone)


def test_the_truth_leaves_the_noise_of_dense_readings_and_a_wrong_tensor_more():
    problem = get_problem("neumann-2d-poly:interior=1000")
    forward = TorchForward(problem.sample(0.02), vertices=300)
    right, wrong = (
        (
            (forward(factor * truth_at(forward, problem.tensor)) - forward.observed)
            / forward.deviation
        )
        for factor in (1, 1.2)
    )
    assert right.square().mean().item() == pytest.approx(1, abs=0.15)
    assert wrong.square().mean() > 10


def test_the_constant_in_a_floating_potential_is_fitted():
    forward = TorchForward(with_conditions([]), vertices=600)
    residuals = (forward(truth_at(forward)) - forward.observed).detach()
    assert residuals.mean().item() == pytest.approx(0, abs=1e-12)
    assert residuals.std() < 0.03 * forward.observed.std()


def test_unfit_tensors_are_refused():
    forward = TorchForward(pumping(sensors=10)[1], vertices=60)
    tensors = truth_at(forward)
    for wrong, cause in ((tensors[1:], "shape"), (-tensors, "definite"), (tensors / 0, "finite")):
        with pytest.raises(InputError, match=cause):
            forward(wrong)
