"""Every method, from observations to tensor."""

from dataclasses import replace

import numpy as np
import pytest

from anisobench.bench.plan.request import Request
from anisobench.methods import Context, get_method, solve
from anisobench.problems import Box, InputError, from_arrays, get_problem
from anisobench.problems.scoring import Scorer
from support import OWN_EXCITATIONS, ROOT, error_of, own_arrays, own_data, own_error, reconstruct

QUICK = {"mls-dnn": {"steps": 3}, "pinn": {"steps": 3}, "fem": {"cells": 8}, "gp": {}}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "boundary", "noise", "target"),
    [
        ("mls-dnn", "neumann", 0.1, 7e-3),
        ("mls-dnn", "dirichlet", 0.0, 4e-4),
        ("pinn", "neumann", 0.0, 8e-4),
        ("pinn", "dirichlet", 0.1, 1.4e-2),
        ("gp", "neumann", 0.0, 1e-7),
        ("gp", "neumann", 0.1, 7e-3),
        ("gp", "dirichlet", 0.0, 1e-7),
        ("fem", "neumann", 0.1, 0.1),
    ],
)
def test_defaults_reach_their_targets_on_partial_data(method, boundary, noise, target):
    problem = get_problem(f"{boundary}-2d-partial")
    assert error_of(problem, reconstruct(problem, method, noise)) < target


@pytest.mark.parametrize(
    ("method", "options"),
    [
        (
            "mls-dnn",
            {"steps": 20, "collocation": 250, "state_layers": (40,), "tensor_layers": (25,)},
        ),
        ("pinn", {"steps": 20, "collocation": 250, "tensor_layers": (25,)}),
        ("fem", {"cells": 8}),
        ("gp", {"degree": 7}),
    ],
)
def test_every_method_works_in_3d(method, options):
    boundary = "neumann" if method in ("mls-dnn", "gp") else "dirichlet"
    problem = get_problem(f"{boundary}-3d-partial:interior=4000,boundary=1200")
    assert error_of(problem, reconstruct(problem, method, **options)) < 0.1  # a constant: 0.2


@pytest.mark.parametrize("method", QUICK)
def test_the_twin_gets_the_same_tensor_so_no_truth_leaks(method):
    original, twin = (get_problem(f"neumann-2d-poly{s}:interior=500") for s in ("", "-twin"))
    points = original.domain.grid(20)
    assert Scorer.of(original).error(Scorer.of(twin).truth) > 0.04
    one, other = (
        reconstruct(p, method, 0.01, **QUICK[method]).tensor(points) for p in (original, twin)
    )
    assert np.array_equal(one, other)
    assert not np.array_equal(
        one, reconstruct(original, method, 0.01, 1, **QUICK[method]).tensor(points)
    )


@pytest.mark.parametrize("method", QUICK)
@pytest.mark.parametrize(
    ("length", "potential", "conductivity"), [(1e-3, 1e3, 1e3), (1e3, 1e-3, 1e-3)]
)
def test_units_do_not_matter(method, length, potential, conductivity):
    data, solver = own_data(noise=0.01, inside=500), get_method(method, **QUICK[method])
    corners = length * (np.array([data.domain.lower, data.domain.upper]) + 3)
    slope = potential / length
    rescaled = replace(
        data,
        domain=Box.around(corners),
        points=length * (data.points + 3),
        boundary_points=length * (data.boundary_points + 3),
        gradient=slope * data.gradient,
        boundary_gradient=slope * data.boundary_gradient,
        source=conductivity * slope / length * data.source,
        flux=conductivity * slope * data.flux,
    )
    one = solver.solve(data, Context()).tensor(data.points)
    other = solver.solve(rescaled, Context()).tensor(rescaled.points) / conductivity
    assert np.abs(one - other).max() < (1e-3 if method == "gp" else 1e-6)


@pytest.mark.parametrize(
    ("method", "shape"), [("gp", "disc"), ("gp", "L"), ("mls-dnn", "L"), ("pinn", "disc")]
)
@pytest.mark.slow
def test_potentials_alone_on_a_domain_that_is_no_box(method, shape):
    arrays = own_arrays(shape)
    potential = OWN_EXCITATIONS.potential(arrays["points"])
    potential += 1e-3 * np.random.default_rng(0).normal(size=potential.shape)
    potential[np.linalg.norm(arrays["points"] + 0.5, axis=1) < 0.2, 0] = np.nan
    data = from_arrays(**arrays | {"gradient": None, "potential": potential})
    solution = solve(data, method, **({} if method == "gp" else {"steps": 20, "collocation": 200}))
    assert not data.is_box and solution.converged == (method == "gp")
    assert ["before it converged" in text for text in solution.warnings] == [True] * (
        method != "gp"
    )
    assert own_error(solution.tensor, data.points) < 0.02


