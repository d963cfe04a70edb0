"""A key takes effect or is refused. A cell is used, or a note says that it is not."""

from pathlib import Path

import nibabel
import numpy as np
import pytest

from anisobench.problems import InputError, from_experiment
from anisobench.problems.files.experiment.keys import TAKEN
from anisobench.problems.files.experiment.schema import ReadingsTable

DRIVEN = {"condition": [{"on": "all", "potential": "x"}]}
BOX = {"domain": {"lower": [0, 0], "upper": [6, 5]}}
TABLE = "x,y,u\n1,1,3\n2,4,5\n"
PICTURE = np.random.default_rng(0).normal(20 + np.indices((5, 6))[0], 0.02).round(2)


def text_of(matrix):
    return "".join(",".join(map(str, row)) + "\n" for row in np.asarray(matrix).tolist())


def read(text, keys=None, **readings):
    Path("t.csv").write_text(text)
    keys = BOX | DRIVEN | (keys or {})
    return from_experiment(readings={"file": "t.csv", **readings}, **keys).readings()


def keys_for(kind):
    """Those of a sound experiment with readings of this kind."""
    if kind == "arrays":
        return BOX | DRIVEN | {"points": [[1, 1]], "potential": [[1]], "readings": {}}
    if kind == "scan":
        nibabel.Nifti1Image(np.ones((6, 5, 1)), np.diag([1e3] * 3 + [1])).to_filename("s.nii")
        return BOX | DRIVEN | {"readings": {"file": "s.nii", "quantity": "u"}}
    if kind == "tank":
        pattern = np.eye(8, 7) - np.eye(8, 7, -1)
        np.savez("t.npz", I=pattern[:, :2], P=pattern, U=np.arange(1.0, 15))
        names = {"file": "t.npz", "currents": "I", "pattern": "P", "u": "U"}
        return {"domain": {"centre": [0, 0], "radius": 1}, "readings": names}
    if kind == "survey":
        Path("s.dat").write_text("4\n# x z\n0 0\n1 0\n2 0\n3 0\n1\n# a b m n r\n1 4 2 3 5\n")
        return {"domain": {"ground": True, "section": "profile"}, "readings": {"file": "s.dat"}}
    Path("t.csv").write_text(TABLE if kind == "table" else text_of(PICTURE))
    return BOX | DRIVEN | {"readings": {"file": "t.csv", "pixel": None if kind == "table" else 1}}


@pytest.mark.parametrize(
    ("kind", "heading", "key", "value"),
    [
        ("table", "readings", "origin", [0, 0]),
        ("table", "readings", "picture", 2),
        ("table", "readings", "rows", "injections"),
        ("table", "readings", "frame", "lps"),
        ("table", "readings", "dudz", "u"),
        ("table", "readings", "reference", ["x", "y", "u"]),
        ("picture", "readings", "x", "E"),
        ("picture", "readings", "u", "T"),
        ("picture", "readings", "screen", "length"),
        ("picture", "readings", "reference", ["a", "b"]),
        ("scan", "readings", "test", "k"),
        ("survey", "readings", "reference", [0, 0]),
        ("survey", "readings", "points", "more.csv"),
        ("survey", "readings", "u", "r"),
        ("survey", "electrodes", "impedance", 0.1),
        ("survey", "electrodes", "first", 0),
        ("tank", "readings", "screen", 0.1),
        ("tank", "electrodes", "impedance", 0.1),
        ("arrays", "readings", "deviation", 0.1),
        ("arrays", "readings", "file", "t.csv"),
    ],
)
def test_a_key_without_effect_is_refused(here, kind, heading, key, value):
    keys = keys_for(kind)
    from_experiment(**keys)
    with pytest.raises(InputError, match=rf"{heading}\.{key}:"):
        from_experiment(**keys | {heading: keys.get(heading, {}) | {key: value}})


