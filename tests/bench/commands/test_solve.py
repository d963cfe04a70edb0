"""The commands solve, export and score."""

import numpy as np
import pandas as pd
import pytest
from vtkmodules.util.numpy_support import vtk_to_numpy
from vtkmodules.vtkFiltersVerdict import vtkCellSizeFilter
from vtkmodules.vtkIOXML import vtkXMLUnstructuredGridReader

from anisobench.bench import load_results
from anisobench.methods import get_method, solve
from anisobench.methods.pipeline.checks import flux_balance
from anisobench.methods.pipeline.checks.findings import Findings
from anisobench.methods.pipeline.examine import examine
from anisobench.methods.pipeline.prepare import prepare
from anisobench.problems import (
    Box,
    InputError,
    from_arrays,
    get_problem,
    read_experiment,
    write_measurements,
)
from anisobench.problems.tensors import pack
from support import (
    OWN_EXCITATIONS,
    OWN_TENSOR,
    TINY,
    anisobench,
    own_arrays,
    own_data,
    own_error,
    plugin,
)

PROBLEM = "neumann-2d-poly:boundary=80,interior=400"


def read_vtu(path):
    reader = vtkXMLUnstructuredGridReader()
    reader.SetFileName(str(path))
    sizes = vtkCellSizeFilter()
    sizes.SetInputConnection(reader.GetOutputPort())
    sizes.Update()
    grid = reader.GetOutput()
    tensors = vtk_to_numpy(grid.GetPointData().GetTensors()).reshape(-1, 3, 3)
    measure = sum(
        vtk_to_numpy(sizes.GetOutput().GetCellData().GetArray(n)).sum() for n in ("Area", "Volume")
    )
    return vtk_to_numpy(grid.GetPoints().GetData()), tensors, measure


@pytest.mark.slow
def test_export_solve_and_score_make_a_round_trip(here):
    assert anisobench("export", PROBLEM, "-o", "data.csv", "--points", "at.csv")[0] == 0
    status, said = anisobench("solve", "data.csv", "--at", "at.csv", "-o", "field.csv")
    assert status == 0 and "too few to determine" in said and (here / "field.png").exists()
    field, wanted = pd.read_csv("field.csv"), pd.read_csv("at.csv")
    assert list(field)[:6] == ["x", "y", "a11", "a12", "a22", "std_a11"]
    assert np.allclose(field[["x", "y"]], wanted)
    assert (
        anisobench(
            "score",
            "field.csv",
            "--problem",
            PROBLEM,
            "--label",
            "mine",
            "--out",
            "r",
            "--no-report",
        )[0]
        == 0
    )
    assert load_results("r").error.item() < 1e-7


def test_a_field_on_its_own_grid_is_scored_and_a_partial_one_refused(here):
    points = Box.unit(2).grid(30)
    field = pd.DataFrame(
        np.c_[points, 1.1 * pack(get_problem(PROBLEM).tensor(points))],
        columns=["x", "y", "a11", "a12", "a22"],
    )
    field.to_csv("field.csv", index=False)
    arguments = ("score", "field.csv", "--problem", PROBLEM, "--label", "mine", "--out", "r")
    assert anisobench(*arguments)[0] == 0
    assert load_results("r").error.item() == pytest.approx(0.1, rel=1e-4)
    field[field.x < 0.5].to_csv("field.csv", index=False)
    assert anisobench(*arguments) == (
        2,
        "Error: field.csv: the points do not cover the domain, (0.0, 0.0) to (1.0, 1.0)\n",
    )


@pytest.mark.slow
def test_vtk_reads_the_output_as_a_tensor_field_on_the_domain(here):
    write_measurements(own_data("L"), "data.npz")
    assert anisobench("solve", "data.npz", "-o", "out.vtu", "--grid", 41)[0] == 0
    points, tensors, area = read_vtu("out.vtu")
    assert np.allclose(tensors[:, :2, :2], OWN_TENSOR(points[:, :2]), atol=1e-3)
    assert area == pytest.approx(3, abs=0.11)


@pytest.mark.slow
def test_3d_output_has_whole_cells(here):
    anisobench(
        "export", "neumann-3d-waves:interior=200,boundary=100,excitations=1", "-o", "data.mat"
    )
    assert (
        anisobench(
            "solve",
            "data.mat",
            "-o",
            "out.vtu",
            "--grid",
            4,
            "--method",
            plugin("flat.py"),
            "--set",
            "level=3",
        )[0]
        == 0
    )
    points, tensors, volume = read_vtu("out.vtu")
    assert len(points) == 64 and volume == pytest.approx(1) and np.allclose(tensors, 3 * np.eye(3))


