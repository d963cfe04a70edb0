from dataclasses import replace

import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.linalg import spsolve

from anisobench.methods.parts.maps.log_tensor import LogTensor
from anisobench.methods.parts.priors.lattice.choice import first_prior, fitted_prior
from anisobench.methods.parts.priors.lattice.edges import has_edges, with_edges
from anisobench.methods.parts.priors.lattice.lattice import Lattice
from anisobench.methods.parts.priors.lattice.logarithm import logarithm
from anisobench.problems import Box, get_problem


@pytest.mark.parametrize("instance", [1000, 1001, 1003])
@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("random-layers-2d", True),
        ("random-inclusions-2d", True),
        ("crystals-2d", True),
        ("random-fibres-2d", False),
        ("random-stripes-2d", False),
        ("rough-disc-2d", False),
    ],
)
def test_jumps_count_as_edges_and_smooth_fibres_do_not(name, expected, instance):
    problem = get_problem(name, instance=instance)
    lattice = Lattice(problem.domain, 24)
    field = logarithm(problem.tensor(lattice.nodes), LogTensor(2, "full"), 1e-9)[0]
    observed = np.ones(len(field), bool)
    assert has_edges(fitted_prior(lattice, field, observed), field, observed) == expected


def test_an_edge_that_is_not_observed_does_not_count():
    lattice = Lattice(Box.unit(2), 24)
    x, y = lattice.nodes.T
    field = (0.1 * y + (x > 0.8))[:, None]
    prior = replace(first_prior(lattice, np.zeros(1)), order=2)
    assert has_edges(prior, field, x <= 1)
    assert not has_edges(prior, field, x < 0.6)
    assert not has_edges(prior, field, x < 0)


@pytest.mark.parametrize(("dim", "cells"), [(2, 24), (3, 9)])
def test_the_prior_with_edges_removes_noise_and_keeps_a_jump(dim, cells):
    lattice = Lattice(Box.unit(dim), cells)
    truth = 1.0 * (lattice.nodes[:, :1] > 0.45)
    noisy = truth + 0.05 * np.random.default_rng(0).standard_normal(truth.shape)
    smooth = fitted_prior(lattice, noisy, np.ones(len(truth), bool))

    def denoised(prior):
        precision = 0.05**2 * prior.precision / prior.size**2
        matrix = sparse.csc_array(sparse.eye_array(len(truth)) + precision)
        return prior.mean + spsolve(matrix, noisy - prior.mean)[:, None]

    field = noisy
    for _ in range(4):
        field = denoised(with_edges(smooth, field))
    assert np.std(field - truth) < 0.015 < 0.04 < np.std(denoised(smooth) - truth)


def test_a_constant_estimate_gives_a_prior_that_can_be_drawn_from():
    lattice = Lattice(Box((0, 0), (2, 1)), 6)
    field = np.zeros((len(lattice.nodes), 3))
    prior = with_edges(first_prior(lattice, np.zeros(3)), field)
    assert prior.summary["prior"] == "sharp"
    assert 1e-5 < prior.draw(np.random.default_rng(0)).std(axis=0).max() < 0.01
