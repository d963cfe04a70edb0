"""Files that are easily misread, each with the value that is right."""

import logging
from pathlib import Path

import meshio
import numpy as np
import openpyxl
import pytest
from scipy.io import savemat

from anisobench.problems import InputError, from_experiment
from anisobench.problems.files.meshes.reading import read_mesh, read_regions
from support import SHARED, needs_shared

SQUARE = {"lower": [0, 0], "upper": [1, 1]}
DRIVEN = [{"on": "xmin", "potential": 0}, {"on": "xmax", "flux": 1}]
SIX = "6\n# x y\n.1 .1\n.9 .1\n.9 .9\n.1 .9\n.5 .3\n.3 .6\n"


def table(text, name="t.csv", domain=SQUARE, **readings):
    if text is not None:
        Path(name).write_text(text)
    return from_experiment(
        domain=domain, condition=DRIVEN, readings={"file": name, **readings}
    ).readings()


def survey(header, *rows, electrodes=SIX, readings=None, **keys):
    Path("s.dat").write_text(f"{electrodes}{len(rows)}\n# {header}\n" + "\n".join(rows) + "\n")
    keys = {"domain": SQUARE} | keys
    return from_experiment(readings={"file": "s.dat", **(readings or {})}, **keys)


def test_comsols_commas_belong_to_their_names(here):
    text = "% x,y,T (K) @ q=1, h=1,T (K) @ q=2, h=1\n.1,.2,3,5\n.3,.4,4,6\n"
    assert table(text, u="T (K) @ q=2, h=1").value.tolist() == [5, 6]
    with pytest.raises(InputError, match="no row has more than 3"):
        table("x,y,T, hot,S\n.1,.2,3\n.3,.4,4\n", u="T")


@pytest.mark.parametrize("gap", ["", "#N/A", "NaN"])
def test_a_pictures_empty_margin_keeps_its_place(here, gap):
    rows = [[gap, 9, 7, 8, 6]] * 4 + [[gap] * 5]
    points = table("\n".join(",".join(map(str, row)) for row in rows), pixel=0.2).points
    assert np.allclose([points.min(axis=0), points.max(axis=0)], [[0.3, 0.3], [0.9, 0.9]])


def test_labels_with_a_hash_are_rows(here):
    assert len(table("well,x,y,u\n#1,.1,.1,3\nW2,.9,.1,4\n# a remark, of, four, parts\n")) == 2
    with pytest.raises(InputError, match="part of a label"):
        table("well,x,y,u\n1,.1,.1,3\n#2,.9,.1,4\n")
    book = openpyxl.Workbook()
    for row in (["well", "x", "y", "u"], ["# 1", 0.1, 0.1, 3], ["#2", 0.2, 0.1, 4]):
        book.active.append(row)
    book.create_sheet("notes").append(["measured by", "the night shift"])
    book.save("t.xlsx")
    assert table(None, "t.xlsx").value.tolist() == [3, 4]


def test_paraviews_mask_gives_gaps_and_its_times_give_columns(here):
    masked = "u,vtkValidPointMask,Points:0,Points:1\n3,1,.1,.1\n0,0,.5,.5\n"
    assert table(masked).value.tolist() == [3]
    timed = (
        "TimeStep,Time,T,Points:0,Points:1\n0,0,3,.1,.1\n0,0,3,.9,.1\n1,.1,4,.1,.1\n1,.1,5,.9,.1\n"
    )
    for time in ("0.1", "0.10000000000000001"):
        assert table(timed, u=f"T @ t={time}").value.tolist() == [4, 5]
    with pytest.raises(InputError, match="T @ t=0"):
        table(timed, u="T")


def item(shape, text):
    return f'<DataItem Dimensions="{shape}">{text}</DataItem>'


GEOMETRY = f'<Geometry GeometryType="XY">{item("4 2", "0 0 1 0 1 1 0 1")}</Geometry>'
TRIANGLES = f'<Topology TopologyType="Triangle">{item("2 3", "0 1 2 0 2 3")}</Topology>'


def test_xdmf_with_a_list_of_times_and_with_tags(here):
    steps = "".join(
        f'<Grid>{TRIANGLES}{GEOMETRY}<Attribute Name="T">{item(4, values)}</Attribute></Grid>'
        for values in ("1 1 1 1", "2 2 2 2")
    )
    times = f'<Time TimeType="List">{item(2, "0 7")}</Time>'
    series = f'<Grid CollectionType="Temporal">{times}{steps}</Grid>'
    tags = f'<Attribute Name="f" Center="Cell">{item(1, 5)}</Attribute>'
    facets = f'<Grid><Topology TopologyType="PolyLine">{item("1 2", "1 2")}</Topology>{tags}</Grid>'
    text = f"<Xdmf><Domain>{series}{facets}</Domain></Xdmf>"
    assert [table(text, "t.xdmf", u=f"T @ t={t}").value[0] for t in (0, 7)] == [1, 2]
    mesh = read_mesh(Path("t.xdmf"))
    assert mesh.facet_centres[mesh.in_group("5")].tolist() == [[1, 0.5]]