def test_an_existing_file_survives_a_failed_solve(here):
    anisobench("export", PROBLEM, "-o", "data.csv")
    (here / "out.csv").write_text("precious")
    (here / "gap.csv").write_text("x,y\n0.5,0.5\n,0.5\n")
    for arguments, status, message in [
        (["--method", plugin("nan.py", "level = np.nan")], 1, "NaN"),
        (["--method", plugin("raises.py", "1 / 0")], 1, "ZeroDivisionError"),
        (["--at", "gap.csv"], 2, "gap.csv, row 3, column x: a position is missing"),
    ]:
        found, said = anisobench("solve", "data.csv", "-o", "out.csv", *arguments)
        assert found == status and message in said and "Traceback" not in said
    assert (here / "out.csv").read_text() == "precious"
    assert "also an input" in anisobench("solve", "data.csv", "-o", "data.csv")[1]


def examined(data):
    findings = Findings(print)
    return examine(prepare(data, findings), get_method("gp"), findings).noise, findings.warnings


@pytest.mark.parametrize("shape", ["box", "disc", "L"])
@pytest.mark.slow
def test_checks_before_solving(shape):
    arrays = own_arrays(shape, noise=0.02)
    noise, warnings = examined(from_arrays(**arrays))
    assert noise == pytest.approx(0.02, rel=0.15) and warnings == []
    lacking = arrays["flux"] * [1, 1, np.nan, 1]
    assert "3 has no boundary data" in examined(from_arrays(**arrays | {"flux": lacking}))[1][0]
    with pytest.raises(InputError, match="point inward"):
        examined(from_arrays(**arrays | {"normals": -arrays["normals"]}))
    with pytest.raises(InputError, match="nothing fixes the scale"):
        examined(from_arrays(**arrays | {"flux": None, "source": None}))
    assert "do not balance" in examined(from_arrays(**arrays | {"flux": -arrays["flux"]}))[1][0]


def test_the_check_after_solving_tells_a_right_tensor_from_a_wrong_one():
    data = prepare(own_data(noise=0.02), Findings(print))
    assert flux_balance.assess(data.scaled, data.units, OWN_TENSOR).warning is None
    wrong = flux_balance.assess(data.scaled, data.units, lambda at: 1.25 * OWN_TENSOR(at))
    assert wrong.warning and wrong.residual == pytest.approx(0.2, abs=0.02)


@pytest.mark.slow
def test_data_on_a_grid_with_gaps_that_differ():
    points = Box((-1, -1), (1, 1)).grid(35)
    outward = np.where(np.abs(points) == 1, points, 0)
    normals = outward / np.linalg.norm(outward, axis=1, keepdims=True).clip(1)
    potential = OWN_EXCITATIONS.potential(points)
    for k in range(4):
        potential[np.abs(points[:, k % 2] - 0.2 * k) < 0.1, k] = np.nan
    flux = OWN_EXCITATIONS.boundary_data(points, normals)
    data = from_arrays(
        points,
        potential=potential,
        normals=normals,
        flux=flux,
        source=OWN_EXCITATIONS.source(points),
    )
    for method, options, target in (("gp", {}, 1e-4), ("fem", {"cells": 20}, 0.05)):
        solution = solve(data, method, **options)
        assert own_error(solution.tensor, points) < target and solution.warnings == ()


def test_points_outside_the_readings_are_evaluated_with_a_note(here):
    anisobench("export", PROBLEM, "-o", "data.csv")
    (here / "far.csv").write_text("x,y\n1,0.5\n5,0.5\n")
    status, said = anisobench("solve", "data.csv", "-o", "out.csv", "--at", "far.csv")
    assert status == 0 and "1 of 2 points lie outside" in said and "row 3" in said
    field = pd.read_csv("out.csv")
    assert list(field.x) == [1, 5] and field.a11[0] == field.a11[1]


