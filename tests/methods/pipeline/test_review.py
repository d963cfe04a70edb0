"""Faults are planted and found, and sound data are left in peace."""

import re
from dataclasses import replace
from functools import cache

import numpy as np
import pytest

from anisobench.methods import solve
from anisobench.methods.parts.smoothing.outliers import find_outliers
from anisobench.methods.pipeline import choose
from anisobench.methods.pipeline.checks.findings import Findings
from anisobench.methods.pipeline.choose import suited_method
from anisobench.methods.pipeline.prepare import prepare
from anisobench.problems import Box, InputError, from_arrays, get_problem, read_experiment
from support import OWN_EXCITATIONS, ROOT, own_arrays, own_error, plugin, pumping, with_values

pumping = cache(pumping)


def said(solution):
    return " ".join((*solution.notes, *solution.warnings))


def choose_method(data):
    return suited_method(prepare(data, Findings(print)))


def potentials(noise=0.002):
    arrays = own_arrays(inside=1500)
    exact = OWN_EXCITATIONS.potential(arrays["points"])
    noisy = exact + noise * np.ptp(exact, axis=0) / 2 * np.random.default_rng(0).normal(
        size=exact.shape
    )
    return arrays | {"gradient": None, "potential": noisy}


def test_a_sound_experiment_gets_no_warning_and_no_false_claim():
    solution = solve(pumping()[1], vertices=500)
    assert solution.warnings == () and not solution.fit().outlier.any()
    assert "The method is adjoint, because the set-up has wells" in said(solution)
    assert "does as well" not in said(solution) and "support this anisotropy" in said(solution)


@pytest.mark.slow
def test_simpler_tensors_that_do_as_well_are_named():
    uniform = replace(pumping(uniform=True)[1], uniform=False)
    assert "A uniform tensor does as well" in said(solve(uniform, vertices=500))
    for data in (pumping("isotropic")[1], pumping("isotropic", uniform=True)[1]):
        assert "An isotropic tensor does as well" in said(
            solve(replace(data, structure="full"), vertices=500)
        )


def test_a_uniform_tensor_is_given_with_its_principal_values_and_angle():
    text = said(solve(pumping(uniform=True, noise=1e-5)[1]))  # [[2, 0.5], [0.5, 1.5]]
    assert "values are 2.30" in text and " and 1.19" in text and "angle of 31.7" in text


@pytest.mark.parametrize(
    ("section", "summary", "axes"),
    [
        ("axisymmetric", "2D, axisymmetric: ", ("radially", "along the axis")),
        ("sheet", "2D, a box: ", ("along x", "along y")),
    ],
)
def test_a_diagonal_tensor_is_given_by_its_axes_and_without_an_angle(
    tmp_path, section, summary, axes
):
    """Under A = diag(3, 2), u = x^2 - y^2 has the source -8 about an axis, and -2 in a sheet."""
    rows = [f"{x},{y},{x * x - y * y}" for x in (1.2, 1.4, 1.6, 1.8) for y in (0.25, 0.5, 0.75, 1)]
    (tmp_path / "u.csv").write_text("\n".join(["x,y,u", *rows]))
    (tmp_path / "keys.toml").write_text(
        f"""structure = "diagonal"
        uniform = true
        domain = {{ lower = [1, 0], upper = [2, 1], section = "{section}" }}
        readings = {{ file = "u.csv", deviation = 0.0001 }}
        [[excitation]]
        f = {-8 if section == "axisymmetric" else -2}
        conditions = [
            {{ on = "xmin", potential = "x^2 - y^2" }},
            {{ on = "xmax", potential = "x^2 - y^2" }},
            {{ on = "ymax", flux = -4 }},
        ]"""
    )
    lines = []
    solve(read_experiment(tmp_path / "keys.toml"), vertices=300, say=lines.append)
    text = " ".join(lines)
    assert summary in text and "angle" not in text
    found = re.search(rf"is (\S+) \+- \S+ {axes[0]} and (\S+) \+- \S+ {axes[1]}", text)
    assert [float(value) for value in found.groups()] == pytest.approx([3, 2], rel=1e-3)


@pytest.mark.parametrize(
    ("factor", "words"),
    [(-1, "opposite sign"), (1000, "times as large"), (2.0, "misses its readings")],
)
def test_the_excitation_that_disagrees_is_named(factor, words):
    data = pumping()[1]
    readings = data.readings()
    spoilt = with_values(data, readings.value * np.where(readings.excitation == 4, factor, 1))
    named = [w for w in solve(spoilt, vertices=400, steps=8).warnings if w.startswith("excitation")]
    assert len(named) == 1 and named[0].startswith("excitation 5: ") and words in named[0]


def test_swapped_columns_are_named():
    arrays = potentials()
    arrays["potential"] = arrays["potential"][:, [0, 1, 3, 2]]
    warnings = solve(from_arrays(**arrays), "gp", degree=6).warnings
    assert [w[:12] for w in warnings if w.startswith("excitation")] == [
        "excitation 3",
        "excitation 4",
    ]


