from dataclasses import replace

import numpy as np
import pytest
import torch

from anisobench.methods import get_method
from anisobench.methods.mls_dnn.options import SIZES as MLS_SIZES
from anisobench.methods.mls_dnn.projection import project
from anisobench.methods.parts.networks.assembly import assemble, blueprint_for
from anisobench.methods.parts.networks.building import torch_defaults
from anisobench.methods.parts.networks.hyperparameters import choose_hyperparameters
from anisobench.methods.parts.networks.losses.blocks import blocks_of
from anisobench.methods.parts.networks.losses.objective import Objective, flattened, squared_norm
from anisobench.methods.parts.networks.losses.outputs import Output, TensorForm
from anisobench.methods.parts.networks.losses.potentials import Potentials
from anisobench.methods.parts.networks.modules.network import Network
from anisobench.methods.parts.networks.modules.networks import Networks
from anisobench.methods.parts.networks.modules.tanh_network import TanhNetwork
from anisobench.methods.parts.networks.optimisers import gauss_newton
from anisobench.methods.parts.networks.optimisers.collocation import Pool
from anisobench.methods.parts.networks.optimisers.dual_form import DualLinearisation
from anisobench.methods.parts.networks.optimisers.gauss_newton import Linearisation
from anisobench.methods.parts.networks.optimisers.stages import StagedTraining
from anisobench.methods.parts.networks.width import wants_wide
from anisobench.methods.parts.smoothing.preparation import prepare
from anisobench.problems import get_problem
from anisobench.problems.tensors import clip_eigenvalues, unpack
from support import OWN_EXCITATIONS, OWN_TENSOR, TINY, error_of, reconstruct

RAW = {"presmooth": False, "merge": False, "rescale": False}
SMALL = {
    "tensor_layers": (3, 4),
    "state_layers": (4, 3),
    "gamma_a": 0.3,
    "gamma_tv": 0.2,
    "gamma_b": 0.7,
}
OWN = {
    "mls-dnn": {"gamma_sigma": 0.4, "lower_bound": 0.9, "upper_bound": 1.1},
    "pinn": {"gamma_pde": 0.4, "gamma_known": 0.6, "gamma_u": 0.8},
}
CASES = [(m, p) for m in OWN for p in ("neumann-2d-partial", "dirichlet-3d-partial")]


def assembled(name, problem, interior=40, with_priors=False, **options):
    method = get_method(name, **RAW | SMALL | OWN[name] | options)
    problem = get_problem(problem, interior=interior, boundary=12)
    prepared = prepare(problem.sample(0.1, 0, method.needs(problem.task)).table, method.options)
    loss = method._formulation(Potentials(prepared))
    chosen = choose_hyperparameters(prepared, method.options, method._sizes(2), is_wide=False)
    blueprint = blueprint_for(loss, chosen, is_double=True, seed=0)
    rng = np.random.default_rng(0)
    with torch_defaults(blueprint):
        modules = method._new_modules(blueprint, "cpu", rng)
        assembly = assemble(modules, method._state_role, loss, chosen, method.options)
    networks = assembly.networks
    networks.assign(networks.weights + 0.2 * torch.tensor(rng.normal(size=networks.size)))
    blocks = assembly.blocks + assembly.priors if with_priors else assembly.blocks
    return prepared, networks, blocks, networks.weights


def objective_of(networks, blocks, exponential=False, **keywords):
    return Objective(networks, TensorForm(networks[0].dim, "full", exponential), blocks, **keywords)


def general(networks):
    """The same modules without the fast path."""
    frames = [(n.module, n.centre.numpy(), n.stretch.numpy(), n.offset.numpy()) for n in networks]
    return Networks([Network(*frame) for frame in frames])


