"""An excitation that is stated twice counts once. A true repeat counts twice."""

from dataclasses import replace

import numpy as np
import pytest

from anisobench.methods import Context, get_method
from anisobench.methods.parts.smoothing.copies import originals_of
from anisobench.methods.pipeline.checks.findings import Findings
from anisobench.methods.pipeline.examine import examine
from anisobench.methods.pipeline.prepare import prepare, solve_without_copies
from anisobench.problems import from_arrays, from_experiment
from support import own_arrays

SENSORS = np.random.default_rng(0).uniform(0.1, 0.9, (15, 2))
WELLS = np.array([[0.3, 0.35], [0.7, 0.4], [0.5, 0.75]])
HEADS = -np.log(np.linalg.norm(SENSORS[:, None] - WELLS, axis=2) / 0.7) / 6


def experiment(order, heads=None):
    return from_experiment(
        domain={"lower": [0, 0], "upper": [1, 1]},
        structure="isotropic",
        excitation=[
            {
                "wells": [{"at": WELLS[k], "rate": 1}],
                "conditions": [{"on": ["all", "xmin", "all"][k], "potential": 0}],
            }
            for k in order
        ],
        points=SENSORS,
        potential=HEADS[:, order] if heads is None else heads,
    )


def table(order):
    arrays = own_arrays(noise=0.01, inside=200, edge=40)
    return from_arrays(**arrays | {k: arrays[k][:, order] for k in ("gradient", "source", "flux")})


@pytest.mark.parametrize("make", [experiment, table])
def test_the_data_without_a_copy_are_those_that_never_had_it(make):
    given = make([0, 0, 1, 2, 1])
    originals = originals_of(given)
    np.testing.assert_equal(originals.data.arrays(), make([0, 1, 2]).arrays())
    assert originals.copied == {1: 0, 4: 2} and list(originals.excitation) == [0, 0, 1, 2, 1]
    values = originals.data.measurements.value
    assert np.array_equal(values[originals.reading], given.measurements.value)


def test_a_copy_may_have_gaps_or_be_rows_that_stand_twice():
    heads = HEADS[:, [0, 1, 0]]
    heads[:4, 0] = np.nan
    assert originals_of(experiment([0, 1, 0], heads)).copied == {0: 2}
    once = experiment([0, 1, 2])
    rows = np.append(np.arange(45), np.flatnonzero(once.measurements.excitation == 1))
    twice = replace(once, measurements=once.measurements.take(rows))
    assert originals_of(twice).data.fingerprint() == once.fingerprint()


def test_a_true_repeat_and_the_same_readings_under_another_drive_are_no_copies():
    heads = HEADS[:, [0, 1, 0]].round(2)
    heads[::5, 2] += 0.01
    assert originals_of(experiment([0, 1, 0], heads)) is None
    assert originals_of(experiment([0, 1, 2], HEADS[:, [0, 1, 0]])) is None


def test_a_copy_leaves_the_result_as_it_is_and_gets_a_note():
    solver = get_method("adjoint", vertices=100, steps=2, prior="smooth")
    twice = experiment([0, 0, 2])
    one, other = (solve_without_copies(solver, d, Context()) for d in (experiment([0, 2]), twice))
    assert np.array_equal(one.tensor(SENSORS), other.tensor(SENSORS))
    assert np.array_equal(one.std(SENSORS), other.std(SENSORS))
    assert len(other.prediction.predicted) == len(twice.measurements)
    findings = Findings(print)
    examine(prepare(twice, findings), solver, findings)
    assert any("excitation 2 repeats excitation 1" in note for note in findings.notes)
