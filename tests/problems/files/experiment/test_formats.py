"""Readings as other programs write them. Each test on a genuine file has a twin."""

import subprocess
import sys
from importlib.util import find_spec

import meshio
import numpy as np
import pandas as pd
import pytest

from anisobench.problems import InputError, from_experiment
from anisobench.problems.files.tables.image import read_frames
from support import SHARED, needs_shared

POINTS = np.array([[0.0, 0], [1, 0], [0, 1], [1, 1]])
VALUES = [20.5, 21.5, 22.5, 23.5]
TEXTS = {
    "COMSOL text": (
        "% Model:   m.mph\n% Dimension:  2\n% Description: Temperature, x y\n% x      y      T "
        "(K) @ t=0, p=1    T (K) @ t=5, p=1\n0 0 1 20.5\n1 0 1 21.5\n0 1 1 22.5\n1 1 1 23.5\n"
    ),
    "COMSOL CSV": (
        '% Model,m.mph\n% Nodes,4\n% Length unit,m\n% X,Y,"T (K) @ t=5, p=1"\n0,0,20.5\n'
        '1,0,21.5\n0,1,22.5\n1,1,23.5\n'
    ),
    "ParaView": (
        '"T","vtkOriginalPointIds","Points:0","Points:1","Points:2"\n20.5,1,0,0,0\n'
        '21.5,2,1,0,0\n22.5,3,0,1,0\n23.5,4,1,1,0\n'
    ),
    "Tecplot point": (
        'TITLE = "a"\nVARIABLES = "X", "Y", "T"\nZONE T="z", I=2, J=2, F=POINT\n0 0 20.5\n1 0 '
        '21.5\n0 1 22.5\n1 1 23.5\n'
    ),
    "Tecplot block": (
        '# by hand\nVARIABLES = "X"\n"Y"\n"k"\n"T"\nZONE NODES=4, ELEMENTS=2, '
        'ZONETYPE=FETRIANGLE\n DATAPACKING=BLOCK, VARLOCATION=([3]=CELLCENTERED)\n0 1 0 1\n2*0, '
        '2*1\n7 7\n2.05D1 21.5 22.5 23.5\n1 2 3\n2 4 3\n'
    ),
}  # fmt: skip


def readings_of(file, domain=None, **keys):
    return from_experiment(
        domain=domain or {"lower": [0, 0], "upper": [1, 1]},
        condition=[{"on": "all", "potential": "x"}],
        readings={"file": file, **keys},
    ).readings()


def assert_read(readings):
    assert readings.value.tolist() == VALUES and np.array_equal(readings.points, POINTS)


@pytest.mark.parametrize("name", TEXTS)
def test_text_exports(tmp_path, name):
    (file := tmp_path / "export.txt").write_text(TEXTS[name])
    assert_read(readings_of(file, u="T (K) @ t=5, p=1" if "COMSOL" in name else "T"))
    with pytest.raises(InputError, match=r"readings.u: .* no column 'Temp'. It has .*'T"):
        readings_of(file, u="Temp")


@pytest.mark.parametrize("ending", ["vtu", "vtk", "xdmf"])
def test_point_data(tmp_path, ending):
    arrays = {"T": np.array(VALUES), "q": np.c_[VALUES, VALUES, VALUES] - [1, 0, 1]}
    mesh = meshio.Mesh(np.c_[POINTS, np.zeros(4)], [("triangle", [[0, 1, 2], [1, 3, 2]])], arrays)
    mesh.write(file := tmp_path / f"field.{ending}")
    assert_read(readings_of(file, u="T"))
    assert_read(readings_of(file, u="q:1"))


@pytest.mark.skipif(not find_spec("dolfinx_solver"), reason="DOLFINx is not installed")
def test_files_that_dolfinx_writes(here):
    script = """
import dolfinx_solver, dolfinx
from mpi4py import MPI
mesh = dolfinx.mesh.create_unit_square(MPI.COMM_SELF, 3, 3)
u = dolfinx.fem.Function(dolfinx.fem.functionspace(mesh, ("Lagrange", 1)), name="T")
u.interpolate(lambda x: x[0] + 10 * x[1])
with dolfinx.io.XDMFFile(mesh.comm, "u.xdmf", "w") as file:
    file.write_mesh(mesh)
    file.write_function(u)
with dolfinx.io.VTKFile(mesh.comm, "u.pvd", "w") as file:
    file.write_function(u)
"""
    subprocess.run([sys.executable, "-c", script], check=True)
    for file in ("u.xdmf", next(here.glob("*.vtu"))):
        readings = readings_of(file, u="T")
        assert len(readings) == 16 and np.allclose(readings.value, readings.points @ [1, 10])