@pytest.mark.parametrize("activation", ["tanh", "sin"])
@pytest.mark.parametrize(("name", "problem"), CASES)
def test_the_loss_is_the_papers_with_derivatives_by_differences(name, problem, activation):
    extra = {"activation": activation} | ({"relative": False} if name == "mls-dnn" else {})
    prepared, networks, blocks, weights = assembled(
        name, problem, group_size=6, gamma_tv=0.0, **extra
    )
    data = prepared.data
    count, dim, edge = data.excitations, data.dim, data.boundary_points

    def output(index, at):
        network = networks[index]
        inputs = torch.tensor((at - data.domain.centre) * 2 / data.domain.sides)
        return (network.offset + network.module(inputs)).detach().numpy()

    def slopes(function, at, h=3e-5):
        return np.stack([function(at + s) - function(at - s) for s in h * np.eye(dim)], -1) / (
            2 * h
        )

    def tensor(at):
        raw = unpack(output(0, at))
        return (
            raw
            if name == "pinn"
            else clip_eigenvalues(raw, *np.array([0.9, 1.1]) * prepared.conductivity)
        )

    def gradient(at):
        return slopes(lambda x: output(1, x), at)

    def flux(at):
        return (
            gradient(at) @ tensor(at) if name == "pinn" else output(1, at).reshape(-1, count, dim)
        )

    def integral(values, measure):
        return measure * np.nansum(values**2) / len(values)

    inside, surface = data.points, 2 * dim
    expected = 0.4 * integral(np.einsum("pkaa->pk", slopes(flux, inside)) + data.source, 1)
    expected += 0.3 * count * integral(tensor(inside), 1)
    expected += 0.7 * integral(
        np.einsum("pka,pa->pk", flux(edge), data.normals) - data.flux, surface
    )
    if name == "pinn":
        expected += integral(gradient(inside) - data.gradient, 1)
        expected += 0.6 * count * integral(tensor(edge) - data.boundary_tensor, surface)
        weight = 0.8 if "neumann" in problem else 0.7
        expected += weight * integral(output(1, edge) - data.boundary_potential, surface)
    else:
        expected += integral(flux(inside) - data.gradient @ tensor(inside), 1)
        if "dirichlet" in problem:
            expected += 0.7 * integral(
                flux(edge) - data.boundary_gradient @ data.boundary_tensor, surface
            )
    assert squared_norm(objective_of(networks, blocks).residuals(weights)) == pytest.approx(
        expected, rel=1e-6
    )

    with_tv = assembled(name, problem, group_size=6, **extra)[2]
    variation = np.linalg.norm(
        slopes(lambda at: unpack(output(0, at)), inside), axis=-1
    ).sum() / len(inside)
    added = squared_norm(objective_of(networks, with_tv).residuals(weights)) - expected
    assert added == pytest.approx(0.2 * variation, rel=0.05)


@pytest.mark.parametrize(("gamma_tv", "fourier_features"), [(0.0, 0), (0.2, 3)])
@pytest.mark.parametrize(("name", "problem"), CASES)
def test_the_fast_path_equals_torch_func(name, problem, gamma_tv, fourier_features):
    options = {"gamma_tv": gamma_tv, "fourier_features": fourier_features}
    _, networks, blocks, weights = assembled(name, problem, group_size=3, **options)
    assert all(isinstance(network, TanhNetwork) for network in networks)
    plain = objective_of(general(networks), blocks, exponential=True)
    for keywords in ({"chunk_points": 17}, {"joins_blocks": True}):
        fast = objective_of(networks, blocks, exponential=True, **keywords)
        torch.testing.assert_close(
            fast.loss_and_gradient(weights), plain.loss_and_gradient(weights)
        )
    fast = objective_of(networks, blocks, exponential=True)
    steps = [Linearisation(own, weights).factorise(0.1)(weights) for own in (fast, plain)]
    torch.testing.assert_close(*steps)
    ahead, behind = (squared_norm(plain.residuals(weights * (1 + h))) for h in (1e-6, -1e-6))
    slope = plain.loss_and_gradient(weights)[1] @ weights
    assert float(slope) == pytest.approx(float(ahead - behind) / 2e-6, rel=1e-5)


@pytest.mark.parametrize("structure", ["full", "diagonal", "isotropic"])
def test_the_exponential_form_has_the_slopes_of_its_values(structure):
    value, slopes = torch.rand(3, 5).double(), torch.rand(3, 2, 5).double()
    form = TensorForm(2, structure, exponential=True)
    ahead, behind = (form(Output(value + h * slopes[:, 1])).value for h in (1e-6, -1e-6))
    torch.testing.assert_close(
        form(Output(value, slopes)).derivatives[:, 1], (ahead - behind) / 2e-6
    )


