"""A sound set-up is not blamed, and a fit that could not have failed says so."""

from dataclasses import replace

import numpy as np
import pytest

from anisobench.methods import solve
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


@pytest.mark.parametrize(("sources", "is_tested"), [(["1"], False), (["1", "x - y"], True)])
def test_a_field_that_would_fit_any_readings_does_not_test_the_set_up(sources, is_tested):
    keys = SQUARE | {"structure": "isotropic", "excitation": [{"f": f} for f in sources]}
    solution = solve(simulated(bump, keys, SENSORS, noise=0.01)[1], vertices=300, prior="smooth")
    notes = [note for note in solution.notes if note.startswith(UNTESTED)]
    assert solution.warnings == () and len(notes) == (0 if is_tested else 1)
    assert all("measure 2 or more excitations" in note for note in notes)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["tank", "pumping", "thermal"])
def test_layers_and_lenses_are_not_blamed_on_the_set_up(kind):
    problem = get_problem("trust", kind=kind, case=1010 if kind == "tank" else 1014)
    assert solve(problem.sample(0.003, 0)).warnings == ()
