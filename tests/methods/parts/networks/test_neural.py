from dataclasses import replace

import numpy as np
import pytest
import torch
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves

from anisobench.methods import get_method
from anisobench.methods.mls_dnn.loss import MlsLoss
from anisobench.methods.mls_dnn.options import SIZES as MLS_SIZES
from anisobench.methods.mls_dnn.projection import project
from anisobench.methods.parts.networks.hyperparameters import choose_hyperparameters
from anisobench.methods.parts.networks.objective import Objective, plain_loss, squared_norm
from anisobench.methods.parts.networks.optimisers import gauss_newton
from anisobench.methods.parts.networks.optimisers.collocation import Pool
from anisobench.methods.parts.networks.optimisers.dual_form import DualLinearisation
from anisobench.methods.parts.networks.optimisers.gauss_newton import Linearisation
from anisobench.methods.parts.networks.optimisers.schedule import Schedule
from anisobench.methods.parts.networks.potentials import Potentials
from anisobench.methods.parts.networks.terms import Output, edge_prior
from anisobench.methods.parts.networks.training import build
from anisobench.methods.parts.smoothing.preparation import prepare
from anisobench.methods.pinn.loss import PinnLoss
from anisobench.methods.pinn.options import SIZES as PINN_SIZES
from anisobench.problems import get_problem
from anisobench.problems.tensors import clip_eigenvalues, unpack
from support import OWN_EXCITATIONS, OWN_TENSOR, error_of, reconstruct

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


def assembled(name, problem, interior=40, **options):
    method = get_method(name, **RAW | SMALL | OWN[name] | options)
    problem = get_problem(problem, interior=interior, boundary=12)
    prepared = prepare(problem.sample(0.1, 0, method.needs(problem.task)).table, method.options)
    loss, sizes = (MlsLoss, MLS_SIZES) if name == "mls-dnn" else (PinnLoss, PINN_SIZES)
    chosen, rng = (
        choose_hyperparameters(prepared, method.options, sizes[2]),
        np.random.default_rng(0),
    )
    networks, terms, weights = build(
        loss(Potentials(prepared), method.options), prepared, chosen, rng
    )
    return prepared, networks, terms, torch.tensor(weights + 0.2 * rng.normal(size=len(weights)))


@pytest.mark.parametrize(("name", "problem"), CASES)
def test_the_loss_is_the_papers_with_derivatives_by_differences(name, problem):
    extra = {"relative": False} if name == "mls-dnn" else {}
    prepared, networks, terms, weights = assembled(
        name, problem, group_size=6, gamma_tv=0.0, **extra
    )
    data, parts = prepared.data, weights.split([network.size for network in networks])
    count, dim, edge = data.excitations, data.dim, data.boundary_points

    def output(index, at):
        return networks[index].plain(parts[index], torch.tensor(at.T)).numpy().T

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
    assert squared_norm(Objective(networks, terms).residuals(weights)) == pytest.approx(
        expected, rel=1e-6
    )

    with_tv = assembled(name, problem, group_size=6, **extra)[2]
    variation = np.linalg.norm(
        slopes(lambda at: unpack(output(0, at)), inside), axis=-1
    ).sum() / len(inside)
    added = squared_norm(Objective(networks, with_tv).residuals(weights)) - expected
    assert added == pytest.approx(0.2 * variation, rel=0.05)


@pytest.mark.parametrize("gamma_tv", [0.0, 0.2])
@pytest.mark.parametrize(("name", "problem"), CASES)
def test_the_fast_gradient_equals_autograd(name, problem, gamma_tv):
    _, networks, terms, weights = assembled(name, problem, group_size=3, gamma_tv=gamma_tv)
    loss, gradient = Objective(networks, terms, chunk_points=17).loss_and_gradient(weights)
    plain = plain_loss(networks, terms, weights.requires_grad_())
    assert loss == pytest.approx(plain.item(), rel=1e-12)
    torch.testing.assert_close(
        gradient, torch.autograd.grad(plain, weights)[0], rtol=1e-9, atol=1e-9
    )


@pytest.mark.parametrize(
    ("form", "kept"), [(Linearisation, 0), (Linearisation, 10**9), (DualLinearisation, 0)]
)
@pytest.mark.parametrize(("name", "problem"), CASES)
def test_the_step_equals_a_dense_solve_on_a_difference_jacobian(
    name, problem, form, kept, monkeypatch
):
    monkeypatch.setattr(gauss_newton, "KEPT_ENTRIES", kept)
    prepared, networks, terms, weights = assembled(name, problem, interior=24, group_size=3)
    objective = Objective(
        networks, [*terms, edge_prior(prepared.data, Potentials(prepared).observed, 1.0)]
    )

    def flat(at):
        return torch.cat([part.ravel() for chunk in objective.residuals(at) for part in chunk])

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
    schedule = Schedule(choose_hyperparameters(prepared, options, MLS_SIZES[2]))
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
    _, networks, terms, weights = assembled(
        "mls-dnn", "neumann-2d-partial", interior=2000, group_size=4
    )
    pool = Pool(networks, terms, np.random.default_rng(0))
    pool_loss = pool.pool_loss(weights)
    draws = [
        next(pool.batches(pool_loss, {"interior": 100, "boundary": 6}, 0.0)) for _ in range(60)
    ]
    assert sum(map(len, draws[0].terms)) == pytest.approx(106, abs=3)
    assert np.mean([squared_norm(d.residuals(weights)) for d in draws]) == pytest.approx(
        pool_loss.misfit, rel=0.03
    )


@pytest.mark.parametrize("dim", [2, 3])
def test_the_projection_clips_eigenvalues_and_has_the_right_gradient_where_they_repeat(dim):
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


class OneDevice(TorchFunctionMode):
    """Stricter than any GPU: not even a scalar may come from another device."""

    def __torch_function__(self, function, types, arguments=(), keywords=None):
        leaves = tree_leaves([arguments, keywords or {}])
        devices = {leaf.device.type for leaf in leaves if isinstance(leaf, torch.Tensor)}
        assert len(devices) <= 1 or function is torch.Tensor.to, function
        return function(*arguments, **keywords or {})


@pytest.mark.parametrize(("name", "problem"), CASES)
def test_no_tensor_is_on_the_wrong_device(name, problem, monkeypatch):
    """The meta device holds no values, so whatever branches on them is left out."""
    monkeypatch.setattr("anisobench.methods.mls_dnn.loss.project", lambda tensors, *_: tensors)
    prepared, networks, terms, weights = assembled(name, problem)
    weights = weights.to("meta")
    with OneDevice():
        terms = [
            term.to(weights)
            for term in (*terms, edge_prior(prepared.data, Potentials(prepared).observed, 1.0))
        ]
        gradient = torch.zeros_like(weights)
        for chunk in Objective(networks, terms).chunks(weights):
            chunk.add_gradient([part.detach() for part in chunk.residuals], gradient)
    assert gradient.is_meta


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
    term = PinnLoss(Potentials(prepare(data.table, method.options)), method.options).terms(
        slice(0, 1)
    )[-1]
    zero = Output(torch.zeros(1, 30), torch.zeros(1, 2, 30))
    residuals = term.residuals(Output(torch.ones(3, 30)), zero, term.columns)
    for name, given in (("dirichlet", data.boundary_potential), ("flux", data.flux)):
        expected = -(method.options.gamma_b**0.5) * np.nan_to_num(given[:, 0])
        assert expected.any() and np.allclose(residuals[name][0], expected)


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