def test_a_cameras_matrix_has_its_first_row_on_top(tmp_path):
    rows = "\n".join(f"{'Frame 1' * (r == 0)};{r},0;{r},1;{r},2;{r},3;" for r in (0, 1))
    (file := tmp_path / "ir.csv").write_text(f"File: IR_7.jpg\nEmissivity;0,95\n\n{rows}\n")
    readings = readings_of(file, pixel=0.1, origin=[0.5, 0.2])
    assert np.allclose(readings.value, [0, 0.1, 0.2, 0.3, 1, 1.1, 1.2, 1.3])
    assert np.allclose(readings.points[[0, -1]], [[0.55, 0.35], [0.85, 0.25]])


ELECTRODES = "4 # electrodes\n# x y z\n0.1 0.1 0\n0.9 0.1 0\n0.9 0.9 0\n0.1 0.9 0\n"


@pytest.mark.parametrize(
    "rows",
    [
        "# a b m n r err\n1 2 3 4 -5 0.02\n2 3 4 1 8 0.02\n",
        "#A B M N U/mV I/mA err/%\n1 2 3 4 -50 10 2\n2 3 4 1 80 10 2\n0\n",
        "# a b m n err k r rhoa valid\n1 2 3 4 .02 -2 0 10 1\n2 3 4 1 .02 2 0 16 1\n1 3 2 4 1 1 "
        "0 1 0\n",
    ],
)
def test_the_unified_data_format(tmp_path, rows):
    count = sum(len(line) > 5 for line in rows.splitlines()) - 1
    (file := tmp_path / "survey.dat").write_text(f"{ELECTRODES}{count}\n{rows}")
    data = from_experiment(domain={"lower": [0, 0], "upper": [1, 1]}, readings={"file": file})
    readings, wells = data.readings(), data.experiment.setup.excitations[1].wells
    assert np.allclose(readings.value, [-5, 8]) and np.allclose(readings.deviation, [0.1, 0.16])
    assert readings.sensors[readings.reference].tolist() == [[0.1, 0.9], [0.1, 0.1]]
    assert [(well.at, well.rate) for well in wells] == [((0.9, 0.1), 1), ((0.9, 0.9), -1)]


def test_a_line_of_electrodes_on_the_ground_is_no_slab(tmp_path):
    (file := tmp_path / "line.dat").write_text(
        "4\n# x z\n1 0\n2 0\n3 0\n4 0\n1\n# a b m n r\n1 4 2 3 5\n"
    )
    with pytest.raises(InputError, match="current spreads in 3D"):
        from_experiment(domain={"lower": [0, -3], "upper": [5, 0]}, readings={"file": file})
    assert (
        from_experiment(
            domain={"lower": [0, -3, -3], "upper": [5, 3, 0]}, readings={"file": file}
        ).dim
        == 3
    )


@needs_shared
@pytest.mark.parametrize(
    ("file", "column", "dim", "count", "first"),
    [
        ("comsol/poisson1_cg_data.dat", "u (1)", 2, 1246, 0.9163394496968521),
        ("paraview/probe0.1.csv", "p", 2, 283, -0.49662),
        ("tecplot/flow.tec", "P", 2, 441, -48.7102),
        ("tecplot/tecplot_ascii.dat", "X Velocity", 3, 180, None),
    ],
)
def test_genuine_exports(file, column, dim, count, first):
    domain = {"lower": [-50] * dim, "upper": [50] * dim}
    readings = readings_of(SHARED / "data" / file, domain, u=column)
    assert len(readings) == count and first in (None, readings.value[0])


def test_numbered_rows_and_columns_are_no_pixels_and_an_empty_row_keeps_its_place(tmp_path):
    matrix = 20 + np.arange(36.0).reshape(6, 6) / 7
    matrix[2] = np.nan
    pd.DataFrame(matrix).to_csv(file := tmp_path / "ir.csv")
    assert np.allclose(read_frames(file), [matrix], equal_nan=True)
    pd.DataFrame(matrix).to_csv(file, header=False, index=False)
    assert np.allclose(read_frames(file), [matrix], equal_nan=True)
    file.write_text("#DIV/0!," + file.read_text().partition(",")[2])
    with pytest.raises(InputError, match="row 1, column 1"):
        read_frames(file)
