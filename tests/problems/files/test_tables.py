"""Measurement files as people save them."""

import re
from dataclasses import replace

import h5py
import numpy as np
import openpyxl
import pandas as pd
import pytest
from scipy import sparse
from scipy.io import savemat

from anisobench.problems import (
    InputError,
    from_arrays,
    get_problem,
    read_measurements,
    write_measurements,
)
from anisobench.problems.files.tables import columns
from support import SHARED, needs_shared

DATA = get_problem("neumann-2d-partial:interior=60,boundary=30,excitations=2").sample(0.01)


@pytest.fixture(scope="module")
def clean(tmp_path_factory):
    write_measurements(DATA, file := tmp_path_factory.mktemp("clean") / "data.csv")
    return file


def assert_same(read, written=DATA, digits=14):
    assert read.domain == written.domain and read.is_box
    assert read.arrays().keys() == written.arrays().keys()
    for name, array in written.arrays().items():
        np.testing.assert_allclose(getattr(read, name), array, rtol=10.0**-digits, err_msg=name)


def each_cell(text, change, separator=","):
    header, *rows = (line.split(",") for line in text.splitlines())
    return (
        "\n".join(separator.join(cells) for cells in [header, *(map(change, r) for r in rows)])
        + "\n"
    )


def in_header(text, change):
    header, rest = text.split("\n", 1)
    return ",".join(map(change, header.split(","))) + "\n" + rest


@pytest.mark.parametrize("ending", [".csv", ".tsv", ".xlsx", ".npz", ".mat"])
@pytest.mark.parametrize("name", ["dirichlet-3d-partial", "neumann-2d-waves:measured=potential"])
def test_every_format_returns_what_was_written(tmp_path, ending, name):
    data = get_problem(name, interior=50, boundary=60).sample(0.01, 0, ["boundary-tensor"])
    write_measurements(data, tmp_path / f"data{ending}")
    assert_same(read_measurements(tmp_path / f"data{ending}"), data)


HABITS = {
    "byte-order mark": lambda t: t.encode("utf-8-sig"),
    "utf-16": lambda t: t.replace("\n", "\r\n").encode("utf-16"),
    "utf-16 unmarked": lambda t: t.encode("utf-16-be"),
    "code page": lambda t: f"Messung bei 20 °C, Größe x\n{t}".encode("cp1252"),
    "old line ends": lambda t: t.replace("\n", "\r"),
    "decimal commas": lambda t: "sep=;\n" + each_cell(t, lambda c: c.replace(".", ","), ";"),
    "quoted decimal commas": lambda t: each_cell(t, lambda c: '"' + c.replace(".", ",") + '"'),
    "tabs": lambda t: each_cell(t, lambda c: c or "NA", "\t"),
    "spaces": lambda t: "% " + each_cell(t, lambda c: f"{c or 'NaN':>26}", " "),
    "fortran": lambda t: each_cell(t, lambda c: c and f"{float(c):.16E}".replace("E", "D")),
    "names": lambda t: in_header(t, lambda name: f" {name.upper()} [m] "),
    "units row": lambda t: t.replace("\n", "\nm,m,,,V/m,V/m\n", 1),
    "comments": lambda t: (
        "Run 7\n# columns: x, y, and more\n\n" + t.replace("\n", "\n\n,,,\n# note\n", 3)
    ),
    "order": lambda t: "\n".join(",".join(line.split(",")[::-1]) for line in t.splitlines()),
    "extra column": lambda t: t.replace("\n", ",remark\n"),
    "trimmed rows": lambda t: re.sub(r",+\n", "\n", t),
}


@pytest.mark.parametrize("habit", HABITS)
def test_habits_of_saving_change_nothing(clean, tmp_path, habit):
    content = HABITS[habit](clean.read_text())
    (file := tmp_path / "data.txt").write_bytes(
        content if isinstance(content, bytes) else content.encode()
    )
    assert_same(read_measurements(file))


def test_matlab_and_excel_habits(clean, tmp_path):
    table = pd.DataFrame(np.genfromtxt(clean, delimiter=",", names=True))
    vectors = {name.upper(): column.to_numpy() for name, column in table.items()}
    savemat(tmp_path / "rows.mat", vectors | {"note": "text"}, oned_as="row")
    savemat(tmp_path / "struct.mat", {"data": vectors})
    with h5py.File(tmp_path / "v73.mat", "w", userblock_size=512) as file:
        for name, values in vectors.items():
            file[name] = values[None]
    with (tmp_path / "v73.mat").open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")
    book = openpyxl.Workbook()
    book.active.append(["about this file"])
    sheet = book.create_sheet("data")
    for row in [
        ["Run 7"],
        [],
        list(table),
        *table.astype(object).where(table.notna(), "#N/A").values.tolist(),
    ]:
        sheet.append(row)
    book.save(tmp_path / "book.xlsx")
    for name in ("rows.mat", "struct.mat", "v73.mat", "book.xlsx"):
        assert_same(read_measurements(tmp_path / name))


def changed_cell(text, row, column, value):
    lines = [line.split(",") for line in text.splitlines()]
    lines[row - 1][lines[0].index(column)] = value
    return "\n".join(map(",".join, lines)) + "\n"


