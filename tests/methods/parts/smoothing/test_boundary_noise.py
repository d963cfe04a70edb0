"""Noise on boundary fluxes and potentials: its size, its removal, and what it does to results."""

from dataclasses import replace

import numpy as np
import pytest

from anisobench.methods import Context, get_method
from anisobench.methods.parts.smoothing.boundary_noise import (
    noisy_flux,
    smooth_boundary_potential,
    smooth_flux,
)
from anisobench.methods.parts.smoothing.options import DataOptions
from anisobench.methods.parts.smoothing.preparation import prepare
from anisobench.problems import InputError, from_arrays, get_problem
from support import error_of, own_data, own_error, reconstruct


def pair(name, boundary=300):
    return [
        get_problem(name, interior=100, boundary=boundary, boundary_noise=level).sample(0.02)
        for level in (0, 0.1)
    ]


def test_the_parameter_changes_the_boundary_values_alone():
    exact, noisy = pair("neumann-2d-poly", 4000)
    assert np.array_equal(exact.gradient, noisy.gradient)
    deviations = (noisy.flux - exact.flux).std(axis=0) / np.abs(exact.flux).max(axis=0)
    assert deviations == pytest.approx(0.1, rel=0.05)
    with pytest.raises(InputError, match="only its own"):
        get_problem("aquifer-2d:boundary_noise=0.1")


@pytest.mark.parametrize(
    ("name", "rows"), [("neumann-2d-waves", 300), ("neumann-3d-partial", 1500)]
)
def test_flux_noise_is_measured_and_smoothed_within_its_stated_error(name, rows):
    exact, noisy = pair(name, rows)
    found, noise = noisy_flux(noisy.table, 0), (noisy.flux - exact.flux)[:, 0].std()
    assert found.noise == pytest.approx(noise, rel=0.15)
    left = np.sqrt(np.mean((found.smooth - exact.flux[:, 0]) ** 2))
    assert left < 0.5 * noise
    stated = np.sqrt((found.loose[:, 1:] ** 2).sum(axis=1).mean())
    assert 0.5 < np.std(found.loose[:, 0] - exact.flux[:, 0]) / stated < 2


def evenly_spaced(name, per_side, level, excitations=None):
    """No two rows lie close together, so their scatter could be detail. Also the true noise."""
    problem = get_problem(name, interior=600, boundary=8)
    dim = problem.domain.dim
    ticks = (np.arange(per_side) + 0.5) / per_side
    face = np.stack(np.meshgrid(*[ticks] * (dim - 1)), axis=-1).reshape(-1, dim - 1)
    sides = [(axis, end) for axis in range(dim) for end in (0, 1)]
    unit = np.concatenate([np.insert(face, axis, end, axis=1) for axis, end in sides])
    points = problem.domain.lower + unit * problem.domain.sides
    normals = np.repeat([np.eye(dim)[axis] * (2 * end - 1) for axis, end in sides], len(face), 0)
    flux = problem.excitations.boundary_data(points, normals)[:, :excitations]
    noise = level * np.abs(flux).max(axis=0)
    table = problem.sample(0.01).table
    inside = {k: getattr(table, k)[:, :excitations] for k in ("gradient", "potential", "source")}
    return noise, replace(
        table,
        **inside,
        boundary_points=points,
        normals=normals,
        flux=flux + noise * np.random.default_rng(0).normal(size=flux.shape),
        boundary_potential=np.full(flux.shape, np.nan),
        boundary_gradient=np.full((*flux.shape, dim), np.nan),
    )


@pytest.mark.parametrize(
    ("name", "per_side", "excitations"),
    [
        ("neumann-2d-poly", 6, None),
        ("neumann-2d-poly", 8, 2),
        ("neumann-2d-poly", 12, 2),
        ("neumann-2d-waves", 6, None),
        ("neumann-2d-waves", 14, None),
        ("neumann-3d-waves", 4, None),
    ],
)
def test_noise_on_few_evenly_spaced_rows_is_told_from_detail(name, per_side, excitations):
    noise, noisy = evenly_spaced(name, per_side, 0.1, excitations)
    assert 0.7 < noisy_flux(noisy, 0).noise / noise[0] < 1.5  # it includes unresolved detail
    exact = evenly_spaced(name, per_side, 0, excitations)[1]
    assert all(noisy_flux(exact, k) is None for k in range(exact.excitations))


