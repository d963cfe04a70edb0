"""Instruments' files. Their readings are those of uniform flat ground, by the textbook."""

from pathlib import Path

import numpy as np
import pytest

from anisobench.problems import InputError, from_experiment, read_experiment
from support import SHARED, anisobench, needs_shared

GROUND = {"section": "profile", "ground": True}
RESISTIVITY = 50.0
ARRAYS = {  # the code: a row's spacing and factor, and then the places of its electrodes
    "Wenner": (1, "2", [10, 12, 14, 16]),
    "pole-pole": (2, "2", [10, 12]),
    "dipole-dipole": (3, "2 3", [10, 12, 18, 20]),
    "Wenner beta": (4, "2", [10, 12, 14, 16]),
    "Wenner gamma": (5, "2", [10, 12, 14, 16]),
    "pole-dipole": (6, "2 3", [10, 16, 18]),
    "reverse pole-dipole": (6, "2 -3", [10, 12, 18]),
    "Schlumberger": (7, "2 3", [10, 16, 18, 24]),
}
FACTORS = dict(zip(ARRAYS, 2 * np.pi * np.array([2, 2, 60, 6, 3, 24, 24, 12])))


def read(text, domain=GROUND):
    Path("survey.dat").write_text(text)
    return from_experiment(domain=domain, readings={"file": "survey.dat"})


def over_flat_ground(data):
    """Each reading over that of uniform ground."""
    readings = data.readings()
    expected = np.zeros(len(readings))
    for row, k in enumerate(readings.excitation):
        for well in data.survey.wells(k):
            for sensor, sign in ((readings.sensor[row], 1), (readings.reference[row], -1)):
                if sensor >= 0:
                    distance = np.linalg.norm(readings.sensors[sensor] - well.at)
                    expected[row] += sign * well.rate * RESISTIVITY / (2 * np.pi * distance)
    return readings.value / expected


@pytest.mark.parametrize("is_midpoint", [0, 1])
@pytest.mark.parametrize("name", ARRAYS)
def test_the_standard_arrays_of_res2dinv(here, name, is_midpoint):
    code, row, places = ARRAYS[name]
    x = (places[0] + places[-1]) / 2 if is_midpoint else places[0]
    data = read(f"7\n2.0\n{code}\n1\n{is_midpoint}\n0\n{x} {row} {RESISTIVITY}\n0\n0\n")
    assert data.readings().sensors.tolist() == [[place, 0] for place in places]
    assert abs(data.readings().value[0]) == pytest.approx(RESISTIVITY / FACTORS[name])
    assert over_flat_ground(data) == pytest.approx(1)


def general(rows, location=1, is_resistance=0, header="0\n", ending="0\n"):
    kind = f"Type of measurement (0=app. resistivity,1=resistance)\n{is_resistance}\n"
    return f"Line\n5\n11\n0\n{kind}{len(rows)}\n{location}\n{header}" + "\n".join([*rows, ending])


def test_the_general_array_with_poles_errors_and_polarisation(here):
    header = "1\nChargeability\nmV/V\n0.1,1\nError estimate for data present\nType of error\n0\n"
    rows = ["4 0 0 15 0 5 0 10 0 50 1 7 2", "3, 15,0, 5,0, 0,0, 50,2,7,2", "2 5 0 15 0 50 3 7 2"]
    data = read(general(rows, header=header))
    readings = data.readings()
    assert over_flat_ground(data) == pytest.approx(1)
    assert readings.deviation / abs(readings.value) == pytest.approx([0.02, 0.04, 0.06])
    assert read(general(rows, is_resistance=1, header=header)).readings().value.tolist() == [50] * 3


SLOPE = [[0, 0], [4, 3], [8, 6], [13, 6]]


@pytest.mark.parametrize(
    "text",
    [
        "Line\n5\n1\n1\n0\n0\n0 5 50\n1\n4\n-7 0\n0 0\n8 6\n20 6\n2\n0\n",
        "Line\n5\n1\n1\n0\n0\n0 5 50\n2\n3\n0 0\n10 6\n15 6\n1\n0\n",
        general(["4 0 0 15 6 5 3 10 6 50"], location=2),
        general(["4 0 0 13 6 4 3 8 6 50"], location=1),
        general(
            ["4 0 0 15 0 5 0 10 0 50"], 2, ending="Topography in separate list\n2\n2\n0,0\n10,6\n1"
        ),
        general(
            ["4 0 0 13 0 4 0 8 0 50"], 1, ending="Topography in separate list\n1\n2\n0,0\n8,6\n1"
        ),
    ],
)
def test_topography_in_each_of_its_forms(here, text):
    assert np.allclose(read(text).readings().sensors, SLOPE)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("Line\n5\n1\n1\n0\n0\n0 5 50\n5 5 50\n0\n", "row 8: .* it states as the last"),
        ("Line\n5\n1\n2\n0\n0\n0 5 50\n0\n0\n", "row 8: expected reading 2 of 2"),
        ("Line\n5\n12\n1\n0\n0\n", "cross-borehole array is not read"),
        ("Line\n5\n1\n1\n0\n0\n0 5 50\n2\n2\n0 0\n5 9\n1\n", "Are the distances horizontal"),
        (general(["4 0 -1 0 -4 0 -2 0 -3 50"]), "Export resistances"),
        (
            "3\n# x y\n0 -1\n0 -2\n0 -1\n1\n# a b m n r\n1 2 3 0 5\n",
            "electrodes 1 and 3 lie at one place",
        ),
    ],
)
def test_what_cannot_be_read_is_named(here, text, cause):
    with pytest.raises(InputError, match=cause):
        read(text)