def test_tecplots_plain_list_of_locations_and_its_repeats(here):
    zone = "ZONE N=3, E=1, DATAPACKING=BLOCK, VARLOCATION=(NODAL,NODAL,CELLCENTERED,NODAL)"
    text = f'VARIABLES="X","Y","K","u"\n{zone}\n0 1 0\n0 0 1\n7\n20 21 22\n1 2 3\n'
    assert sorted(table(text).value) == [20, 21, 22]
    with pytest.raises(InputError, match="repeat counts"):
        table('VARIABLES="X","Y","u"\nZONE I=40000000\n120000000*1\n')


def test_errors_use_the_files_own_names_and_guess_the_slip(here):
    with pytest.raises(InputError, match="column T: 'warm'"):
        table("x,y,T\n.1,.1,3\n.2,.2,warm\n", u="T")
    with pytest.raises(InputError, match="sign of y"):
        table("x,y,u\n10,3,1\n20,17,2\n", domain={"lower": [0, -20], "upper": [6000, 0]})
    with pytest.raises(InputError, match="more than 5000 columns"):
        table("x,y,u," + ",".join(f"c{n}" for n in range(5000)) + "\n.1,.1,1\n")


@pytest.mark.parametrize(
    ("header", "row", "value", "deviation"),
    [
        ("r err/Ohm", "200 0.5", 200, 0.5),
        ("rho std", "200 0.01", 200, 2),
        ("imp error/%", "200 1", 200, 2),
        ("z err", "200 0.01", 200, 2),
        ("u/i err\n# measured with a meter", "200 0.01", 200, 2),
        ("v/mV i/mA err/mV", "400 2 4", 200, 2),
        ("rs k err", "400 2 0.01", 200, 2),
        ("rhos k err/Ohmm", "400 2 4", 200, 2),
    ],
)
def test_the_tokens_of_the_unified_format(here, header, row, value, deviation):
    readings = survey(f"a b m n {header}", f"1 2 3 4 {row}").readings()
    assert np.allclose([readings.value, readings.deviation], [[value], [deviation]])


def test_invalid_rows_are_left_out_and_counted(here, caplog):
    rows = ("1 2 3 4 200", "1 2 5 6 0", "1 2 5 5 7", "1 2 3 5 -9999", "1 2 1 5 3")
    with caplog.at_level(logging.WARNING):
        assert len(survey("a b m n r", *rows, readings={"missing": [-9999]}).readings()) == 1
    assert (
        "2 of 5 readings are missing or zero" in caplog.text
        and "2 of 5 readings use" in caplog.text
    )


@pytest.mark.parametrize("row", ["0 2 3 4", "1 2 0 4"])
def test_the_electrode_at_infinity_may_come_first(here, row):
    held = [{"on": "all", "potential": 0}]
    assert survey("a b m n r", f"{row} 200", condition=held).readings().value.tolist() == [-200]


def test_a_survey_must_say_what_its_section_is(here):
    holes = "12\n# x z\n" + "".join(f"{x} {-z}\n" for x in (0, 8) for z in range(1, 7))
    for domain in (
        {"lower": [-20, -40], "upper": [28, 0]},
        {"lower": [0, -6], "upper": [8, -1]},
        {"ground": True},
    ):
        with pytest.raises(InputError, match="section"):
            survey("a b m n r", "1 7 2 8 1", electrodes=holes, domain=domain)
    with pytest.raises(InputError, match="in mm"):
        survey("a b m n r", "1 2 3 4 1", electrodes=SIX.replace("x y", "x/mm y/mm"))


def test_apparent_resistivities_get_their_geometric_factors(here):
    line, ground = "4\n# x z\n0 0\n2 0\n4 0\n6 0\n", {"ground": True, "section": "profile"}
    wenner = survey("a b m n rhoa", "1 4 2 3 100", electrodes=line, domain=ground)
    assert wenner.readings().value == pytest.approx(100 / (2 * np.pi * 2))
    corners = "4\n# x y\n0 0\n1 0\n1 1\n0 1\n"
    van_der_pauw = survey("a b m n rhoa", "1 2 4 3 100", electrodes=corners)
    assert van_der_pauw.readings().value == pytest.approx(100 * np.log(2) / np.pi, rel=1e-3)


def test_a_tanks_matrices_and_their_baseline(here):
    pattern = (np.eye(8) - np.eye(8, k=-1))[:, :7]
    values = np.arange(1.0, 15)
    savemat("now.mat", {"Inj": pattern[:, :2], "Mpat": pattern, "Uel": values})
    np.savez("ref.npz", Injref=2 * pattern[:, :2].T, Mpat=pattern, Uelref=6 * values.reshape(2, 7))
    names = {
        "file": "now.mat",
        "baseline": "ref.npz",
        "currents": "Inj",
        "pattern": "Mpat",
        "u": "Uel",
    }
    keys = {"domain": {"centre": [0, 0], "radius": 1}, "electrodes": {"width": 0.2, "first": 0}}
    readings = from_experiment(readings=names, **keys).readings()
    assert np.allclose([readings.value, readings.baseline], [values, 3 * values])
    assert np.allclose(readings.points[2], [0, 1])
    with pytest.raises(InputError, match=r"no variable 'V'\. It has Inj"):
        from_experiment(readings=names | {"u": "V"}, **keys)