@pytest.mark.parametrize(
    ("name", "rows", "level", "bound"),
    [
        ("neumann-2d-poly", 16, 0.05, 0.08),
        ("neumann-2d-poly", 24, 0.05, 0.03),
        ("neumann-2d-poly", 32, 0.05, 0.03),
        ("neumann-2d-poly", 16, 0, 0.002),
        ("neumann-2d-waves", 24, 0, 0.03),
    ],
)
def test_noise_that_few_rows_cannot_rule_out_is_allowed_for(name, rows, level, bound):
    table = evenly_spaced(name, rows // 4, level, 2)[1]

    def inside(values):
        return np.concatenate([values, np.full((rows, *values.shape[1:]), np.nan)])

    def on_wall(values):
        return np.concatenate([np.full((len(table.points), 2), np.nan), values])

    data = from_arrays(
        np.concatenate([table.points, table.boundary_points]),
        gradient=inside(table.gradient),
        source=inside(table.source),
        normals=on_wall(table.normals),
        flux=on_wall(table.flux),
    )
    assert error_of(get_problem(name), get_method("gp").solve(data, Context())) < bound


@pytest.mark.parametrize(("rows", "bound"), [(16, 0.035), (32, 0.04), (56, 0.02), (64, 0.016)])
def test_the_error_has_no_step_in_the_count_of_noisy_rows(rows, bound):
    problem = get_problem("neumann-2d-poly", interior=600, boundary=rows, boundary_noise=0.05)
    assert error_of(problem, reconstruct(problem, "gp", 0.01)) < bound


@pytest.mark.parametrize(("rows", "share"), [(40, 0.5), (300, 0.3)])
def test_noisy_dirichlet_values_are_smoothed(rows, share):
    exact, noisy = pair("dirichlet-2d-poly", rows)
    before, after = (
        np.std(values - exact.boundary_potential[:, 0])
        for values in (noisy.boundary_potential[:, 0], smooth_boundary_potential(noisy.table, 0))
    )
    assert after < share * before


@pytest.mark.parametrize("rows", [40, 100, 300, 4000])
@pytest.mark.parametrize("name", ["neumann-2d-waves", "dirichlet-2d-waves", "neumann-3d-waves"])
def test_exact_values_stay_as_they_are(name, rows):
    data = get_problem(name, interior=100, boundary=rows).sample(0.1)
    assert all(noisy_flux(data.table, k) is None for k in range(data.excitations))
    assert np.array_equal(
        smooth_boundary_potential(data.table, 0), data.boundary_potential[:, 0], equal_nan=True
    )


@pytest.mark.parametrize(("rows", "noise"), [(40, 0), (600, 0), (600, 0.01)])
def test_an_electrode_keeps_its_steps(rows, noise):
    data = own_data("disc", edge=rows)
    steps = np.sign(data.normals[:, :1]) * (np.abs(data.normals[:, 1:]) < 0.1) * np.ones(4)
    flux = steps + noise * np.random.default_rng(0).normal(size=steps.shape)
    assert np.array_equal(smooth_flux(replace(data.table, flux=flux), 0)[0], flux[:, 0])


@pytest.mark.slow
@pytest.mark.parametrize("method", ["gp", "mls-dnn"])
def test_ten_percent_noise_on_300_fluxes(method):
    problem = get_problem("neumann-2d-waves:boundary=300,excitations=7,boundary_noise=0.1")
    assert error_of(problem, reconstruct(problem, method, 0.02)) < 2e-2


@pytest.mark.parametrize("method", ["gp", "adjoint"])
@pytest.mark.slow
def test_noisy_fluxes_on_a_disc(method):
    data = own_data("disc", 0.01, inside=600, edge=300)
    noise = 0.1 * np.abs(data.flux).max(axis=0) * np.random.default_rng(1).normal(size=(300, 4))
    solver = get_method(method, **({"vertices": 400} if method == "adjoint" else {}))
    result = solver.solve(replace(data, flux=data.flux + noise), Context())
    assert own_error(result.tensor, data.points) < 0.03


def test_noisy_fluxes_lose_weight_only_where_a_source_fixes_the_scale():
    exact, noisy = pair("neumann-2d-poly")
    sourceless = replace(noisy, source=0 * noisy.source)
    trusts = [prepare(data.table, DataOptions()).flux_trust for data in (exact, noisy, sourceless)]
    assert trusts[0] == trusts[2] == 1 and trusts[1] < 0.3


def test_the_boundary_tensor_gets_noise_too():
    problem = get_problem("dirichlet-2d-poly:interior=50,boundary=4000,boundary_noise=0.1")
    data = problem.sample(0, 0, ["boundary-tensor"])
    truth = problem.tensor(data.boundary_points)
    shares = (data.boundary_tensor - truth) / np.einsum("paa->p", truth)[:, None, None] * 2
    assert shares.std(axis=0) == pytest.approx(0.1, rel=0.05)
    assert np.array_equal(data.boundary_potential, problem.sample().boundary_potential)


@pytest.mark.slow
@pytest.mark.parametrize(("method", "options"), [("gp", {}), ("fem", {"cells": 16})])
def test_a_noisy_boundary_tensor_is_not_taken_as_exact(method, options):
    problem = get_problem("dirichlet-2d-poly:interior=2000,boundary=1000,boundary_noise=0.1")
    assert error_of(problem, reconstruct(problem, method, 0.02, **options)) < 0.03