@pytest.mark.parametrize(
    ("form", "kept", "activation"),
    [
        (Linearisation, 0, "tanh"),
        (Linearisation, 10**9, "tanh"),
        (DualLinearisation, 0, "tanh"),
        pytest.param(Linearisation, 0, "gelu", marks=pytest.mark.slow),
    ],
)
@pytest.mark.parametrize(("name", "problem"), CASES)
def test_the_step_equals_a_dense_solve_on_a_difference_jacobian(
    name, problem, form, kept, activation, monkeypatch
):
    monkeypatch.setattr(gauss_newton, "KEPT_ENTRIES", kept)
    _, networks, blocks, weights = assembled(
        name, problem, interior=24, with_priors=True, group_size=3, activation=activation
    )
    objective = objective_of(networks, blocks)

    def flat(at):
        return flattened(objective.residuals(at))

    steps = 1e-6 * torch.eye(len(weights), dtype=torch.float64)
    jacobian = torch.stack([flat(weights + h) - flat(weights - h) for h in steps], 1) / 2e-6
    linear = form(objective, weights)
    slope = linear.transposed_times(linear.residuals)
    torch.testing.assert_close(slope, jacobian.T @ flat(weights), rtol=1e-5, atol=1e-5)
    dense = torch.linalg.solve(jacobian.T @ jacobian + 1e5 * steps, slope)
    torch.testing.assert_close(linear.factorise(0.1)(slope), dense, rtol=1e-4, atol=1e-4)


def schedule_after(misfits, participation_ratio=1.0, **options):
    options = get_method("mls-dnn", **options).options
    prepared = prepare(get_problem("neumann-2d-poly:interior=200").sample().table, options)
    schedule = StagedTraining(
        choose_hyperparameters(prepared, options, MLS_SIZES[2], is_wide=False)
    )
    for stage, misfit in enumerate(misfits):
        schedule.begin_stage(10 * stage, misfit, participation_ratio)
    return schedule


def test_fewer_groups_get_more_steps_but_never_beyond_the_users_limit():
    assert schedule_after([], merge=True).steps == 2 * schedule_after([], merge=False).steps
    assert schedule_after([], steps=30).steps == 30


def test_the_edge_prior_waits_for_gentle_features_but_not_for_jumps():
    falling = [1, 1e-2, 1e-3, 1e-4, 9e-5]
    assert schedule_after(falling[:4], participation_ratio=0.1).edge_weight == 0
    assert schedule_after(falling, participation_ratio=0.1).edge_weight > 0
    assert schedule_after(falling, participation_ratio=0.9).edge_weight == 0
    assert schedule_after([1, 0.1], participation_ratio=0.1).edge_weight > 0


def test_the_misfit_that_the_edge_prior_adds_is_no_stall():
    rising = [1, 1e-4, 9e-5, 8e-5, 2e-4, 2e-4]
    assert "stopped falling" in schedule_after(rising).stop_reason
    assert schedule_after(rising, participation_ratio=0.1).stop_reason is None


def test_the_expected_time_grows_with_the_network():
    task = get_problem("neumann-2d-poly").task
    small, large = (get_method("mls-dnn", tensor_layers=(32,) * n) for n in (1, 14))
    assert large.expected_seconds(task) > 10 * small.expected_seconds(task)


def test_collocation_estimates_the_whole_loss_without_bias():
    _, networks, blocks, weights = assembled(
        "mls-dnn", "neumann-2d-partial", interior=2000, group_size=4
    )
    pool = Pool(networks, TensorForm(2, "full", False), blocks, np.random.default_rng(0))
    pool_loss = pool.pool_loss()
    draws = [
        next(pool.batches(pool_loss, {"interior": 100, "boundary": 6}, 0.0, True))
        for _ in range(60)
    ]
    assert sum(map(len, draws[0].blocks)) == pytest.approx(106, abs=3)
    assert np.mean([squared_norm(d.residuals(weights)) for d in draws]) == pytest.approx(
        pool_loss.misfit, rel=0.03
    )


