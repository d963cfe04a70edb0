import logging
import platform
import sys
from dataclasses import replace
from importlib.util import find_spec

import numpy as np
import pytest
from scipy import sparse

from anisobench.methods import get_method
from anisobench.methods.fem import penalty
from anisobench.methods.fem.backends import choice, with_skfem
from anisobench.methods.fem.completed import linearised_law
from anisobench.methods.fem.elements import Coefficients, Elements
from anisobench.methods.fem.loss import constitutive, loss
from anisobench.methods.fem.options import FemOptions
from anisobench.methods.parts.priors.lattice.lattice import Lattice
from anisobench.problems import Box, get_problem
from anisobench.problems.scoring import Scorer
from anisobench.problems.tensors import clip_eigenvalues
from support import OWN_EXCITATIONS, OWN_TENSOR, TINY, anisobench, error_of, reconstruct

INSTALLABLE = (
    sys.platform == "linux" and platform.machine() == "x86_64" and sys.version_info >= (3, 12)
)
needs_dolfinx = pytest.mark.skipif(
    not INSTALLABLE and not find_spec("dolfinx"), reason="pip has no DOLFINx for this platform"
)


@needs_dolfinx
@pytest.mark.parametrize("domain", [Box((0, 0), (2, 1)), Box((0, 0, 0), (1, 2, 0.5))])
@pytest.mark.parametrize(("degree", "with_potential"), [(1, False), (1, True), (2, False)])
def test_both_assemblers_give_the_same_system(domain, degree, with_potential):
    from anisobench.methods.fem.backends import with_dolfinx

    mesh, rng = Elements(Lattice(domain, 2).mesh, degree), np.random.default_rng(0)
    scalar, vector = mesh.nodes.shape[:1], mesh.nodes.shape
    more = (vector, (*scalar, 3 * domain.dim - 3), scalar) if with_potential else ()
    given = [Coefficients(*map(rng.random, (vector, scalar, scalar, scalar, *more))) for _ in "12"]
    options = FemOptions(gamma_sigma=0.3, gamma_a=0.7, gamma_h1=0.2)
    terms = loss(options, law=linearised_law if with_potential else constitutive)
    for one, other in zip(*(b.assemble(mesh, given, terms) for b in (with_dolfinx, with_skfem))):
        assert np.allclose(one.matrix.toarray(), other.matrix.toarray(), rtol=1e-10, atol=1e-12)
        assert np.allclose(one.load, other.load, rtol=1e-10, atol=1e-12)
        assert one.constant == pytest.approx(other.constant, rel=1e-10)


@needs_dolfinx
def test_both_backends_give_the_same_tensor_and_record_who_they_are():
    problem = get_problem("dirichlet-2d-partial:interior=2000,boundary=400")
    one, other = (
        reconstruct(problem, "fem", cells=10, assembler=a) for a in ("auto", "scikit-fem")
    )
    assert (one.details["assembler"], other.details["assembler"]) == ("dolfinx", "scikit-fem")
    assert np.allclose(
        one.tensor(problem.domain.grid(9)), other.tensor(problem.domain.grid(9)), atol=1e-3
    )


@needs_dolfinx
def test_compiled_forms_are_used_without_the_compilers_lock(monkeypatch):
    from anisobench.methods.fem.backends import with_dolfinx

    problem = get_problem(TINY)
    get_method("fem").setup(problem.task)
    monkeypatch.setattr(with_dolfinx, "FileLock", None)
    for completed in (False, True):
        result = reconstruct(problem, "fem", cells=3, completed=completed)
        assert result.details["assembler"] == "dolfinx"


def test_a_run_records_its_terms_with_their_weights():
    problem = get_problem("neumann-2d-partial:interior=400,boundary=120")
    fixed = reconstruct(problem, "fem", cells=4, gamma_b=2, gamma_h1=1e-3).details
    assert fixed["terms"] == "1 constitutive + 0.01 divergence + 2 boundary + 0.001 slopes"
    chosen = reconstruct(problem, "fem", cells=4, completed=True).details
    assert chosen["terms"].endswith(f"1 boundary + {chosen['penalty_weight']:.4g} prior + 1 data")


@pytest.fixture
def fresh_choice():
    choice.working_backend.cache_clear()
    yield
    choice.working_backend.cache_clear()


def test_the_user_is_told_of_the_fallback(monkeypatch, caplog, fresh_choice):
    monkeypatch.setattr(choice, "find_spec", lambda name: None)
    with caplog.at_level(logging.WARNING):
        get_method("fem").setup(get_problem("neumann-2d-poly").task)
    assert "scikit-fem assembles" in caplog.text