def test_every_key_of_the_readings_has_a_kind_that_takes_it():
    assert set(ReadingsTable.model_fields) - {"sensors"} == set().union(*TAKEN.values())


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"excitation": [{"picture": 2}]}, "excitation.1.picture"),
        ({"deviation": 0.1}, "points: arrays"),
        ({"tensor": {"conductivity": 1}}, "benchmark problem"),
        ({"structure": "fibres", "shape": {"direction": [1, 0], "frame": "fsl"}}, "shape.frame"),
    ],
)
def test_other_keys_without_effect(here, keys, cause):
    with pytest.raises(InputError, match=cause):
        read(TABLE, keys)


@pytest.mark.parametrize(
    ("text", "keys", "readings"),
    [
        ("x,y,u\nm,mm,V\n1,1,3\n", {}, {}),
        ("x (m),y (m),u,x_ref (cm),y_ref (cm)\n1,1,3,2,2\n", {}, {}),
        ("x,y,u_1 (V),u_2 (mV)\n1,1,3,4\n", {"excitation": [{}, {}]}, {}),
        ("x,y,u,sd\nm,m,K,mK\n1,1,3,4\n", {}, {"deviation": "sd"}),
        ("x (mm),y (mm),u\n1,1,3\n", {"units": {"length": "m"}}, {}),
    ],
)
def test_a_table_in_two_units_is_refused(here, text, keys, readings):
    with pytest.raises(InputError, match="unit"):
        read(text, keys, **readings)


@pytest.mark.parametrize("header", ["x (mm),y,u (V)", "x (m),y,u (mV)"])
def test_two_files_in_two_units_are_refused(here, header):
    Path("more.csv").write_text(f"{header}\n3,3,4\n")
    with pytest.raises(InputError, match="different units"):
        read("x (m),y,u (V)\n1,1,3\n", points="more.csv")


@pytest.mark.parametrize("key", ["deviation", "relative_deviation"])
def test_deviations_in_percent(here, key):
    assert read("x,y,u,sd (%)\n1,1,300,2\n", **{key: "sd"}).deviation == pytest.approx(6)


def test_a_mean_under_a_table_is_no_reading(here, caplog):
    rows = "well,x,y,u\nMax,1,1,3\nB,3,3,5\n"
    assert read(rows + "Average:,2,2,4\n").value.tolist() == [3, 5]
    assert "row 4 sums up" in caplog.text and "ignored the columns well" in caplog.text
    assert len(read(rows + "C,2,2,4\n")) == 3
    assert len(read("kind,x,y,u\nraw,1,1,3\nmean,3,3,5\nmean,2,2,4\n")) == 3


@pytest.mark.parametrize("layout", ["{total}{rows}", "{rows}{total}Exported today,,,\n"])
def test_totals_above_a_table_or_before_its_footer(here, layout):
    rows = "".join(f"W,0.{n},0.5,{n}\n" for n in range(1, 7))
    text = "well,x,y,u\n" + layout.format(rows=rows, total="Summe,2.1,3,21\n")
    assert read(text).value.tolist() == [1, 2, 3, 4, 5, 6]


def test_missing_holds_for_the_further_points_too(here):
    Path("more.csv").write_text("x,y,u\n3,3,-99\n4,4,7\n")
    assert read(TABLE, points="more.csv", missing=[-99]).value.tolist() == [3, 5, 7]


def with_axes(x, y):
    """A picture of the potential ``100 + x + 10 y``, with these coordinates along its edges."""
    return np.block([[np.nan, x], [y[:, None], 100 + x + 10 * y[:, None]]])


@pytest.mark.parametrize("unit", [1, 1000])
@pytest.mark.parametrize(
    ("x", "y"),
    [
        (np.arange(0.5, 6), np.arange(0.5, 5)),
        (np.arange(0.5, 6)[::-1], np.arange(0.5, 5)[::-1]),
        (np.arange(1.25, 5), np.arange(2.5, 5)),
        (np.arange(-1.5, 8), np.arange(-1.5, 7)[::-1]),
    ],
)
def test_a_pictures_axes_place_its_pixels(here, x, y, unit):
    matrix = with_axes(x, y)
    matrix[0] *= unit
    matrix[:, 0] *= unit
    readings = read(text_of(matrix), pixel=1)
    assert np.allclose(readings.value, 100 + readings.points @ [1, 10])


