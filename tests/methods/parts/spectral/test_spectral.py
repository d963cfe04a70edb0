import numpy as np
import pytest
from scipy.stats import multivariate_normal

from anisobench.methods import presmoothed
from anisobench.methods.parts.smoothing.merging import merge_dependent
from anisobench.methods.parts.smoothing.noise import noise_level
from anisobench.methods.parts.smoothing.units import Units
from anisobench.methods.parts.spectral import evidence
from anisobench.methods.parts.spectral.chebyshev import (
    ChebyshevBasis,
    GaussGrid,
    Products,
    Scattered,
)
from anisobench.methods.parts.spectral.weak_form import Residual, WeakFormRule
from anisobench.problems import Box, from_arrays, get_problem
from anisobench.problems.tensors import pack
from support import own_arrays


@pytest.mark.parametrize("domain", [Box((0, -1), (2, 0.5)), Box((0, 0, 1), (1, 2, 4))])
def test_moments_give_what_design_matrices_give(domain):
    rng, rows, columns = (
        np.random.default_rng(0),
        ChebyshevBasis(domain, 5, 2.0),
        ChebyshevBasis(domain, 7, 0.7),
    )
    grid, loose = GaussGrid(domain, 6), domain.sample_interior(3000, rng)
    for points, at in ((loose, Scattered(domain, loose)), (grid.points, grid)):
        weights, coefficients = (
            rng.normal(size=len(points)),
            rng.normal(size=(rows.size, columns.size)),
        )
        left, right, products = rows.design(points), columns.design(points), Products(rows, columns)
        assert np.allclose(
            products.gram(at.moments(weights, products.degree)), left.T * weights @ right
        )
        assert np.allclose(rows.values(coefficients, at), left @ coefficients)
        assert np.allclose(rows.sums(weights, at), weights @ left)
        expanded = at.values(products.expand(coefficients, domain.dim)[None])[:, 0]
        assert np.allclose(expanded, (left @ coefficients * right).sum(axis=1))
    for step, derivative in zip(1e-6 * np.eye(domain.dim), rows.derivatives):
        differences = (rows.design(loose + step) - rows.design(loose - step)) / 2e-6
        assert np.allclose(rows.design(loose) @ derivative, differences, atol=1e-6)


def test_the_regression_maximises_the_true_marginal_likelihood():
    rng, order = np.random.default_rng(1), np.arange(12.0)
    design, prior = (
        rng.normal(size=(80, 12)),
        evidence.CoefficientPrior(np.zeros(12), np.c_[np.ones(12), order / 3]),
    )
    values = design @ (rng.normal(size=12) * np.exp(-order / 4)) + 0.1 * rng.normal(size=80)

    def misfit(coefficients):
        gap = values - design @ coefficients
        return gap @ gap, design.T @ gap

    def cost(theta, noise):
        covariance = design * prior.variances(theta) @ design.T + noise * np.eye(80)
        return (
            theta @ theta / 2
            - multivariate_normal(cov=covariance).logpdf(values)
            - 40 * np.log(2 * np.pi)
        )

    found = evidence.fit([evidence.Data(design.T @ design, 80, misfit)], prior, tolerance=1e-8)
    assert found.cost == pytest.approx(cost(found.theta, found.noise[0]))
    for change in 0.05 * np.r_[np.eye(3), -np.eye(3)]:
        assert cost(found.theta + change[:2], found.noise[0] * np.exp(change[2])) > found.cost
    data = [evidence.Data(design.T @ design, 80, misfit)]
    wider = evidence.under(data, 3 * found.variances, found.noise, found.mean)
    for factor, posterior in ((1, found), (3, wider)):
        covariance = np.linalg.inv(
            design.T @ design / found.noise + np.diag(1 / (factor * found.variances))
        )
        assert np.allclose(posterior.covariance(), covariance)
        assert np.allclose(posterior.mean, covariance @ design.T @ values / found.noise)


@pytest.mark.parametrize("name", ["neumann-2d-poly", "dirichlet-2d-poly"])
def test_the_tested_residual_vanishes_for_the_truth_and_is_bilinear(name):
    problem = get_problem(name, interior=500, boundary=80)
    data, basis = (
        problem.sample(privileges=["boundary-tensor"]),
        ChebyshevBasis(problem.domain, 4, 2.0),
    )
    design = basis.design(data.points)
    tensor = np.linalg.lstsq(design, pack(problem.tensor(data.points)))[0]
    potential = np.linalg.lstsq(design, problem.excitations.potential(data.points)[:, 1])[0]
    residual = Residual(WeakFormRule.of(data.table), basis, basis, basis)
    for shift, vanishes in ((0.0, True), (0.1, False)):
        matrix, offset = residual.in_tensor(1, potential + shift)
        one_way = matrix @ (tensor + shift).T.ravel() + offset
        assert np.allclose(
            one_way,
            residual.in_potential(1, tensor + shift) @ (potential + shift) + residual.load(1),
        )
        assert np.allclose(one_way, 0, atol=1e-7) == vanishes


@pytest.mark.parametrize("name", ["neumann-2d-partial", "neumann-3d-partial:interior=6000"])
def test_presmoothing_removes_noise_and_estimates_it(name):
    problem = get_problem(name)
    exact, noisy = problem.sample(), problem.sample(0.1)
    smoothed = presmoothed(noisy)
    assert np.array_equal(np.isnan(smoothed.gradient), np.isnan(noisy.gradient))
    assert np.nanstd(smoothed.gradient - exact.gradient) < 0.05 * np.nanstd(
        noisy.gradient - exact.gradient
    )
    assert noise_level(noisy.table) == pytest.approx(0.1, rel=0.1)
    assert noise_level(exact.table) < 1e-9


def test_presmoothing_keeps_a_jump():
    arrays = own_arrays(inside=4000)
    sharp = np.where(arrays["points"][:, None, :1] > 0.1, [1.0, 1.0], [5.0, 1.0])
    noisy = sharp + 0.02 * np.random.default_rng(0).normal(size=sharp.shape)
    data = from_arrays(arrays["points"], gradient=noisy, source=np.ones((len(sharp), 1)))
    assert np.abs(presmoothed(data).gradient - sharp).max() < 0.15


def test_merging_averages_dependent_excitations_and_keeps_the_others():
    def merged(data):
        return merge_dependent(Units.unchanged(data.table).apply(data.table))

    problem = get_problem("neumann-3d-waves:interior=3000")
    exact, noisy = problem.sample(), merged(problem.sample(0.05))
    assert np.allclose(noisy.source, exact.source[:, :3])
    assert np.std(noisy.gradient - exact.gradient[:, :3]) < 0.8 * 0.1
    arrays = own_arrays(noise=0.01)
    assert merged(from_arrays(**arrays)).excitations == 4
    # The same drive but other measurements: something is not as stated, so nothing is averaged.
    arrays["source"][:, 1], arrays["flux"][:, 1] = arrays["source"][:, 0], arrays["flux"][:, 0]
    assert merged(from_arrays(**arrays)).excitations == 4