@needs_dolfinx
@pytest.mark.slow
def test_without_a_compiler_auto_falls_back_and_a_forced_run_is_tried_again(here, monkeypatch):
    monkeypatch.setenv("CC", "no-such-compiler")
    monkeypatch.setenv("ANISOBENCH_CACHE", str(here / "cold"))
    command = ("run", "--problem", TINY, "--method", "fem", "--noise", 0, "--no-report")
    command += ("--set", "fem.cells=3", "--grid", "fem.assembler=auto,dolfinx")
    status, said = anisobench(*command)
    assert status == 1 and "scikit-fem assembles" in said and "needs a C compiler" in said
    assert "1 stored, 1 to do" in anisobench(*command, "--dry-run")[1]


@pytest.mark.parametrize("dim", [2, 3])
def test_p1_evaluation_matches_scikit_fem(dim):
    import skfem

    mesh, rng = Lattice(Box.unit(dim), 3), np.random.default_rng(0)
    simplices = (skfem.MeshTri if dim == 2 else skfem.MeshTet)(
        mesh.nodes.T.copy(), mesh.mesh.cells.T.copy()
    )
    nodal, points = rng.random((len(mesh.nodes), 1)), rng.random((50, dim))
    assert np.allclose(
        mesh.interpolation(points) @ nodal,
        skfem.Basis(simplices, simplices.elem()).probes(points.T) @ nodal,
    )


@pytest.mark.parametrize("boundary", ["neumann", "dirichlet"])
def test_the_error_falls_at_least_linearly_with_the_mesh(boundary):
    excitations = replace(OWN_EXCITATIONS, boundary=boundary)
    problem = replace(
        get_problem("neumann-2d-poly:interior=4000"), tensor=OWN_TENSOR, excitations=excitations
    )
    coarse, fine = (
        error_of(problem, reconstruct(problem, "fem", cells=n, gamma_h1=1e-8)) for n in (6, 12)
    )
    assert fine < coarse / 2 and fine < 0.02


def test_the_bounds_hold():
    problem, settings = get_problem("dirichlet-2d-poly:interior=1500"), {"cells": 8, "steps": 1000}
    data, points = problem.sample(0, 0, ["boundary-tensor"]), problem.domain.grid(30)
    typical = np.einsum("paa->pa", data.boundary_tensor).mean()
    free = reconstruct(problem, "fem", **settings)
    bounded = reconstruct(problem, "fem", lower_bound=0.5, upper_bound=1.3, **settings)
    values = np.linalg.eigvalsh(bounded.tensor(points)) / typical
    assert values.min() > 0.5 - 1e-6 and 1.29 < values.max() < 1.3 + 1e-6
    # Minimising within the bounds is more than clipping the free minimiser.
    clipped = clip_eigenvalues(free.tensor(points), 0.5 * typical, 1.3 * typical)
    assert np.abs(bounded.tensor(points) - clipped).max() > 0.05


def test_the_papers_start_is_declared_and_is_as_far_off_as_its_formula():
    problem = get_problem("neumann-2d-partial:interior=4000")
    assert get_method("fem", start="truth").needs(problem.task) == {"truth-start"}
    assert get_method("fem").needs(problem.task) == set()
    result = reconstruct(problem, "fem", start="truth", steps=1, cells=30, jacobi=False)
    assert error_of(problem, result) == pytest.approx(0.165, abs=0.005)


@pytest.mark.parametrize(
    ("order", "integral"), [(1, 9 * 32 / 25 + 4 * 128 / 21), (2, 96 / 5 + 72 * 32 / 15 + 512 / 7)]
)
def test_differences_tend_to_the_integral_of_the_derivatives(order, integral):
    def gap(cells):
        mesh = Lattice(Box((0, 0), (2, 1)), cells)
        values = mesh.nodes[:, 0] ** 3 * mesh.nodes[:, 1] ** 2
        return np.sum((mesh.differences(order) @ values) ** 2) / integral - 1

    assert gap(200) == pytest.approx(gap(100) / 2, abs=2e-3) and abs(gap(200)) < 0.03


def test_the_order_follows_the_smoothness_of_the_field():
    mesh, rng = Lattice(Box.unit(2), 30), np.random.default_rng(0)
    wave, seen = np.sin(6 * mesh.nodes), np.ones(len(mesh.nodes), bool)
    assert penalty.best_order(mesh, wave, seen) == 3
    assert penalty.best_order(mesh, wave + rng.normal(size=wave.shape), seen) == 1


@pytest.mark.parametrize(
    ("name", "noise", "target", "chosen"),
    [
        ("neumann-2d-partial", 0, 2.5e-2, "order 3"),
        pytest.param("dirichlet-2d-partial", 0, 2.5e-2, "order 3", marks=pytest.mark.slow),
        pytest.param("neumann-2d-waves", 0, 1e-2, "order", marks=pytest.mark.slow),
        pytest.param("dirichlet-2d-waves", 0, 1e-2, "order", marks=pytest.mark.slow),
        pytest.param("layers-2d", 0.01, 0.453 / 2, "edges", marks=pytest.mark.slow),
        pytest.param("inclusions-2d", 0.01, 0.55 / 2, "edges", marks=pytest.mark.slow),
    ],
)
def test_the_chosen_penalty_reaches_its_target(name, noise, target, chosen):
    problem = get_problem(name)
    result = reconstruct(problem, "fem", noise)
    assert error_of(problem, result) < target and result.details["penalty"].startswith(chosen)


