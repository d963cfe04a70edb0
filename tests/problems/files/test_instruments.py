"""Surveys as instruments and spreadsheets leave them: units, totals, marks and far electrodes."""

from pathlib import Path

import numpy as np
import pytest

from anisobench.problems import InputError, from_experiment
from support import anisobench

GROUND = {"section": "profile", "ground": True}
DIPOLES = np.array([[x, x + 2, x + 2 * n, x + 2 * n + 2] for x in (0, 2, 4) for n in (2, 3)], float)
POLES = np.array([[x, np.inf, x + 2 * n, x + 2 * n + 2] for x in (0, 2, 4) for n in (1, 2)], float)
HEADER = ",El-array,Spa.1,Spa.2,Spa.3,Spa.4,Rho ,Vp  ,In  "


def read(text, **keys):
    Path("line.dat").write_text(text)
    return from_experiment(domain=GROUND, readings={"file": "line.dat"}, **keys).readings()


def ohms(places):
    """On flat ground of 50 ohm metres. A place off the line is a complex number."""
    a, b, m, n = np.transpose(places)
    return 50 / (2 * np.pi) * (1 / abs(a - m) - 1 / abs(a - n) - 1 / abs(b - m) + 1 / abs(b - n))


def lines(*columns, between=" "):
    return "".join(between.join(f"{v:.8g}" for v in row) + "\n" for row in np.c_[*columns])


def syscal(places=DIPOLES, header=HEADER, unit=1.0, rho=50.0, voltage=100.0):
    ones = np.ones(len(places))
    written = np.where(np.isinf(places), 9999999, places / unit)
    rows = lines(written, rho * ones, voltage * ohms(places), 100 * ones, between=",")
    return header + "\n" + "".join(f",Mixed,{row}\n" for row in rows.split())


@pytest.mark.parametrize(
    "text",
    [
        syscal(header=HEADER + "\n,,m,m,m,m,ohm.m,V,mA", voltage=0.1),
        syscal(header=HEADER + "\n,,[ft],[ft],[ft],[ft],-,[mV],[mA]", unit=0.3048),
        syscal(header=",,Spa.1 (feet),Spa.2,Spa.3,Spa.4,Rho,Vp,In", unit=0.3048, rho=50 / 0.3048),
        syscal(header=",,xA (cm),xB (cm),xM (cm),xN (cm),Rho (Ohm.cm),VMN,IAB", unit=0.01, rho=5e3),
        syscal(header=",,xA,xB,xM,xN,Rho,VMN (V),IAB (A)"),
        syscal(header=HEADER + "\n,,-,-,-,-,-,-,-"),
        syscal(header="Line 3\n" * 7 + HEADER + "\n" + "-" * 40),
        syscal(header=HEADER + "\n,,m,m,m,m,ohm.m,mV,mA") + HEADER + "\n,,m,m,m,m,ohm.m,mV,mA\n",
        syscal() + "Mean,,2,4,7,9,50,-165.8,100\nMax,,4,6,10,12,50,-66.3,100\n",
        syscal() + f"Gesamt,,12,24,42,54,300,{100 * ohms(DIPOLES).sum():.3f},600\n",
    ],
)
def test_syscal_with_units_rules_and_totals(here, text):
    readings = read(text)
    assert np.allclose(readings.value, ohms(DIPOLES))
    assert np.allclose(readings.points[:, 0], DIPOLES[:, 2])


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (syscal(voltage=0.1), "Rho is 1000 times what the places, Vp and In give"),
        (syscal(unit=0.5), "Rho is 0.5 times"),
        (syscal(header=HEADER.replace("Vp", "Vp (mA)")), "not known as a voltage"),
        (syscal(header=HEADER + "\n,,yd,yd,yd,yd,,,"), "not known as a length"),
        (syscal(header=HEADER.replace("Vp", "Vp (mV)") + "\n,,m,m,m,m,,V,"), "says 'V' instead"),
    ],
)
def test_syscal_whose_columns_disagree_is_refused(here, text, cause):
    with pytest.raises(InputError, match=cause):
        read(text)


def test_one_contradicted_row_is_left_out(here, caplog):
    readings = read(syscal(voltage=np.array([100, 100, 1000, 100, 100, 100])))
    assert np.allclose(readings.value, np.delete(ohms(DIPOLES), 2))
    assert "1 of 6 readings have a Rho" in caplog.text and "columns El-array" in caplog.text