@pytest.mark.parametrize("shape", ["disc", "L"])
def test_fem_takes_a_table_of_a_domain_that_is_no_box(shape):
    data = from_arrays(**own_arrays(shape))
    assert own_error(get_method("fem", cells=16).solve(data, Context()).tensor, data.points) < 0.06


@pytest.mark.parametrize(
    ("measured", "noise", "target"), [("gradient", 0.02, 1.5e-2), ("potential", 1e-3, 3e-2)]
)
def test_gp_on_fibres_in_si_units_with_honest_error_bars(measured, noise, target):
    problem = get_problem(ROOT / "examples/fibres-si.toml", measured=measured)
    problem = replace(problem, excitations=replace(problem.excitations, cells=40))
    result, scorer = reconstruct(problem, "gp", noise), Scorer.of(problem, coarse=True)
    tensors, std = result.tensor(scorer.points), result.std(scorer.points)
    assert scorer.error(tensors) < target and np.linalg.eigvalsh(tensors).min() > 0
    assert 0.3 < np.sqrt(np.mean(((tensors - scorer.truth) / std) ** 2)) < 1.5


@pytest.mark.slow
def test_without_presmoothing_noise_shrinks_the_tensor():
    problem, points = get_problem("neumann-2d-poly"), Box.unit(2).grid(20)
    settings = {
        "steps": 20,
        "relative": False,
        "merge": False,
        "group_size": 4,
        "collocation": 1500,
        "tensor_layers": (8,),
        "state_layers": (20,),
    }
    raw, smoothed = (
        reconstruct(problem, "mls-dnn", 0.1, presmooth=on, **settings) for on in (False, True)
    )
    sizes = [
        np.linalg.norm(field(points)) for field in (raw.tensor, smoothed.tensor, problem.tensor)
    ]
    assert sizes[0] < 0.985 * sizes[2] and sizes[1] == pytest.approx(sizes[2], rel=5e-3)


@pytest.mark.parametrize("name", ["neumann-2d-partial", "dirichlet-2d-partial"])
@pytest.mark.slow
def test_the_papers_recipe_does_not_collapse_the_tensor_onto_its_lower_bound(name):
    recipe = Request("paper", [name], ["mls-dnn-paper"], [0.1]).jobs()[0].identity.options
    problem = get_problem(name, interior=300, boundary=100)
    result = reconstruct(problem, "mls-dnn", 0.1, **recipe | {"epochs": 80})
    assert np.linalg.eigvalsh(result.tensor(problem.domain.grid(10))).min() > 0.3  # bound: 0.02


def test_a_network_with_more_weights_than_residuals_converges():
    problem = get_problem("neumann-2d-poly:interior=1000")
    result = reconstruct(problem, "mls-dnn", tensor_layers=(32,) * 4, collocation=100, steps=20)
    assert error_of(problem, result) < 2e-3


@pytest.mark.parametrize("method", ["mls-dnn", "pinn"])
def test_adam_lowers_the_error(method):
    problem = get_problem("neumann-2d-poly:interior=200,boundary=60")
    options = {
        "optimizer": "adam",
        "epochs": 500,
        "learning_rate": 0.02,
        "group_size": 2,
        "tensor_layers": (8,),
        "state_layers": (12,),
    }
    assert error_of(problem, reconstruct(problem, method, **options)) < 0.15  # from 0.4


def test_pinn_is_given_the_boundary_tensor_only_if_it_uses_it():
    task = get_problem("neumann-2d-poly").task
    assert get_method("pinn").needs(task) == {"boundary-tensor"}
    assert get_method("pinn", gamma_known=0).needs(task) == set()
    assert get_method("pinn", gamma_known=0, gamma_u=1).needs(task) == {"boundary-potential"}
    unaided, dirichlet = get_method("pinn-unaided"), get_problem("dirichlet-2d-poly").task
    assert (unaided.needs(task), unaided.needs(dirichlet)) == (set(), {"boundary-tensor"})


def test_a_device_that_torch_lacks_is_explained():
    with pytest.raises(InputError, match="cannot use the device 'nowhere'"):
        reconstruct(get_problem("neumann-2d-poly:interior=100"), "mls-dnn", device="nowhere")