def test_a_slit_stays_open_and_loose_cells_are_joined(here):
    points = np.array([[0, 0], [1, 0], [1, 1], [0, 1], [0.5, 0.5], [0, 0.5], [0, 0.5]])
    cells = np.array([[0, 1, 4], [1, 2, 4], [2, 3, 4], [3, 6, 4], [5, 0, 4]])
    meshio.write_points_cells("slit.vtu", np.pad(points, ((0, 0), (0, 1))), [("triangle", cells)])
    assert read_mesh(Path("slit.vtu")).areas.sum() == pytest.approx(5)
    cube = np.array([[x, y, z] for z in (0, 1) for x, y in points[:4]])
    halves = np.vstack(
        [cube * [0.5, 1, 1], (cube * [0.5, 1, 1] + [0.5, 0, 0])[[1, 2, 3, 0, 5, 6, 7, 4]]]
    )
    meshio.write_points_cells("loose.vtu", halves, [("hexahedron", np.arange(16).reshape(2, 8))])
    assert read_mesh(Path("loose.vtu")).areas.sum() == pytest.approx(6)


def test_gmsh_groups_may_overlap_and_cells_may_have_none(here):
    Path("m.msh").write_text(
        "$MeshFormat\n4.1 0 8\n$EndMeshFormat\n"
        "$Entities\n0 1 1 0\n1 0 0 0 1 0 0 2 1 2 0\n1 0 0 0 1 1 0 0 0\n$EndEntities\n"
        "$Nodes\n1 3 1 3\n2 1 0 3\n1 2 3\n0 0 0 1 0 0 0 1 0\n$EndNodes\n"
        "$Elements\n2 2 1 2\n1 1 1 1\n1 1 2\n2 1 2 1\n2 1 2 3\n$EndElements\n"
    )
    mesh = read_mesh(Path("m.msh"))
    assert [mesh.in_group(name).sum() for name in "12"] == [1, 1] and not read_regions(
        Path("m.msh")
    )


def test_curved_wedges_and_dolfinxs_cells(here):
    wedge = [[0, 0, 0], [1, 0, 0], [0, 1, 0], [0, 0, 1], [1, 0, 1], [0, 1, 1]] + [
        [0.1, 0.1, 0.5]
    ] * 9
    nodes = "".join(f"{n} {x} {y} {z}\n" for n, (x, y, z) in enumerate(wedge, 1))
    Path("w.msh").write_text(
        f"$MeshFormat\n2.2 0 8\n$EndMeshFormat\n$Nodes\n15\n{nodes}$EndNodes\n$Elements\n1\n"
        f"1 18 2 1 1 {' '.join(map(str, range(1, 16)))}\n$EndElements\n"
    )
    assert read_mesh(Path("w.msh")).volumes.sum() == pytest.approx(0.5)
    meshio.write_points_cells(
        "d.vtu", wedge[:3], [("VTK_LAGRANGE_TRIANGLE", [[0, 1, 2]])], binary=False
    )
    Path("d.vtu").write_text(Path("d.vtu").read_text().replace('version="0.1"', 'version="2.2"'))
    assert read_mesh(Path("d.vtu")).volumes.sum() == pytest.approx(0.5)


def test_a_long_table_of_many_tests(here):
    rows = "".join(f"{k},{(n + 1) / 1002},.5,{k}\n" for k in range(1, 401) for n in range(400))
    Path("t.csv").write_text("test,x,y,u\n" + rows)
    keys = {"domain": SQUARE, "condition": DRIVEN, "excitation": [{}] * 400}
    readings = from_experiment(readings={"file": "t.csv"}, **keys).readings()
    assert len(readings) == 160_000 and (readings.value == readings.excitation + 1).all()


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"domain": {"lower": [0, 0], "upper": [1e9, 1]}}, "as long as it is thin"),
        (
            {"domain": SQUARE | {"cutouts": [{"centre": [0.5, 0.5], "radius": 0.01}] * 256}},
            "as a mesh",
        ),
        (
            {"excitation": [{"wells": [{"at": [n / 1e4, 0.5], "rate": 1} for n in range(10_000)]}]},
            "over the limit",
        ),
    ],
)
def test_what_cannot_be_meshed_is_refused(keys, cause):
    with pytest.raises(InputError, match=cause):
        from_experiment(
            points=[[0.1, 0.1]], potential=[[1]], condition=DRIVEN, **{"domain": SQUARE} | keys
        )


@needs_shared
def test_meshes_that_gmsh_wrote():
    lengths = {"crack-4.1.msh": 5.2, "saveall-4.1.msh": 4, "exploded-hex.vtu": 6}
    for name, length in lengths.items():
        assert read_mesh(SHARED / "samples/misread" / name).areas.sum() == pytest.approx(length)