@pytest.mark.parametrize("has_rho", [True, False])
@pytest.mark.parametrize("summary", [np.sum, np.mean])
@pytest.mark.parametrize("place", [1, 4, 7])
def test_a_summary_under_any_name_leaves_no_electrode_behind(here, has_rho, summary, place):
    rows = syscal(header=HEADER if has_rho else HEADER.replace("Rho", "M")).splitlines(True)
    cells = summary([np.array(row.split(",")[2:], float) for row in rows[1:]], axis=0)
    cells[:4] += 0.3  # off the line's electrodes, as in a longer survey
    rows.insert(place, "Resumen,," + lines(cells[None], between=","))
    readings = read("".join(rows))
    assert np.allclose(readings.value, ohms(DIPOLES))
    assert readings.sensors[:, 0].tolist() == [0, 2, 4, 6, 8, 10, 12]


def test_a_wenner_sounding_keeps_its_readings(here):
    places = np.outer([1, 2, 5, 10, 20, 50], [-1.5, 1.5, -0.5, 0.5])
    assert np.allclose(read(syscal(places)).value, ohms(places))


def test_the_sign_of_rho_never_turns_a_voltage(here):
    assert np.allclose(read(syscal(POLES, rho=-50.0)).value, ohms(POLES))
    assert np.allclose(read(syscal(rho=-50.0, voltage=-100.0)).value, ohms(DIPOLES))


def test_levelled_electrodes_replace_those_of_the_file(here):
    at = [[0.9 * x, 0.1 * x**1.5] for x in range(0, 14, 2)]
    readings = read(syscal(), electrodes={"at": at})
    assert readings.sensors.tolist() == at and np.allclose(readings.value, ohms(DIPOLES))
    with pytest.raises(InputError, match=r"lists 6 places, but .* has 7"):
        read(syscal(), electrodes={"at": at[1:]})


def dipoles(rows, spacing="2"):
    return f"Line\n{spacing}\n3\n{len(rows)}\n0\n0\n" + "\n".join(rows) + "\n0\n0\n"


@pytest.mark.parametrize("between", ["\t", ";", " "])
def test_res2dinv_with_decimal_commas(here, between):
    rows = [row.replace(" ", between) for row in ("0 0.5 1 1.983", "0.5 0.5 2 12.25")]
    with_points = read(dipoles(rows, "0.5"))
    with_commas = read(dipoles(rows, "0.5").replace(".", ","))
    assert np.allclose(with_points.value, [1.983 / (3 * np.pi), 12.25 / (12 * np.pi)])
    assert np.array_equal(with_commas.value, with_points.value)
    assert np.array_equal(with_commas.sensors, with_points.sensors)


@pytest.mark.parametrize(
    ("row", "cause"),
    [
        ("0\t2\t1\t1,983", "decimal comma or a thousands separator"),
        ("0.0\t2.0\t1\t1,189.830", "has a thousands separator"),
        ("0 2 1 1'189.83", "has a thousands separator"),
        ("0 2 1 1 189.83", "5 numbers in place of 4. Does one have a thousands separator"),
        ("0,2,1,1,983", "5 numbers in place of 4"),
    ],
)
def test_res2dinv_drops_no_digits(here, row, cause):
    with pytest.raises(InputError, match=cause):
        read(dipoles([row]))


def general(places, flag=0, ending="0\n"):
    pairs = np.insert(places, [1, 2, 3, 4], 0, axis=1)
    rows = lines(np.full(len(places), 4), pairs, ohms(POLES))
    return f"Line\n2\n11\n0\nType of measurement\n1\n6\n{flag}\n0\n{rows}{ending}"


@pytest.mark.parametrize("far", [999, 99999, -99999, 9999.9, 1e6])
def test_an_electrode_at_nines_or_far_away_is_remote(here, caplog, far):
    places = np.where(np.isinf(POLES), far, POLES)
    ground = f"Topography in separate list\n1\n3\n0 5\n10 5\n{far} 0\n1\n"
    electrodes = "".join(f"{x} 0\n" for x in (far, 0, 2, 4, 6, 8, 10))
    numbers = np.where(np.isinf(POLES), 1, POLES / 2 + 2)
    unified = f"7\n# x z\n{electrodes}6\n# a b m n r\n{lines(numbers, ohms(POLES))}"
    for text in (general(places), general(places, 1, ground), unified):
        caplog.clear()
        readings = read(text)
        assert "taken to be at infinity" in caplog.text
        assert readings.sensors[:, 0].tolist() == [0, 2, 4, 6, 8, 10]
        assert np.allclose(readings.value, ohms(POLES))


def test_an_electrode_at_999_on_a_long_line_is_not_remote(here):
    assert len(read(dipoles(["990 3 1 50", "0 3 1 50"], "3")).sensors) == 8
    assert len(read(general(np.where(np.isinf(POLES), 999, POLES + 995))).sensors) == 6
    assert read(unified("r", "5").replace(" 0\n", " 999\n")).sensors[:, 1].tolist() == [999] * 4