@pytest.mark.parametrize("decimals", [0, 1])
def test_rounded_axes_are_no_pixels(here, decimals):
    matrix = with_axes(np.arange(0.5, 18) / 3, np.arange(0.5, 15) / 3)
    matrix[0] = matrix[0].round(decimals)
    matrix[:, 0] = matrix[:, 0].round(decimals)
    matrix[0, 3] = np.nan
    readings = read(text_of(matrix), pixel=1 / 3)
    assert len(readings) == 270 and np.allclose(readings.value, 100 + readings.points @ [1, 10])


def test_numbered_rows_start_at_the_top(here):
    readings = read(text_of(np.c_[np.arange(5), PICTURE]), pixel=1)
    assert np.allclose(readings.value, 24.5 - readings.points[:, 1], atol=0.1)


def test_a_unit_in_the_corner_makes_whole_numbers_coordinates(here):
    text = text_of(with_axes(np.arange(6), np.arange(5))).replace("nan", "y (mm)")
    readings = read(text, pixel=1)
    assert np.allclose(readings.value, 100 + (readings.points - 0.5) @ [1, 10])


def test_text_in_a_picture_is_not_dropped_in_silence(here, caplog):
    with pytest.raises(InputError, match="row 1, column 1: 'about"):
        read("about " + text_of(PICTURE), pixel=1)
    read("".join(f"{n} mm,{text_of([row])}" for n, row in enumerate(PICTURE)), pixel=1)
    assert "first column holds text" in caplog.text


def test_axes_that_contradict_the_pixel_are_refused(here):
    with pytest.raises(InputError, match=r"steps of 0\.5, but readings.pixel is 1"):
        read(text_of(with_axes(np.arange(0.25, 6, 0.5), np.arange(0.25, 5, 0.5))), pixel=1)
    with pytest.raises(InputError, match="uneven steps"):
        read(text_of(with_axes(1.5 ** np.arange(5), 1.4 ** np.arange(5))), pixel=1)


@pytest.mark.parametrize("margin", [0, 2])
@pytest.mark.parametrize("has_axis", [False, True])
def test_frames_with_nothing_between_them(here, margin, has_axis):
    frames = [np.pad(PICTURE + n, margin, constant_values=15) for n in range(3)]
    axis = np.arange(len(frames[0]))[::-1, None] + 0.5
    text = "".join(text_of(np.c_[axis, frame] if has_axis else frame) for frame in frames)
    keys = {"pixel": 1, "origin": [-margin, -margin]}
    with pytest.raises(InputError, match=r"3 frame.* picture = 1 to 3"):
        read(text, **keys)
    assert np.array_equal(read(text, picture=2, **keys).value, PICTURE.ravel() + 1)


def test_unlike_frames_show_by_their_seam(here):
    frames = np.random.default_rng(0).normal([[[20]], [[30]]], 0.02, (2, 7, 8))
    with pytest.raises(InputError, match=r"2 frame.* of 7 rows"):
        read(text_of(np.vstack(frames)), pixel=1)


@pytest.mark.parametrize("between", ["", "\n"])
def test_frames_that_the_body_has_room_for(here, between):
    frame = np.random.default_rng(0).normal(20 + np.arange(6), 0.02, (5, 6))
    text = text_of(frame) + between + text_of(frame + 1)
    with pytest.raises(InputError, match=r"2 frame.* of 5 rows"):
        read(text, pixel=0.5)


@pytest.mark.parametrize("slope", [(0, 1), (1, 0), (1, 1)])
def test_a_tall_picture_is_one_frame(here, slope):
    picture = np.random.default_rng(1).normal(np.tensordot(slope, np.indices((20, 9)), 1), 0.3)
    assert np.array_equal(read(text_of(picture), pixel=1).value, picture[-5:, :6].ravel())
