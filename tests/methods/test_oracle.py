"""The Bayes estimate under the true prior and noise."""

import numpy as np
import pytest
from scipy.special import gamma, kv

from anisobench.bench import run
from anisobench.methods import Context, get_method, solve
from anisobench.methods.oracle.posterior import _MeanTensor
from anisobench.methods.oracle.prior import TruePrior, lattice_covariance
from anisobench.methods.parts.maps.log_tensor import LogTensor
from anisobench.problems import Box, InputError, get_problem
from anisobench.problems.catalogue.fields import matern_field
from anisobench.problems.matern import MaternLaw
from anisobench.problems.scoring import Scorer
from anisobench.problems.tensors import map_eigenvalues
from support import TINY, reconstruct


@pytest.mark.parametrize(("dim", "cells"), [(2, 24), (3, 8)])
def test_the_covariance_is_materns(dim, cells):
    law, vertices = MaternLaw(2.5, 0.3, 0.5), Box.unit(dim).grid(cells + 1)
    scaled = 5**0.5 * np.linalg.norm(vertices[1:], axis=1) / 0.3
    expected = 0.25 * 2**-1.5 / gamma(2.5) * scaled**2.5 * kv(2.5, scaled)
    assert lattice_covariance(law, vertices, cells)[0, 1:] == pytest.approx(expected, abs=3e-4)


def test_each_coordinate_has_the_variance_that_the_family_draws():
    law, vertices = MaternLaw(2.5, 0.05, 0.5), Box.unit(2).grid(21)
    logarithms = [
        map_eigenvalues(matern_field(2, law, [seed])(vertices), np.log) for seed in range(6)
    ]
    drawn = np.cov(LogTensor(2, "full").coordinates(np.concatenate(logarithms)).T)
    assert drawn == pytest.approx(TruePrior(law, vertices, 20).variance * np.eye(3), abs=0.012)


def test_the_whitened_basis_has_its_transpose():
    rng = np.random.default_rng(0)
    basis = TruePrior(MaternLaw(1.5, 0.3, 0.5), Box.unit(2).grid(5), 4).basis
    coefficients, gradients = rng.normal(size=75), rng.normal(size=(25, 3, 2))
    forward = np.einsum("vf,vfc->c", basis.field(coefficients), gradients)
    assert coefficients @ basis.vjp(coefficients, gradients) == pytest.approx(forward)


@pytest.mark.parametrize("dim", [2, 3])
def test_the_mean_tensor_is_that_of_many_draws(dim):
    tensor_map, rng = _MeanTensor(dim, "full"), np.random.default_rng(dim)
    mean, root = rng.normal(0, 0.3, tensor_map.size), rng.normal(0, 0.1, (tensor_map.size,) * 2)
    steps = rng.normal(size=(20_000, tensor_map.size)) @ root.T
    drawn = tensor_map.tensors(mean + np.vstack([steps, -steps]), None).mean(axis=0)
    expected = tensor_map.expected(mean[None], (root @ root.T)[None], None)[0]
    assert np.linalg.norm(expected - drawn) < 0.1 * np.linalg.norm(
        tensor_map.tensors(mean[None], None)[0] - drawn
    )


def test_the_prior_and_the_noise_reach_only_those_who_ask():
    problem = get_problem("smooth-box-2d:interior=300,boundary=40").draft()
    plain, told = problem.sample(0.1), problem.sample(0.1, 0, ["prior", "noise-level"])
    assert plain.prior is None and plain.noise_deviation is None
    assert np.array_equal(plain.gradient, told.gradient, equal_nan=True)
    noise = (told.gradient - problem.sample().gradient) / np.array(told.noise_deviation)[:, None]
    assert np.nanstd(noise) == pytest.approx(1, abs=0.04)


def test_without_a_prior_it_is_skipped_or_refused(here):
    rows = run(
        problems=[TINY, "aquifer-2d"], methods="oracle", noise=0.01, report=False, quiet=True
    )
    assert set(rows.status) == {"skipped"}
    assert "no Gaussian prior" in rows.set_index("problem").reason[TINY]
    with pytest.raises(InputError, match="no Gaussian prior"):
        get_problem(TINY).sample(0.01, 0, ["prior"])
    with pytest.raises(InputError, match="oracle needs the prior"):
        solve(get_problem(TINY).sample(0.01), "oracle")


def test_it_says_where_its_mesh_limits_it():
    problem = get_problem("smooth-box-2d:interior=200,boundary=100").draft()
    exact, noisy = (reconstruct(problem, "oracle", noise, cells=4, steps=2) for noise in (0, 0.1))
    assert "no lower bound" in exact.details["warning"] and "warning" not in noisy.details


@pytest.mark.slow
@pytest.mark.parametrize(
    ("hole", "noise", "independent"), [(0, 0.01, 0.011), (0.6, 0.01, 0.024), (0.6, 0.1, 0.045)]
)
def test_it_agrees_with_an_independent_linearised_computation(hole, noise, independent):
    problem, method = get_problem("random-2d", instance=1000, hole=hole), get_method("oracle")
    result = method.solve(problem.sample(noise, 0, method.needs(problem.task)), Context())
    scorer = Scorer.of(problem)
    scores = scorer.scores(result.tensor(scorer.points), result.std(scorer.points))
    assert result.converged and scores["error"] == pytest.approx(independent, rel=0.03)
    assert scores["coverage"] > 0.9


@pytest.mark.slow
def test_it_works_in_3d():
    problem = get_problem("smooth-box-3d:interior=3000,boundary=1500").draft()
    result, scorer = reconstruct(problem, "oracle", 0.1, cells=5), Scorer.of(problem, coarse=True)
    scores = scorer.scores(result.tensor(scorer.points))
    assert result.converged and scores["error"] < 0.5 * scores["error_constant"]