@pytest.mark.parametrize("is_cpu", [True, False])
@pytest.mark.parametrize("dim", [2, 3])
def test_the_projection_clips_eigenvalues_and_has_the_right_gradient_where_they_repeat(
    dim, is_cpu, monkeypatch
):
    monkeypatch.setattr(torch.Tensor, "is_cpu", is_cpu)
    rng = np.random.default_rng(dim)
    tensors = unpack(2 * rng.normal(size=(30, dim * (dim + 1) // 2)))
    tensors[:4] = np.array([1.0, 5.0, 0.1, 0.0])[:, None, None] * np.eye(dim)
    tensors[4] = np.diag([1.0] * (dim - 1) + [7.0])
    given = torch.tensor(tensors).permute(1, 2, 0).requires_grad_()
    projected = project(given, 0.5, 2.0).permute(2, 0, 1).detach().numpy()
    assert np.allclose(np.linalg.eigvalsh(projected), np.linalg.eigvalsh(tensors).clip(0.5, 2))
    assert np.allclose(projected @ tensors, tensors @ projected)
    assert torch.autograd.gradcheck(
        lambda t: project((t + t.transpose(0, 1)) / 2, 0.5, 2.0), given, fast_mode=True
    )


def test_pinn_uses_potentials_on_the_part_of_the_boundary_that_has_no_flux():
    method = get_method("pinn", **RAW)
    data = get_problem("neumann-2d-poly:interior=40,boundary=30").sample(
        0, 0, ["boundary-potential"]
    )
    left = data.boundary_points[:, :1] == 0
    data = replace(
        data,
        flux=np.where(left, np.nan, data.flux),
        boundary_potential=np.where(left, data.boundary_potential, np.nan),
    )
    loss = method._formulation(Potentials(prepare(data.table, method.options)))
    group = slice(0, 1)
    wall = blocks_of(loss.terms(group), loss.fields_of(group), 1, torch.zeros(()))[-1]
    zero = Output(torch.zeros(1, 30), torch.zeros(1, 2, 30))
    at = wall.fields_of(Output(torch.ones(3, 30)), zero, wall.columns)
    assert [term.name for term in wall.terms] == ["flux", "dirichlet"]
    for term, given in zip(wall.terms, (data.flux, data.boundary_potential)):
        expected = -(method.options.gamma_b**0.5) * np.nan_to_num(given[:, 0])
        found = term.residual(at) * wall.factor(term) / wall.columns["measure"].sqrt()
        assert expected.any() and np.allclose(found[0], expected)


@pytest.mark.parametrize(
    ("name", "options", "terms"),
    [
        ("mls-dnn", {"gamma_b": 2}, "0.01 divergence + 1 constitutive + 2 boundary + 0.25 decay"),
        ("pinn-unaided", {"optimizer": "adam"}, "0.003 equation + 1 data + 0.1 flux"),
    ],
)
def test_a_run_records_its_terms_with_their_weights(name, options, terms):
    result = reconstruct(get_problem(TINY), name, steps=1, weight_decay=0.25, **options)
    assert result.details["terms"] == terms


@pytest.mark.parametrize("name", ["mls-dnn", "pinn"])
def test_wide_networks_learn_a_field_and_repeat(name):
    problem = replace(
        get_problem("neumann-2d-poly:interior=1500"), tensor=OWN_TENSOR, excitations=OWN_EXCITATIONS
    )
    few, again, more = (
        error_of(problem, reconstruct(problem, name, networks="wide", wide_steps=steps))
        for steps in (10, 10, 150)
    )
    assert few == again and more < min(few / 2, 0.05)


@pytest.mark.parametrize(
    ("problem", "noise", "wide_for"),
    [
        ("smooth-box-2d:interior=6000", 0.01, {"pinn", "mls-dnn-completed", "mls-dnn"}),
        ("smooth-box-2d:interior=3000", 0.0, {"pinn", "mls-dnn-completed", "mls-dnn"}),
        ("smooth-band-2d:interior=3000", 0.0, {"mls-dnn"}),  # the readings do not surround the body
        ("smooth-box-2d:interior=3000,excitations=2", 0.0, set()),
        ("neumann-2d-waves:interior=1500", 0.01, set()),
        ("neumann-2d-poly:interior=1500", 0.0, set()),
    ],
)
@pytest.mark.slow
def test_wide_networks_are_chosen_where_the_data_determine_fine_detail(problem, noise, wide_for):
    prepared = prepare(get_problem(problem).draft().sample(noise).table, get_method("pinn").options)
    for name in ("pinn", "mls-dnn-completed", "mls-dnn"):
        method = get_method(name)
        assert wants_wide(prepared, method.options, method._sizes(2).wide) == (name in wide_for)
        assert not wants_wide(prepared, get_method(name, steps=5).options, method._sizes(2).wide)


@pytest.mark.parametrize("name", ["mls-dnn", "pinn"])
def test_the_expected_time_of_wide_networks_follows_their_steps_on_mini_batches(name):
    task = get_problem("neumann-2d-partial").task
    large = {"networks": "wide", "tensor_layers": [256] * 4, "state_layers": [256] * 4}
    few, many = (get_method(name, **large, wide_steps=n).expected_seconds(task) for n in (300, 900))
    assert many == pytest.approx(3 * few)
    assert 15 < few < 90  # `scripts/gpu.py` measures 35 and 62 s