@pytest.mark.slow
def test_a_scored_file_cannot_take_the_label_of_a_method_nor_the_reverse(here):
    anisobench("export", TINY, "-o", "data.csv")
    anisobench("solve", "data.csv", "-o", "field.csv")
    running = ("run", "--problem", TINY, "--method", "gp", "--noise", 0, "--no-report", "--out")
    scoring = ("score", "field.csv", "--problem", TINY, "--label", "gp", "--no-report", "--out")
    for folder, first, second in (("a", running, scoring), ("b", scoring, running)):
        assert anisobench(*first, folder)[0] == 0
        status, said = anisobench(*second, folder)
        assert status == 2 and "the label 'gp' belongs to" in said
        assert list(load_results(folder, stale=True).stale) == [False]


def test_knowing_only_an_entry_off_the_diagonal():
    arrays = own_arrays()
    known = np.where(np.eye(2) == 1, np.nan, OWN_TENSOR(arrays["points"]))
    known[np.isnan(arrays["normals"][:, 0])] = np.nan
    arrays["flux"][np.isnan(arrays["normals"][:, 0])] = np.nan
    assert own_error(solve(from_arrays(**arrays, tensor=known)).tensor, arrays["points"]) < 1e-3
    del arrays["flux"], arrays["source"]
    with pytest.raises(InputError, match="only entries off its diagonal are known"):
        solve(from_arrays(**arrays, tensor=known))


def test_an_experiment_from_export_to_page_and_fit(here):
    assert (
        anisobench("export", "slab-2d:sensors=16,excitations=8", "--noise", 0.01, "-o", "<b>.toml")[
            0
        ]
        == 0
    )
    status, said = anisobench("solve", "<b>.toml", "--dry-run")
    assert status == 0 and "would be adjoint" in said and not list(here.glob("*.png"))
    assert (here / "<b>.html").read_text().count("<img") == 1
    status, said = anisobench(
        "solve", "<b>.toml", "-o", "k.csv", "--fit", "fit.csv", "--set", "vertices=400"
    )
    assert status == 0 and "Warning" not in said
    fit, given, page = pd.read_csv("fit.csv"), pd.read_csv("<b>.csv"), (here / "k.html").read_text()
    assert list(fit)[:4] == ["excitation", "measured", "predicted", "outlier"]
    assert np.allclose(fit.measured, given.u) and np.array_equal(fit.excitation, given.test)
    assert np.median(np.abs(fit.predicted / fit.measured - 1)) < 0.01 and "std_a11" in pd.read_csv(
        "k.csv"
    )
    assert page.count("<img") == 3 and "<b>" not in page and "http" not in page.split("base64")[0]
    assert "also an input" in anisobench("solve", "<b>.toml", "-o", "<b>.csv")[1]


def test_a_table_takes_a_structure_and_its_fit_keeps_the_order_of_its_rows(here):
    points = Box.unit(2).grid(5)
    normals = (
        np.where(np.abs(points - 0.5) == 0.5, 2 * points - 1, 0)
        * (np.abs(points - 0.5).sum(1) < 1)[:, None]
    )
    rows = (np.abs(points - 0.5).sum(axis=1) < 1) | normals.any(axis=1)
    table = pd.DataFrame(
        np.c_[points, normals, points @ [1, 2], 3 * normals @ [1, 2]][rows],
        columns=["x", "y", "nx", "ny", "u_1", "g_1"],
    )
    table.to_csv("t.csv", index=False)
    status, said = anisobench(
        "solve", "t.csv", "--structure", "Isotropic", "--uniform", "-o", "k.csv", "--fit", "fit.csv"
    )
    assert status == 0 and np.allclose(pd.read_csv("k.csv").a11, 3, rtol=1e-3), said
    assert np.array_equal(pd.read_csv("fit.csv").measured, table.u_1)


def test_init_writes_a_file_that_needs_only_its_drive(here):
    (here / "heat map.txt").write_text(
        "% x   y   T (K)   T2 (K)\n0 0 1 2\n1 0 2 3\n0 2 3 4\n1 2 5 6\n"
    )
    (here / "ir.csv").write_text("1,2,3,4\n2,3,4,5\n")
    for file, count in (("heat map.txt", 8), ("ir.csv", 8)):
        out = here / f"{file}.toml"
        assert anisobench("init", file, "-o", out)[0] == 0
        assert "excitation.1: nothing drives it" in anisobench("solve", out, "--dry-run")[1]
        text = (
            out.read_text()
            .replace("# [[condition]]\n# on", "[[condition]]\non")
            .replace("# potential", "potential")
        )
        out.write_text(text.replace("# f =", "f ="))
        assert len(read_experiment(out).readings()) == count
    assert "exists already" in anisobench("init", "ir.csv", "-o", "ir.csv.toml")[1]