FAULTS = {
    "row 5, column f_1: '1.2.3' is not a number": lambda t: changed_cell(t, 5, "f_1", "1.2.3"),
    "row 5, column f_1: '1_0' is not a number": lambda t: changed_cell(t, 5, "f_1", "1_0"),
    "row 6, column f_2: 'inf' is not finite": lambda t: changed_cell(t, 6, "f_2", "inf"),
    "row 2, column x: '#DIV/0!' is not": lambda t: changed_cell(t, 2, "x", "#DIV/0!"),
    "row 7, column y: a position is missing": lambda t: changed_cell(t, 7, "y", ""),
    "row 8, column g_1: only boundary rows": lambda t: changed_cell(t, 8, "g_1", "1.0"),
    "row 9, column ny: the normal lacks": lambda t: changed_cell(t, 9, "nx", "1.0"),
    "row 4, column x: '1,234' has a comma": lambda t: changed_cell(t, 4, "x", '"1,234"'),
    "thousands separator": lambda t: "x;y;u_1\n1,234;2;3\n",
    "row 3: 13 cells under a header of 12": lambda t: changed_cell(t, 3, "g_2", ",5"),
    "cut off": lambda t: t[:-60],
    "write NaN for a gap": lambda t: t.replace(",", "  "),
    "has the same name": lambda t: t.replace("f_2", "F_1"),
    "excitation 3 has no u_3": lambda t: t.replace("f_2", "f_3"),
    "different units": lambda t: t.replace("x,y", "x [m],y [mm]", 1),
    "no header found": lambda t: t.split("\n", 1)[1],
    "no rows of data": lambda t: t.split("\n")[0],
    "is empty": lambda t: "",
}


@pytest.mark.parametrize("message", FAULTS)
def test_a_broken_file_is_explained(clean, tmp_path, message):
    (file := tmp_path / "broken.csv").write_text(FAULTS[message](clean.read_text()))
    with pytest.raises(InputError, match=f"broken.csv.*{message}"):
        read_measurements(file)


@pytest.mark.parametrize(
    ("right", "wrong"),
    [
        ("f_1", "f1"),
        ("f_1", "f"),
        ("f_1", "f_l"),
        ("g_2", "g-2"),
        ("dudx_2", "dudx2"),
        ("dudx_2", "ddux_2"),
        ("dudy_1", "du/dy_1"),
        ("nx", "n_x"),
        ("f_2", "ff_2"),
    ],
)
def test_a_misspelt_column_is_refused(clean, tmp_path, right, wrong):
    (file := tmp_path / "data.csv").write_text(clean.read_text().replace(right, wrong, 1))
    with pytest.raises(InputError, match=f"did you mean '{right}'"):
        read_measurements(file)


def test_other_columns_are_named_and_a_missing_source_is_zero(clean, tmp_path, caplog):
    (file := tmp_path / "data.csv").write_text(
        clean.read_text().replace("f_1", "heat").replace("f_2", "time")
    )
    assert_same(read_measurements(file), replace(DATA, source=0 * DATA.source))
    assert "heat, time" in caplog.text


def test_limits_pickles_and_damage(clean, tmp_path, monkeypatch):
    np.savez(tmp_path / "objects.npz", x=np.array([{}]), y=np.ones(1))
    with pytest.raises(InputError, match="not real numbers"):
        read_measurements(tmp_path / "objects.npz")
    for ending in (".npz", ".xlsx", ".mat"):
        write_measurements(DATA, file := tmp_path / f"cut{ending}")
        file.write_bytes(file.read_bytes()[:900])
        with pytest.raises(InputError, match=f"cut{ending}.*damaged"):
            read_measurements(file)
    monkeypatch.setattr(columns, "MAX_ROWS", 50)
    with pytest.raises(InputError, match="over the limit of 50 rows"):
        read_measurements(clean)


def test_arrays_of_the_wrong_shape_are_explained():
    with pytest.raises(InputError, match=r"source has shape \(60,\), where \(60, 2\)"):
        from_arrays(DATA.points, gradient=DATA.gradient, source=DATA.source[:, 0])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda sheet: sheet.cell(7, 7, "=2*A7"), "cell G7: the formula has no stored value"),
        (lambda sheet: sheet.cell(1, 7, '="f_"&1'), "cell G1: the formula has no stored value"),
        (lambda sheet: sheet.merge_cells("G3:G9"), "cells G3:G9: they are merged"),
    ],
)
def test_cells_that_only_look_filled_are_refused(tmp_path, change, message):
    write_measurements(DATA, file := tmp_path / "book.xlsx")
    book = openpyxl.load_workbook(file)
    book.active.cell(5, 40, "=1+1")  # beside the table, so of no concern
    book.save(file)
    assert_same(read_measurements(file))
    change(book.active)
    book.save(file)
    with pytest.raises(InputError, match=message):
        read_measurements(file)


def test_other_variables_of_a_mat_file_are_left_alone(clean, tmp_path):
    table = np.genfromtxt(clean, delimiter=",", names=True)
    others = {"stiffness": sparse.eye(100_000, format="csc"), "cells": np.array([1, "a"], object)}
    savemat(file := tmp_path / "d.mat", {n: table[n] for n in table.dtype.names} | others)
    assert_same(read_measurements(file))
    file.write_text("# Created by Octave 9.2.0\n# name: x\n")
    with pytest.raises(InputError, match="save -v7"):
        read_measurements(file)


@needs_shared
def test_files_that_matlab_and_a_script_wrote():
    files = list((SHARED / "data/matlab").glob("*.mat"))
    assert [read_measurements(file).potential.shape for file in files] == [(30, 1)] * 3
    with pytest.raises(InputError, match="the formula has no stored value"):
        read_measurements(SHARED / "samples/uncached-formulas.xlsx")


def test_a_space_may_stand_before_the_number_of_an_excitation(clean, tmp_path):
    text = in_header(clean.read_text(), lambda name: name.replace("_", " ").capitalize())
    (file := tmp_path / "data.csv").write_text(text)
    assert_same(read_measurements(file))
