"""The three hooks, and the options that replace them, as a user meets them."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from torch import nn

from anisobench.methods import Context, Options, get_method
from anisobench.methods.networks import MlsDnn, Pinn
from anisobench.problems import InputError, get_problem
from support import OWN_EXCITATIONS, OWN_TENSOR, ROOT, anisobench, error_of, pumping, reconstruct

PROBLEM = replace(
    get_problem("neumann-2d-poly:interior=300,boundary=100"),
    tensor=OWN_TENSOR,
    excitations=OWN_EXCITATIONS,
)
FEW = {"collocation": 100, "group_size": 4}


def perceptron(inputs, outputs, activation=nn.Tanh, width=12):
    hidden = [nn.Linear(inputs, width), activation(), nn.Linear(width, width), activation()]
    return nn.Sequential(*hidden, nn.Linear(width, outputs))


def subclass(parent, **hooks):
    return type("Mine", (parent,), {name: staticmethod(hook) for name, hook in hooks.items()})


def solved(kind, seed=0, data=None, **options):
    method = kind(**FEW | options)
    return method.solve(data or PROBLEM.sample(0, 0, method.needs(PROBLEM.task)), Context(seed))


@pytest.mark.parametrize(
    ("optimizer", "steps", "reached"),
    [("lm", 15, 0.003), ("soap", 150, 0.08), ("adam", 200, 0.12), ("ssbroyden", 6, 0.03)],
)
@pytest.mark.parametrize("parent", [MlsDnn, Pinn])
@pytest.mark.slow
def test_each_optimiser_trains_a_users_module(parent, optimizer, steps, reached):
    kind = subclass(parent, network=lambda role, inputs, outputs: perceptron(inputs, outputs))
    result = solved(kind, optimizer=optimizer, steps=steps)
    assert error_of(PROBLEM, result) < reached
    assert result.details["optimizer"] == optimizer
    assert list(result.model) == ["tensor", "flux" if parent is MlsDnn else "potential"]
    assert all(isinstance(module, nn.Sequential) for module in result.model.values())


@pytest.mark.parametrize(
    "options",
    [
        {"activation": "sin", "steps": 10},
        {"fourier_features": 4, "steps": 10},
        {"optimizer": "lbfgs", "steps": 8},
    ],
    ids=str,
)
@pytest.mark.slow
def test_the_usual_changes_need_no_code(options):
    result = reconstruct(PROBLEM, "mls-dnn", **FEW, **options)
    assert error_of(PROBLEM, result) < 0.03


def test_a_patched_activation_leaves_the_fast_path():
    class Patched(Pinn):
        def network(self, role, inputs, outputs):
            module = super().network(role, inputs, outputs)
            module.activation = torch.sin
            return module

    errors = [
        solved(Patched, steps=2),
        solved(Pinn, steps=2, activation="sin"),
        solved(Pinn, steps=2),
    ]
    patched, by_option, tanh = (error_of(PROBLEM, result) for result in errors)
    assert patched == by_option != tanh


def test_a_users_module_repeats_with_the_seed_and_leaves_torch_as_it_was():
    kind = subclass(MlsDnn, network=lambda role, inputs, outputs: perceptron(inputs, outputs))
    before = torch.random.get_rng_state()
    first, again, other = (error_of(PROBLEM, solved(kind, seed, steps=1)) for seed in (1, 1, 2))
    assert first == again != other
    assert torch.equal(before, torch.random.get_rng_state())
    assert torch.get_default_dtype() == torch.float32


@pytest.mark.parametrize("parent", [MlsDnn, Pinn])
@pytest.mark.slow
def test_a_subclass_takes_wells_and_structures_and_gets_a_name_of_its_own(parent):
    kind = subclass(parent, network=lambda role, inputs, outputs: perceptron(inputs, outputs))
    _, data = pumping("isotropic", sensors=12)
    tensors = solved(kind, data=data, steps=1, collocation=20).tensor(data.points[:5])
    assert np.allclose(tensors, tensors[:, :1, :1] * np.eye(2))
    assert kind.features == parent.features and kind.name == "Mine"


def test_a_large_module_is_not_given_to_levenberg_marquardt():
    kind = subclass(
        Pinn, network=lambda role, inputs, outputs: perceptron(inputs, outputs, width=64)
    )
    assert solved(kind, steps=2).details["optimizer"] == "soap"


def test_a_large_module_leaves_a_kept_built_in_network_as_it_is():
    class Mixed(Pinn):
        def network(self, role, inputs, outputs):
            kept = super().network(role, inputs, outputs)
            return kept if role == "tensor" else perceptron(inputs, outputs, width=64)

    mixed, plain = (solved(kind, steps=1).model["tensor"] for kind in (Mixed, Pinn))
    assert [p.shape for p in mixed.parameters()] == [p.shape for p in plain.parameters()]


def test_a_term_on_random_points_acts_on_the_tensor_and_takes_all_steps():
    class Diagonal(Pinn):
        def loss(self, terms, step):
            tensors = self.tensor(2 * torch.rand(50, 2) - 1)
            return super().loss(terms, step) + 0.3 * tensors[:, 0, 1].square().mean()

    method = Diagonal(**FEW, steps=14)
    result = method.solve(PROBLEM.sample(0, 0, method.needs(PROBLEM.task)), Context())
    points = np.array([[0.25, 0.25], [0.75, 0.75]])
    assert result.stop_reason.startswith("took its 14 steps")
    assert (result.tensor(points)[:, 0, 1] / PROBLEM.tensor(points)[:, 0, 1] < 0.75).all()
    inputs = 2 * (points - PROBLEM.domain.centre) / PROBLEM.domain.sides
    scaled = method.tensor(torch.tensor(inputs)).detach().numpy()
    assert scaled * result.decoder.conductivity == pytest.approx(result.tensor(points))


@pytest.mark.parametrize("optimizer", ["adam", "soap"])
def test_networks_that_have_hardly_moved_have_not_converged(optimizer):
    assert solved(MlsDnn, optimizer=optimizer, steps=4).converged is False


def test_what_cannot_be_honoured_is_said(caplog):
    class Frozen(Pinn):
        def optimizer(self, parameters):
            return super().optimizer(list(self.model["potential"].parameters()))

    with pytest.raises(InputError, match="moves all of them"):
        solved(Frozen, steps=1)
    own = subclass(Pinn, network=lambda role, inputs, outputs: perceptron(inputs, outputs))
    solved(own, steps=1, activation="sin", optimizer="lm", networks="wide")
    assert "activation acts only on the built-in" in caplog.text and "soap trains" in caplog.text


class Lambda(nn.Module):
    def __init__(self, function, inputs=2, outputs=3):
        super().__init__()
        self.function = function
        self.inner = perceptron(inputs, outputs)

    def forward(self, points):
        return self.function(self.inner(points))


class Constant(nn.Module):
    def forward(self, points):
        return torch.zeros(len(points), 3)


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda i, o: None, "must return a torch.nn.Module, not NoneType"),
        (lambda i, o: perceptron(i, o + 1), r"wrong shape: \(61, 4\)"),
        (lambda i, o: perceptron(i + 1, o), r"fails on inputs of the shape \(points, 2\)"),
        (lambda i, o: Constant(), "no parameters"),
        (lambda i, o: perceptron(i, o).requires_grad_(False), "no parameters"),
        (lambda i, o: Lambda(lambda y: y / 0, i, o), "not finite"),
        (lambda i, o: Lambda(torch.Tensor.detach, i, o), "detached"),
        (lambda i, o: Lambda(lambda y: y - y.mean(dim=0), i, o), "depends on other points"),
        (lambda i, o: Lambda(lambda y: (9 * y).round(), i, o), "first derivative"),
        (lambda i, o: perceptron(i, o, nn.ReLU), "'potential'.* second derivative.*ReLU"),
        (lambda i, o: nn.Sequential(perceptron(i, o, nn.LeakyReLU), nn.Tanh()), "second deriv"),
    ],
)
def test_an_unfit_module_is_refused_with_the_cause(make, cause):
    kind = subclass(Pinn, network=lambda role, inputs, outputs: make(inputs, outputs))
    with pytest.raises(InputError, match=f"the hook network.*{cause}"):
        solved(kind, steps=1)


def test_relu_is_enough_for_the_mixed_loss_and_elu_for_the_pinn():
    for parent, activation in ((MlsDnn, nn.ReLU), (Pinn, nn.ELU)):
        kind = subclass(parent, network=lambda role, i, o, a=activation: perceptron(i, o, a))
        assert np.isfinite(error_of(PROBLEM, solved(kind, optimizer="soap", steps=2)))


@pytest.mark.parametrize(
    ("hooks", "message"),
    [
        ({"optimizer": lambda parameters: "adam"}, "hook optimizer must return a torch.optim"),
        ({"optimizer": lambda _: torch.optim.SGD([torch.ones(1)])}, "hook optimizer must pass"),
        ({"loss": lambda terms, step: 1.0}, "hook loss must return a tensor with one number"),
        ({"loss": lambda terms, step: terms["pde"]}, "hook loss asks for 'pde'.*equation, data"),
        ({"loss": lambda terms, step: terms["data"].detach()}, "hook loss .* detached"),
        ({"loss": lambda terms, step: terms["data"] / 0}, "hook loss is not finite"),
        ({"loss": lambda terms, step: -terms["data"]}, "hook loss gives a negative weight to data"),
    ],
)
def test_an_unfit_optimiser_or_loss_is_refused_with_the_cause(hooks, message):
    with pytest.raises(InputError, match=message):
        solved(subclass(Pinn, **hooks), steps=1)


def test_options_that_lack_the_parents_are_refused():
    with pytest.raises(InputError, match="Options must subclass those of its parent"):
        type("Mine", (Pinn,), {"Options": Options})()


@pytest.mark.parametrize(
    ("make", "steps"),
    [
        (lambda parameters: torch.optim.RAdam(parameters, lr=0.02), 150),
        (lambda parameters: torch.optim.LBFGS(parameters, line_search_fn="strong_wolfe"), 6),
    ],
)
@pytest.mark.slow
def test_any_torch_optimiser_is_used(make, steps):
    result = solved(subclass(Pinn, optimizer=make), steps=steps)
    assert error_of(PROBLEM, result) < 0.13
    assert result.details["optimizer"] in ("RAdam", "LBFGS")


@pytest.mark.parametrize("optimizer", ["lm", "adam", "lbfgs"])
def test_a_weight_in_the_hook_equals_the_same_gamma(optimizer):
    steps = []

    def loss(terms, step):
        steps.append(step)
        return sum(terms.values()) + 4 * terms["equation"]

    options = {"optimizer": optimizer, "steps": 2, "collocation": 1000, "weight_decay": 0}
    by_hook = solved(subclass(Pinn, loss=loss), gamma_pde=0.01, **options)
    by_option = solved(Pinn, gamma_pde=0.05, **options)
    assert error_of(PROBLEM, by_hook) == pytest.approx(error_of(PROBLEM, by_option), rel=1e-4)
    assert steps == [0, 1]


@pytest.mark.slow
def test_weights_that_keep_the_loss_constant_still_train():
    def loss(terms, step):
        return sum(term / term.detach() for term in terms.values())

    kind = subclass(Pinn, loss=loss)
    first, later = (error_of(PROBLEM, solved(kind, steps=steps)) for steps in (1, 20))
    assert later < first / 2


@pytest.mark.parametrize(("optimizer", "steps"), [("lm", 40), ("soap", 100), ("ssbroyden", 3)])
@pytest.mark.slow
def test_a_further_term_acts_under_every_kind_of_optimiser(optimizer, steps):
    class Pinned(MlsDnn):
        def loss(self, terms, step):
            at_centre = self.model["tensor"](torch.zeros(1, 2))[0, 1]
            return super().loss(terms, step) + 10 * (at_centre + 0.3) ** 2

    module = solved(Pinned, optimizer=optimizer, steps=steps).model["tensor"]
    centre = next(module.parameters()).new_zeros(1, 2)
    assert module(centre)[0, 1].item() == pytest.approx(-0.3, abs=0.02)


def test_the_start_of_the_authors_code():
    options = {"initialization": "xavier", "scale_inputs": False, "rescale": False}
    options |= {
        "optimizer": "adam",
        "learning_rate": 1e-12,
        "epochs": 1,
        "tensor_layers": (90, 110),
    }
    options |= {"absolute_bounds": True, "lower_bound": 5.0, "upper_bound": 6.0}
    result = solved(MlsDnn, **options)
    weights = result.model["tensor"].layers[1].detach().numpy()
    assert np.abs(weights[:, -1]).max() < 1e-9
    assert 0.19 < np.abs(weights).max() <= 0.2  # two deviations of sqrt(2 / 200)
    assert weights[:, :-1].std() == pytest.approx(0.088, rel=0.03)
    assert result.tensor(np.zeros((1, 2)))[0] == pytest.approx(5 * np.eye(2))
    assert result.flux(np.zeros((1, 2))) == pytest.approx(0, abs=1e-6)


def test_a_tensor_below_its_bound_moves_only_without_the_projection():
    options = {"initialization": "xavier", "optimizer": "adam", "epochs": 3, "relative": False}
    options |= {"lower_bound": 5.0}
    held, freed = (solved(MlsDnn, unprojected_steps=count, **options) for count in (0, 1))
    assert not held.model["tensor"].layers[-1][:, -1].any()
    assert freed.model["tensor"].layers[-1][:, -1].all()


EXAMPLES = {
    "siren.py:Siren": ({"steps": 15, "collocation": 100}, 1e-3),
    "adaptive_weights.py:AdaptivePinn": ({"steps": 25, "collocation": 100}, 2e-3),
    "through_elements.py:ThroughElements": ({}, 0.015),
}


@pytest.mark.parametrize("example", EXAMPLES)
@pytest.mark.slow
def test_the_examples_are_short_and_recover_a_field(example):
    options, reached = EXAMPLES[example]
    error = error_of(PROBLEM, reconstruct(PROBLEM, f"{ROOT}/examples/{example}", **options))
    assert error < reached
    source = (ROOT / "examples" / example.partition(":")[0]).read_text()
    assert len(source.splitlines()) < 40
    assert source in (ROOT / "docs/change-the-networks.md").read_text()


@pytest.mark.parametrize(("example", "reached"), [("BasisMls", 0.004), ("BasisPinn", 0.007)])
@pytest.mark.slow
def test_a_fixed_basis_can_stand_for_the_network_of_the_tensor(example, reached):
    method = f"{ROOT}/examples/fixed_basis.py:{example}"
    result = reconstruct(PROBLEM, method, steps=15, collocation=100, modes=6)
    assert error_of(PROBLEM, result) < reached
    assert sum(weights.numel() for weights in result.model["tensor"].parameters()) == 3 * 6**2


@pytest.mark.slow
def test_a_subclass_passes_the_check_of_plugins():
    status, said = anisobench("check", f"{ROOT}/examples/siren.py:Siren", "--set", "steps=3")
    assert status == 0, said
    assert get_method(f"{ROOT}/examples/siren.py:Siren").version == MlsDnn.version