def test_a_survey_in_one_borehole(here):
    data = read("4\n# x z\n0 -1\n0 -2\n0 -3\n0 -4\n1\n# a b m n r\n1 4 2 3 5\n")
    assert data.domain.upper[1] == 0 and len(data.readings()) == 1


@pytest.mark.parametrize(
    "header",
    [
        ",El-array,Spa.1,Spa.2,Spa.3,Spa.4,Rho ,Dev., M  ,Vp  ,In  ",
        "#,Name,xA (m),xB (m),xM (m),xN (m),Rho (Ohm.m),Dev. Rho (%),M (mV/V),VMN (mV),IAB (mA)",
    ],
)
@pytest.mark.parametrize("has_signs", [True, False])
def test_syscal(here, header, has_signs):
    rows = [([0, 2, 8, 10], -120), ([0, 6, 2, 4], 4), ([2, 9999999, 8, 10], 48)]
    lines = [header]
    for places, factor in rows:
        millivolts = 200 * RESISTIVITY / np.pi / (factor if has_signs else abs(factor))
        lines.append(f"1,Mixed,{','.join(map(str, places))},50,0.1,0,{millivolts},200")
    assert over_flat_ground(read("\n".join(lines))) == pytest.approx(1)


@needs_shared
def test_one_line_gives_the_same_readings_in_three_formats():
    folder = SHARED / "samples/two-layer-line"
    first, *others = (read_experiment(file) for file in sorted(folder.glob("*.toml")))
    for data in others:  # the formats differ in which electrode of a dipole is the positive one
        assert np.allclose(over_flat_ground(data), over_flat_ground(first), 2e-4)
        assert np.array_equal(data.readings().points, first.readings().points)


def test_apparent_resistivity_on_a_block_has_the_blocks_own_factor(here):
    electrodes = "".join(f"{x} 0.5 1\n" for x in (1, 8, 12, 19))
    rod = {"lower": [0, 0, 0], "upper": [20, 1, 1]}
    data = read(f"4\n# x y z\n{electrodes}1\n# a b m n rhoa\n1 4 2 3 1\n", rod)
    assert data.readings().value == pytest.approx(4, 1e-3)  # the length over the cross-section


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("2\n1 3 4 1 2 -1.05\n2 4 5 1 2 -0.28\n", "R2"),
        ("Advanced Geosciences, Inc. SuperSting R8\nUnit: meter\n1,USER,2024,1.5,0,0,0\n", "AGI"),
        ("N\tTime\tA(x)\tA(y)\tA(z)\tR(Ohm)\n1\t0\t0\t0\t0\t1.5\n", "ABEM"),
        ("A,B,M,N,time,Vmn [mV],I [mA],R [ohm]\n1,4,2,3,0,10,2,5\n", "OhmPi"),
    ],
)
def test_other_instruments_are_named_with_what_to_export(here, text, cause):
    with pytest.raises(InputError, match=f"{cause}.* Export"):
        read(text)
    for command in (("init", "survey.dat"), ("solve", "survey.dat", "--dry-run")):
        status, said = anisobench(*command)
        assert status == 2 and cause in said


@pytest.mark.parametrize("text", ["x,y,z\n0,0,0\n1,0,0\n", "7 1.5 9 2.5 3\n" * 40])
def test_init_refuses_what_holds_no_readings_that_it_understands(here, text):
    Path("odd.txt").write_text(text)
    assert anisobench("init", "odd.txt")[0] == 2 and not Path("experiment.toml").exists()


def test_a_gentle_slope_keeps_its_elevations(here):
    rows = [
        "4 " + " ".join(f"{5 * j} {100 + 0.075 * j:.3f}" for j in (i, i + 3, i + 1, i + 2)) + " 1"
        for i in range(20)
    ]
    x, z = read(general(rows, is_resistance=1)).readings().sensors.T
    assert np.allclose(z, 100 + 0.015 * x) and len(x) == 23


@pytest.mark.parametrize("name", ARRAYS)
def test_resistances_in_a_standard_array_are_positive_and_may_have_gaps(here, caplog, name):
    code, row, places = ARRAYS[name]
    rows = f"{places[0]} {row} {RESISTIVITY / FACTORS[name]}\n{places[0]} {row} NaN\n"
    data = read(f"Line\n2.0\n{code}\nType of measurement\n1\n2\n0\n0\n{rows}0\n0\n")
    assert over_flat_ground(data) == pytest.approx(1)
    assert "1 of 2 readings are missing" in caplog.text


def test_rows_beyond_the_stated_count_are_refused(here):
    electrodes = "5\n#x z\n" + "".join(f"{x} 0\n" for x in range(5))
    with pytest.raises(InputError, match="row 11: it holds more readings than the 1"):
        read(electrodes + "1\n#a b m n r\n1 4 2 3 1.0\n2 5 3 4 1.1\n")
