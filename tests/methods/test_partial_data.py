"""Every method on a hole and on a jump, the completed loss, and the aids."""

import numpy as np
import pytest
from scipy import sparse

from anisobench.bench.plan.request import Request
from anisobench.methods import Reconstruction, get_method, method_names, solve
from anisobench.methods.fem import minimise
from anisobench.methods.fem.iteration import _factorised_by_block
from anisobench.methods.parts.smoothing.hull import beyond_hull
from anisobench.methods.parts.smoothing.units import Units
from anisobench.problems import Box, get_problem
from anisobench.problems.scoring import Scorer
from support import TINY, reconstruct

HOLE = "smooth-box-2d:interior=3000,boundary=600"
JUMP = "layers-2d:interior=3000,boundary=600"
NETWORK = {"steps": 20, "collocation": 250}
WIDE = {"networks": "wide", "wide_steps": 300}
REACHED = {
    "adjoint": ({"vertices": 400}, 0.1, 0.35),
    "hybrid": ({"vertices": 400, "steps": 10}, 0.13, 0.55),
    "gp": ({"degree": 12}, 0.14, 0.5),
    "mls-dnn": (NETWORK, 0.45, 0.45),
    "mls-dnn-completed": (NETWORK, 0.45, 0.9),
    "pinn": (WIDE, 0.2, 0.97),  # it shrinks a tensor whose jumps it cannot follow
    "pinn-unaided": (WIDE, 0.2, 0.7),
    "fem": ({"cells": 36}, 0.22, 0.32),
    "fem-p2": ({"cells": 18}, 0.19, 0.32),
    "oracle": ({"cells": 16}, 0.085, None),
}
"""Cheap options, and the shares of the best constant's error on the hole and on the jump."""


def scores_of(reference, method, noise=0.01, **options):
    problem = get_problem(reference).draft()
    result, scorer = reconstruct(problem, method, noise, **options), Scorer.of(problem, coarse=True)
    assert "broke down" not in result.stop_reason
    return scorer.scores(result.tensor(scorer.points))


@pytest.mark.slow
@pytest.mark.parametrize("method", method_names())
def test_every_method_beats_a_constant_on_a_hole_and_on_a_jump(method):
    options, *bounds = REACHED[method]
    for reference, bound in zip((HOLE, JUMP), bounds, strict=True):
        if bound is not None:
            scores = scores_of(reference, method, **options)
            assert scores["error"] < bound * scores["error_constant"], reference


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "options", "share"),
    [("fem-p2", {"cells": 12}, 0.75), ("mls-dnn", {"networks": "wide", "wide_steps": 400}, 0.7)],
)
def test_the_completed_loss_lowers_the_error_in_the_hole(method, options, share):
    plain, completed = (
        scores_of(HOLE, method, completed=on, **options)["error_unobserved"] for on in (False, True)
    )
    assert completed < share * plain


@pytest.mark.slow
def test_in_3d_the_cheaper_preconditioner_leads_to_the_same_completed_tensor(monkeypatch):
    problem = get_problem("smooth-box-3d:instance=1000,interior=3000,boundary=1000").draft()
    points = problem.domain.quadrature(8, 1)[0]
    cheap = reconstruct(problem, "fem-p2", 0.01, completed=True, cells=3).tensor(points)
    monkeypatch.setattr(minimise, "_entry_by_entry", lambda block, entries: block)
    whole = reconstruct(problem, "fem-p2", 0.01, completed=True, cells=3).tensor(points)
    assert 0 < np.linalg.norm(cheap - whole) < 1e-4 * np.linalg.norm(whole)


@pytest.mark.parametrize("scales", [(1, 1, 1), (1, 1, 2)])
def test_excitations_share_factors_only_if_their_blocks_are_equal(scales):
    rng = np.random.default_rng(0)
    root = rng.standard_normal((9, 5))
    matrix = sparse.csr_array(np.kron(np.diag(scales), root.T @ root))
    loads = rng.standard_normal(15)
    solve = _factorised_by_block(matrix, len(scales))
    assert matrix @ solve(loads) == pytest.approx(loads, abs=1e-9)


