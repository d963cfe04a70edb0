"""Observation wells with screens, from the file to the result."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from anisobench.problems import InputError, get_problem, read_experiment
from support import anisobench

KEYS = """
structure = "diagonal"
uniform = true
[domain]
lower = [0, 0]
upper = [1, 1]
[readings]
file = "heads.csv"
screen = "length"
[[condition]]
on = "all"
potential = "2*y^2 - x^2"
[[excitation]]
f = "-4"
"""
"""With A = diag(2, 2), the potential is that on the boundary."""


def written(lengths=(0, 0.3, 0.6), keys=KEYS):
    x, y = np.random.default_rng(0).uniform(0.35, 0.65, (2, 12))
    length = np.resize(lengths, 12)
    u = 2 * (y**2 + length**2 / 12) - x**2
    pd.DataFrame({"x": x, "y": y, "length": length, "u": u}).to_csv("heads.csv", index=False)
    Path("wells.toml").write_text(keys)
    return u


def test_screens_are_solved_for_and_skipped_by_methods_without_them(here):
    written(keys=KEYS.replace("diagonal", "isotropic"))
    status, said = anisobench("solve", "wells.toml", "-o", "a.csv", "--set", "vertices=100")
    assert status == 0 and pd.read_csv("a.csv").a11.to_numpy() == pytest.approx(2, rel=2e-3), said
    assert "screens" in anisobench("solve", "wells.toml", "-o", "b.csv", "--method", "fem")[1]


def test_screens_are_simulated_and_exported(here):
    expected = written(keys=KEYS + "[tensor]\na11 = 2\na12 = 0\na22 = 2\n")
    assert get_problem("wells.toml").draft().exact_readings == pytest.approx(expected, abs=1e-9)
    assert anisobench("export", "wells.toml", "-o", "copy.toml")[0] == 0
    assert read_experiment("copy.toml").readings().screens == pytest.approx([0, 0.3, 0.6] * 4)


@pytest.mark.parametrize(("length", "cause"), [(-1, "negative"), (0.9, "beyond the body")])
def test_an_impossible_screen_is_refused_with_its_row(here, length, cause):
    written((0.1, length))
    with pytest.raises(InputError, match=f"row .*{cause}"):
        read_experiment("wells.toml")