@pytest.mark.parametrize("options", [{}, {"gamma_h1": 0, "jacobi": False}])
@pytest.mark.parametrize("steps", [1, 40, 300])
def test_steps_bound_the_whole_run(steps, options):
    bounds = {"lower_bound": 0.9, "upper_bound": 1.1}
    result = reconstruct(get_problem(TINY), "fem", cells=8, steps=steps, **bounds, **options)
    assert 0 < result.details["steps"] <= steps


@pytest.mark.parametrize("cells", [1, 2, 3])
def test_a_mesh_too_coarse_for_high_derivatives_still_works(cells):
    problem = get_problem(TINY)
    assert error_of(problem, reconstruct(problem, "fem", cells=cells)) < 0.3


@pytest.mark.slow
def test_the_weight_stays_finite_where_noise_explains_everything():
    problem = get_problem("aristoff-bangerth")
    result = reconstruct(problem, "fem", 0.05)
    assert result.details["penalty_weight"] <= 1 and error_of(problem, result) < 1


def test_elements_of_the_second_degree_do_better_on_the_same_nodes():
    problem = replace(
        get_problem("neumann-2d-poly:interior=4000"), tensor=OWN_TENSOR, excitations=OWN_EXCITATIONS
    )
    linear, quadratic = (
        error_of(problem, reconstruct(problem, name, cells=cells, gamma_h1=1e-8))
        for name, cells in (("fem", 12), ("fem-p2", 6))
    )
    assert quadratic < linear


@pytest.mark.parametrize("name", ["aquifer-2d", "slab-2d", "sheet-2d"])
@pytest.mark.slow
def test_wells_differences_and_round_bodies_beat_a_constant(name):
    problem = get_problem(name).draft()
    scorer, result = Scorer.of(problem, coarse=True), reconstruct(problem, "fem", 0.003)
    scores = scorer.scores(result.tensor(scorer.points))
    assert scores["error"] < 0.8 * scores["error_constant"]


def backend_named(name):
    return choice.working_backend(name, 2, 2)


ASSEMBLERS = ["scikit-fem", pytest.param("dolfinx", marks=needs_dolfinx)]


@pytest.mark.parametrize("assembler", ASSEMBLERS)
@pytest.mark.parametrize("seed", range(3))
def test_the_quadratic_loss_is_convex_whatever_is_missing(assembler, seed):
    elements, rng = Elements(Lattice(Box.unit(2), 3).mesh, 2), np.random.default_rng(seed)
    has_gradient, has_source = 1.0 * (rng.random((2, len(elements.nodes))) < 0.4)
    given = Coefficients(
        rng.normal(size=elements.nodes.shape), has_gradient, has_source, has_source
    )
    (form,) = backend_named(assembler).assemble(elements, [given], loss(FemOptions()))
    assert np.linalg.eigvalsh(form.matrix.toarray())[0] > -1e-14


@pytest.mark.parametrize("assembler", ASSEMBLERS)
@pytest.mark.parametrize(
    ("least", "steps", "stop"), [(1, 50, "converged"), (1, 2, "steps"), (-3, 50, "breakdown")]
)
def test_conjugate_gradients_give_their_real_reason(assembler, least, steps, stop):
    matrix = sparse.csr_array(np.diag(np.linspace(least, 9, 12)))
    solution, reason = backend_named(assembler).conjugate_gradients(
        matrix, np.ones(12), np.zeros(12), steps, 1e-10, np.copy, lambda read: None
    )
    assert reason == stop and np.isfinite(solution).all()


@pytest.mark.parametrize("assembler", ASSEMBLERS)
def test_an_interruption_passes_through_the_solver(assembler):
    def interrupt(read):
        raise KeyboardInterrupt

    matrix = sparse.csr_array(np.diag(np.arange(1.0, 9)))
    with pytest.raises(KeyboardInterrupt):
        backend_named(assembler).conjugate_gradients(
            matrix, np.ones(8), np.zeros(8), 9, 1e-10, np.copy, interrupt
        )


@pytest.mark.slow
def test_quadratic_elements_converge_on_the_papers_hole():
    """Any flux without divergence is free there, along which rounding errors once grew."""
    problem = get_problem("dirichlet-2d-partial")
    result = reconstruct(problem, "fem-p2")
    assert result.converged and error_of(problem, result) < 0.08