@pytest.mark.slow
@pytest.mark.parametrize("method", ["gp", "adjoint"])
def test_voltages_that_lost_their_sign(method):
    arrays = potentials()
    data = from_arrays(**arrays | {"potential": np.abs(arrays["potential"])})
    options = {"degree": 6} if method == "gp" else {"vertices": 200, "steps": 3}
    assert any("lost their signs" in warning for warning in solve(data, method, **options).warnings)


@pytest.mark.slow
def test_gradients_per_pixel_beside_potentials_in_metres():
    arrays = potentials() | {"gradient": own_arrays(inside=1500, noise=0.01)["gradient"]}
    assert solve(from_arrays(**arrays), degree=6).warnings == ()
    arrays["gradient"] = arrays["gradient"] / 128
    assert any(
        "gradients are about 0.0078" in w for w in solve(from_arrays(**arrays), degree=6).warnings
    )


@pytest.mark.parametrize(("method", "options"), [("gp", {}), ("fem", {"cells": 15})])
@pytest.mark.slow
def test_dead_pixels_are_left_out_counted_and_marked_for_any_method(method, options):
    arrays = potentials()
    clean = solve(from_arrays(**arrays), method, **options)
    dead = np.random.default_rng(1).random(arrays["potential"].shape) < 0.01
    solution = solve(
        from_arrays(**arrays | {"potential": np.where(dead, -273.15, arrays["potential"])}),
        method,
        **options,
    )
    errors = [own_error(one.tensor, arrays["points"]) for one in (clean, solution)]
    assert errors[1] < 1.2 * errors[0] and solution.warnings == ()
    assert solution.noise == pytest.approx(0.002, rel=0.15) and f"{dead.sum()} of" in said(solution)
    assert np.array_equal(solution.fit().outlier, dead.ravel()) and not clean.fit().outlier.any()


def test_readings_beside_a_jump_or_a_well_are_no_outliers_but_a_dead_patch_is():
    points = Box.unit(2).grid(50)
    noise, distance = (
        1e-3 * np.random.default_rng(0).normal(size=2500),
        np.linalg.norm(points - 0.503, axis=1),
    )
    values = (
        np.c_[np.where(distance < 0.3, 1.0, 3.0), np.log(distance), np.abs(points @ [1, 0.4] - 0.7)]
        + noise[:, None]
    )
    assert not find_outliers(points, values, np.zeros(3)).any()
    patch = np.linalg.norm(points - 0.2, axis=1) < 0.08
    values[patch], values[1234] = -9999, values[1234] + 0.5
    assert (
        find_outliers(points, values, np.zeros(3))[:, 2] == (patch | (np.arange(2500) == 1234))
    ).all()


@pytest.mark.parametrize("method", ["gp", "adjoint"])
def test_one_flow_along_y_says_nothing_of_a11(method):
    arrays = own_arrays(inside=400)
    noise = 1e-3 * np.random.default_rng(0).normal(size=(len(arrays["points"]), 1))
    normals = arrays["normals"]
    data = from_arrays(
        arrays["points"],
        normals=normals,
        potential=arrays["points"][:, 1:] + noise,
        flux=3 * normals[:, 1:],
    )
    solution = solve(data, method, **({"vertices": 300} if method == "adjoint" else {}))
    assert any("do not determine a11 in" in warning for warning in solution.warnings)
    assert solution.undetermined(np.zeros((1, 2)))[0].tolist() == [[True, False], [False, False]]


def test_a_table_too_large_for_adjoint_gets_gp(monkeypatch):
    data = get_problem(f"{ROOT}/examples/fibres-si.toml:interior=1000").sample(0.02)
    assert choose_method(data)[0] == "adjoint"
    monkeypatch.setattr(choose, "MANY_READINGS", len(data.measurements) - 1)
    assert choose_method(data)[0] == "gp"


def test_the_method_follows_from_the_data():
    dense, arrays = from_arrays(**potentials()), own_arrays()
    arrays["gradient"][15:] = np.nan
    few = from_arrays(**arrays)
    assert choose_method(dense)[0] == "adjoint" and "dense and noisy" in choose_method(dense)[1]
    assert choose_method(from_arrays(**own_arrays()))[0] == "gp"
    assert choose_method(few) == ("adjoint", "the readings are too few to smooth")
    assert choose_method(replace(dense, uniform=True))[0] == "adjoint"
    arrays = own_arrays()
    kinked = arrays["gradient"] * np.where(arrays["points"][:, 0] > 0.1, 1, 5)[:, None, None]
    assert "kinks or jumps" in choose_method(from_arrays(**arrays | {"gradient": kinked}))[1]
    assert own_error(solve(few, vertices=300).tensor, few.points) < 0.05


def test_a_plugin_from_before_experiments_is_not_given_one(here):
    with pytest.raises(InputError, match="does not handle wells"):
        solve(pumping()[1], plugin("old.py"))
    assert "wells" in get_problem("aquifer-2d").task.features
