"""The methods that were made for dense data, on tensors with a structure and on experiments."""

from importlib.util import find_spec

import numpy as np
import pytest

from anisobench.methods import Context, get_method
from anisobench.problems import get_problem
from anisobench.problems.scoring import Scorer
from support import OWN_TENSOR, ROOT, error_of, pumping, reconstruct, simulated

PEER = f"{ROOT}/examples/dolfinx-adjoint-plugin/anisobench_dolfinx_adjoint.py:DolfinxAdjoint"


def constant_error(problem):
    scorer = Scorer.of(problem, coarse=True)
    return scorer.scores(problem.tensor(scorer.points), None)["error_constant"]


@pytest.mark.parametrize("structure", ["isotropic", "diagonal"])
@pytest.mark.parametrize(
    ("method", "options"),
    [
        ("gp", {"degree": 8}),
        ("fem", {"cells": 12}),
        ("mls-dnn", {"steps": 20}),
        ("pinn", {"steps": 20}),
    ],
)
def test_a_structure_is_kept_under_mixed_boundary_conditions(method, options, structure):
    def tensor(at):
        return (OWN_TENSOR(at) if structure == "diagonal" else OWN_TENSOR(at)[:, :1, :1]) * np.eye(
            2
        )

    keys = {
        "structure": structure,
        "domain": {"lower": [-1, -1], "upper": [1, 1]},
        "excitation": [
            {
                "f": 1,
                "conditions": [
                    {"on": f"{axis}min", "potential": 0},
                    {"on": f"{axis}max", "flux": 1},
                ],
            }
            for axis in "xy"
        ],
    }
    problem, data = simulated(tensor, keys, np.random.default_rng(0).uniform(-1, 1, (900, 2)), 0.0)
    result = get_method(method, **options).solve(data, Context())
    found = result.tensor(data.points)
    assert not found[:, 0, 1].any()
    assert np.allclose(found[:, 0, 0], found[:, 1, 1]) == (structure == "isotropic")
    assert error_of(problem, result) < constant_error(problem) / 2


@pytest.mark.slow
@pytest.mark.parametrize("method", ["mls-dnn", "pinn"])
def test_the_networks_halve_the_error_of_a_constant_on_sparse_darcy(method):
    problem = get_problem("darcy")
    assert error_of(problem, reconstruct(problem, method)) < constant_error(problem) / 2


@pytest.mark.slow
@pytest.mark.parametrize("method", ["mls-dnn", "pinn"])
def test_the_networks_learn_from_wells(method):
    problem, data = pumping("isotropic")
    result = get_method(method).solve(data, Context())
    assert error_of(problem, result) < constant_error(problem) / 2


@pytest.mark.slow
def test_adjoint_learns_how_little_the_unknown_boundary_of_pinv_varies():
    problem = get_problem("pinv")
    assert error_of(problem, reconstruct(problem, "adjoint", 0.1)) < 2e-2


@pytest.mark.slow
@pytest.mark.skipif(not find_spec("dolfinx_adjoint"), reason="dolfinx-adjoint is not installed")
def test_the_peer_learns_from_wells():
    problem, data = pumping("isotropic")
    result = get_method(PEER, cells=24, steps=60, weight=1e-4).solve(data, Context())
    assert error_of(problem, result) < constant_error(problem) / 2