@pytest.mark.parametrize("kind", ["Exact", "Approximate"])
def test_res2dinvs_stated_remote_electrodes(here, kind):
    x, spacing = np.array([[0, 2], [2, 2], [0, 8.0]]).T
    ideal = 50 / (2 * np.pi * spacing)
    measured = ohms(np.c_[x, [-60 + 15j] * 3, x + spacing, [110] * 3])
    rho = np.full(3, 50) if kind == "Exact" else 50 * measured / ideal
    header = (
        "Line\n2\n2\nRemote electrodes included\nC2 remote electrode X, Y and Z location\n"
        f"-60.0,15.0,0.0\nP2 remote electrode\n110,0,0\n{kind} Geometric factor used\n3\n0\n0\n"
    )
    assert np.allclose(read(header + lines(x, spacing, rho) + "0\n").value, ideal)


def test_a_stated_remote_electrode_in_a_general_array(here):
    measured = ohms(np.where(np.isinf(POLES), -60, POLES))
    rows = lines(np.full(6, 3), np.insert(POLES[:, [0, 2, 3]], [1, 2, 3], 0, axis=1), measured)
    remote = "Remote electrodes included\nC2 remote electrode\n-60,0,0\nExact Geometric factor\n"
    text = f"Line\n2\n11\n0\n{remote}Type of measurement\n1\n6\n0\n0\n{rows}0\n"
    assert np.allclose(read(text).value, ohms(POLES))


def test_both_routes_for_resipys_slope_keep_its_length(here, caplog):
    places = np.where(np.isinf(POLES), 99999, POLES)
    slope = [[x, x / 2] for x in range(0, 12, 2)]

    def exported(flag):
        return general(places, flag, f"Topography in separate list\n{flag}\n6\n{lines(slope)}1\n")

    assert read(exported(2), electrodes={"at": slope}).sensors.tolist() == slope
    assert "10 m are 8.66 m on the map" in caplog.text
    assert read(exported(1)).sensors.tolist() == slope


def unified(names, *values, axes="x z"):
    return f"4\n# {axes}\n0 0\n1 0\n2 0\n3 0\n1\n# a b m n {names}\n1 4 2 3 {' '.join(values)}\n"


def test_the_unified_format_converts_its_units_and_checks_its_columns(here, caplog):
    readings = read(unified("r/kOhm u/uV i/uA ip", "0.2005 400.1 2.001 7", axes="x/ft z"))
    assert readings.value == pytest.approx(200.5) and readings.sensors[1, 0] == 0.3048
    assert "ignored the columns ip" in caplog.text
    with pytest.raises(InputError, match="column u is 1000 times what i and r give"):
        read(unified("r u i", "0.2005 401 2"))
    with pytest.raises(InputError, match="not known as a resistance"):
        read(unified("r/mV", "200"))


def test_the_unified_format_under_a_title(here):
    assert read("Line 3, north field\n\n" + unified("r", "5")).value == pytest.approx(5)


@pytest.mark.parametrize(
    "text",
    [
        "time,a,b,m,n,vmn_[mV],r_[Ohm]\n0.5,1,4,2,3,50.9,8.7\n3.5,2,5,3,4,50.8,8.8\n",
        "* 4point *\n* Electrode [ 1] x y z (m) = 0 0 0\n* * num A B M N I U\n1 1 4 2 3 5 7\n",
        "ARES II\nC1[el]\tC2[el]\tP1[el]\tP2[el]\tI[mA]\n0\t3\t1\t2\t5.1\n1\t4\t2\t3\t6.3\n",
        "! ID X Y Z\n1,1 0.0 0.0 0.0\n#elec_end\n000001 1,1 1,4 1,2 1,3 +8.7 +0.1\n",
        "num A B M N U X Y\n1 1 2 4 3 29.2 3.75 0\n2 1 2 5 4 10.3 5 0\n",
        "\n0  { first station }\n2020-01-01 ver. 2\n4  { spacing }\n1\nDIP 5\n6 1\n0\n"
        + lines(DIPOLES, ohms(DIPOLES), np.ones((6, 3))),
        lines(DIPOLES, ohms(DIPOLES)),
    ],
)
def test_any_file_that_no_reader_takes_gets_one_message(here, text):
    advice = "The files that are read are .* unified format"
    with pytest.raises(InputError, match=advice):
        read(text)
    for command in (("init", "line.dat"), ("solve", "line.dat", "--dry-run")):
        status, said = anisobench(*command)
        assert status == 2 and "unified format" in " ".join(said.split())