def test_the_distance_beyond_a_hull():
    observed = 1e6 + 1e-3 * Box.unit(2).grid(4)
    points = 1e6 + 1e-3 * np.array([[0.5, 0.5], [1.5, 0.5], [0.2, -2]])
    assert beyond_hull(observed, points) == pytest.approx([0, 5e-4, 2e-3], abs=1e-8)
    assert beyond_hull(observed[:4], points)[0] == pytest.approx(5e-4, abs=1e-6)  # in a line
    assert not beyond_hull(observed[:2], points).any()


@pytest.mark.parametrize("instance", range(3))
def test_the_typical_conductivity_holds_beside_a_band(instance):
    problem = get_problem("smooth-band-2d", instance=instance, interior=1500).draft()
    data = problem.sample(0.01)
    typical = np.sqrt(np.linalg.det(problem.tensor(data.points))).mean()
    assert 0.5 < Units.of(data.table).conductivity / typical < 2


@pytest.mark.parametrize(
    ("method", "options", "switches"),
    [
        (
            "mls-dnn",
            {"steps": 1, "collocation": 50},
            {
                "presmoothing": {"presmooth": False},
                "merging": {"merge": False},
                "rescaling": {"rescale": False},
                "relative-residual": {"relative": False},
                "weight-decay": {"weight_decay": 0},
                "adaptive-sampling": {"adaptive_sampling": False},
            },
        ),
        (
            "fem",
            {"cells": 4},
            {
                "presmoothing": {"presmooth": False},
                "merging": {"merge": False},
                "rescaling": {"rescale": False},
                "chosen-penalty": {"gamma_h1": 1e-3},
            },
        ),
    ],
)
def test_each_switch_takes_out_its_own_aid_and_changes_the_result(method, options, switches):
    problem = get_problem("neumann-2d-poly:interior=200,boundary=60")
    aided, points = reconstruct(problem, method, 0.05, **options), problem.domain.grid(5)
    assert set(aided.aids) == set(switches)
    for aid, switch in switches.items():
        result = reconstruct(problem, method, 0.05, **options, **switch)
        assert set(result.aids) == set(switches) - {aid}
        assert not np.array_equal(result.tensor(points), aided.tensor(points)), aid


def test_an_aid_that_changes_nothing_is_not_recorded():
    result = reconstruct(get_problem("neumann-2d-poly:interior=2000,excitations=1"), "fem", cells=4)
    assert result.aids == ("rescaling", "chosen-penalty")


def test_the_bare_variants_of_the_ablation_have_no_aids():
    jobs = Request("ablation", problems=["neumann-2d-partial"]).jobs()
    bare = {
        job.identity.method.partition("[")[0]: job.identity
        for job in jobs
        if "-bare" in job.identity.method
    }
    assert {run.base_method for run in bare.values()} == {"mls-dnn", "pinn-unaided", "fem"}
    for run in bare.values():
        method = run.base_method
        cheap = {"cells": 4} if method == "fem" else {"steps": 1, "epochs": 1, "collocation": 50}
        assert reconstruct(get_problem(TINY), method, 0.05, **run.options | cheap).aids == ()


@pytest.mark.slow
def test_shrinkage_is_off_in_benchmarks_and_on_in_solve():
    problem = get_problem("aquifer-2d:sensors=16,excitations=2").draft()
    data, barely = problem.sample(0.003), {"steps": 1, "collocation": 50}
    assert "shrinkage" not in reconstruct(problem, "pinn", 0.003, **barely).aids
    assert "shrinkage" in solve(data, "pinn", **barely).aids
    assert "shrinkage" in solve(data, get_method("pinn", **barely)).aids
    assert "shrinkage" not in solve(data, "pinn", shrink_to_homogeneous=False, **barely).aids


def test_converged_is_what_the_solver_did_or_what_a_plugin_says():
    problem = get_problem(TINY)
    cut, whole = (reconstruct(problem, "fem", cells=4, steps=steps) for steps in (2, 3000))
    assert (cut.converged, whole.converged) == (False, True)
    assert cut.stop_reason == "took 2 steps without converging"
    assert Reconstruction(problem.tensor, "ended without converging").converged is False
    assert Reconstruction(problem.tensor).converged is None
