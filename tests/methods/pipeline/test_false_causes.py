"""A sound set-up is not blamed, and a fit that could not have failed says so."""

from dataclasses import replace

import numpy as np
import pytest

from anisobench.methods import solve
from anisobench.methods.parts.smoothing.caveats import independent
from anisobench.problems import get_problem
from support import simulated

SENSORS = np.random.default_rng(0).uniform(0.02, 0.98, (160, 2))
SQUARE = {
    "domain": {"lower": [0, 0], "upper": [1, 1]},
    "condition": [{"on": "all", "potential": 0}],
}
UNTESTED = "The fit does not test the set-up"


def bump(at):
    return (1 + 2 * np.exp(-20 * ((at - [0.35, 0.6]) ** 2).sum(axis=1)))[:, None, None] * np.eye(2)


def test_a_uniform_anisotropic_body_has_no_offset():
    held = [{"conditions": [{"on": "all", "potential": u}]} for u in ("0.3*x*y", "0.3*x^2")]
    keys = SQUARE | {"structure": "full", "excitation": [{"f": 20}, *held]}
    tensor = np.array([[4, 1.2], [1.2, 1.5]])
    data = simulated(lambda at: tensor + 0 * at[:, :, None], keys, SENSORS, noise=0.01)[1]
    solution = solve(data, vertices=300, prior="smooth")
    assert solution.warnings == () and UNTESTED not in " ".join(solution.notes)


def test_a_cause_that_only_lessens_a_misfit_is_not_named():
    keys = SQUARE | {"structure": "isotropic", "excitation": [{"f": 1}]}
    data = simulated(bump, keys, SENSORS)[1]
    (warning,) = solve(replace(data, uniform=True), vertices=300).warnings
    assert warning.startswith("the model does not fit")


@pytest.mark.parametrize(
    ("sources", "is_tested"), [(["1"], False), (["1", "2"], False), (["1", "x - y"], True)]
)
def test_a_field_that_would_fit_any_readings_does_not_test_the_set_up(sources, is_tested):
    keys = SQUARE | {"structure": "isotropic", "excitation": [{"f": f} for f in sources]}
    solution = solve(simulated(bump, keys, SENSORS, noise=0.01)[1], vertices=300, prior="smooth")
    notes = [note for note in solution.notes if note.startswith(UNTESTED)]
    assert solution.warnings == () and len(notes) == (0 if is_tested else 1)
    assert all("measure 2 or more independent excitations" in note for note in notes)


def well(x, rate):
    return {"at": [x, 0.5], "rate": rate}


def held(potential, on="all"):
    return {"conditions": [{"on": on, "potential": potential}]}


@pytest.mark.parametrize(
    ("excitations", "count"),
    [
        ([{"f": "x"}, {"f": "x"}], 1),
        ([{"f": "x"}, {"f": "y"}, {"f": "2*x - y"}], 2),
        ([{"f": "1e-9*x"}, {"f": "y"}], 2),
        ([{"f": 1} | held(20), {"f": 2} | held(20)], 1),
        ([held("x"), held("3*x + 1"), held("y")], 2),
        ([held(1, "xmin"), held(1, "ymin")], 2),
        ([{"wells": [well(0.3, 1)]}, {"wells": [well(0.3, -2)]}], 1),
        ([{"wells": [well(0.3, 1)]}, {"wells": [well(0.3, 1), well(0.7, -1)]}], 2),
    ],
)
def test_independent_excitations_are_the_rank_of_the_stated_drives(excitations, count):
    assert independent(simulated(bump, SQUARE | {"excitation": excitations}, SENSORS)[1]) == count


@pytest.mark.slow
def test_a_cause_that_hardly_helps_a_uniform_tensor_is_still_tried_with_a_field():
    (warning,) = solve(get_problem("trust", kind="thermal", case=1017).sample(0.003, 0)).warnings
    assert "the conductivity depends on the potential" in warning


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "case"), [("tank", 1010), ("pumping", 1014), ("thermal", 1014), ("thermal", 1004)]
)
def test_layers_and_lenses_are_not_blamed_on_the_set_up(kind, case):
    problem = get_problem("trust", kind=kind, case=case)
    assert solve(problem.sample(0.003, 0)).warnings == ()
