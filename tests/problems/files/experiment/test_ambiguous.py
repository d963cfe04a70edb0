"""Files that could be read in more than one way: what is assumed is said, or the key is named."""

from pathlib import Path

import nibabel
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from anisobench.methods import solve
from anisobench.methods.parts import Forward, grid_forward
from anisobench.problems import InputError, from_experiment
from anisobench.problems.files import diffusion

CENTRED = np.array([[2, 0, 0, 1], [0, 2, 0, 1], [0, 0, 2, 1], [0, 0, 0, 1.0]])
DRIVEN = {"condition": [{"on": "all", "potential": "x"}]}


def scanned(image, side=0.008, **keys):
    image.to_filename("scan.nii")
    dim = 2 if image.shape[2] == 1 else 3
    domain = {"lower": [0] * dim, "upper": [side] * dim}
    return from_experiment(domain=domain, readings={"file": "scan.nii", **keys}, **DRIVEN)


def test_a_scan_without_a_frame_lies_where_the_standard_puts_it(here, caplog):
    image = nibabel.Nifti1Image(1.0 + np.indices((6, 4, 1))[0], None)
    image.header.set_zooms((2, 2, 2))
    readings = scanned(image, quantity="u").readings()
    assert np.allclose(readings.points[:, 0], 0.002 * (readings.value - 1))
    assert "neither a qform" in caplog.text and "4 of 24 readings lie outside" in caplog.text


@pytest.mark.parametrize("fill", [0.0, -0.3])
def test_scaled_integers_are_compared_to_within_half_a_step(here, fill):
    values = np.random.default_rng(0).uniform(0.1, 1.7, (4, 4, 4))
    values[0, 0, 0] = -0.77
    values[2:] = fill
    image = nibabel.Nifti1Image(values, CENTRED, dtype="i2")
    assert len(scanned(image, quantity="u", missing=[fill]).readings()) == 32
    if not fill:
        with pytest.raises(InputError, match=r"50% of its voxels .* exactly zero"):
            scanned(image, quantity="u")


def test_bz_is_along_the_scanners_axis_in_a_registered_scan(here):
    turn = np.eye(4)
    turn[:3, :3] = Rotation.from_euler("xy", [20, -35], degrees=True).as_matrix()
    image = nibabel.Nifti1Image(np.ones((8, 8, 8)), None)
    image.set_sform(CENTRED, "mni")
    image.set_qform(turn @ CENTRED, "scanner")
    forward = grid_forward(scanned(image, 0.016, quantity="bz"))
    predicted = forward.predict(np.tile(np.eye(3), (len(forward.points), 1, 1)))
    at = forward.readings.points
    sources = (np.indices((32,) * 3).reshape(3, -1).T + 0.5) * 5e-4
    for row in (3, 100, 300):
        offsets = at[row] - sources
        kernel = (offsets / np.linalg.norm(offsets, axis=1)[:, None] ** 3).sum(axis=0)
        field = 1e-7 * 5e-4**3 * np.cross([-1, 0, 0], kernel)
        assert predicted[row] == pytest.approx(
            (turn[:3, :3] @ field)[2], abs=0.02 * np.linalg.norm(field)
        )


@pytest.mark.parametrize(
    ("is_itk", "frame", "sign"),
    [(True, None, -1), (True, "ras", 1), (False, None, 1), (False, "lps", -1)],
)
def test_the_frame_of_a_vector_image(here, caplog, is_itk, frame, sign):
    image = nibabel.Nifti1Image(np.tile([1.0, 2, 3], (4, 4, 4, 1, 1)), CENTRED)
    image.header.set_intent("vector")
    image.header["pixdim"][4:] = not is_itk
    keys = {"quantity": ["jx", "jy", "jz"]} | ({"frame": frame} if frame else {})
    assert scanned(image, **keys).readings().value[::64].tolist() == [sign, 2 * sign, 3]
    assert ("readings.frame" in caplog.text) == (frame is None)


@pytest.mark.parametrize(("handedness", "frame"), [(1, None), (-1, None), (1, "voxel")])
def test_dipys_tensors_get_a_warning_where_fsls_b_vectors_would_flip_them(
    here, caplog, handedness, frame
):
    affine = CENTRED * [handedness, 1, 1, 1]
    nibabel.Nifti1Image(np.ones((2, 2, 2, 6)), affine).to_filename("dti.nii")
    assert diffusion.convention(Path("dti.nii"), "dipy", "", frame)[1] == "voxel"
    assert ('frame = "fsl"' in caplog.text) == (handedness == 1 and frame is None)


PICTURE = (20 + np.indices((5, 6))[0] + np.random.default_rng(0).normal(0, 0.02, (5, 6))).round(2)


def lines_of(matrix, labels=None):
    cells = [",".join(map(str, row)) for row in matrix.tolist()]
    return "".join(
        f"{c}\n" if labels is None else f"{labels[n]},{c}\n" for n, c in enumerate(cells)
    )


def pictured(text, **keys):
    Path("picture.csv").write_text(text)
    readings = {"file": "picture.csv", "pixel": 1, **keys}
    domain = {"lower": [0, 0], "upper": [6, 5]}
    return from_experiment(domain=domain, readings=readings, **DRIVEN).readings().value


@pytest.mark.parametrize("corner", [None, "", "0", "y/x"])
@pytest.mark.parametrize(
    "axis", [np.arange(5)[::-1], 4.5 - np.arange(5), (np.arange(5) / 3).round(2)]
)
@pytest.mark.parametrize("empty_rows", [0, 2])
def test_the_axes_of_a_picture_are_passed_over(here, caplog, corner, axis, empty_rows):
    header = "" if corner is None else f"{corner},0.5,1.5,2.5,3.5,4.5,5.5\n"
    text = header + lines_of(PICTURE, axis) + ",,,,,,\n" * empty_rows
    assert np.array_equal(pictured(text), PICTURE.ravel())
    assert "taken for an axis" in caplog.text


def test_an_axis_for_which_the_body_has_no_room_is_passed_over(here, caplog):
    text = lines_of(PICTURE) + lines_of(np.arange(6)[None])
    assert np.array_equal(pictured(text), PICTURE.ravel()) and "last row" in caplog.text


def test_a_wall_whose_potential_rises_evenly_is_no_axis(here):
    picture = PICTURE.copy()
    picture[:, 0] = 20 + np.arange(5)
    assert np.array_equal(pictured(lines_of(picture)), picture.ravel())


@pytest.mark.parametrize("parting", ["labels", "\n", "Frame 2\n", "Frame 2,,,,,\n", ",,,,,\n"])
def test_one_of_several_frames_must_be_chosen(here, parting):
    text = lines_of(PICTURE) + parting + lines_of(PICTURE + 1)
    if parting == "labels":
        text = "".join(lines_of(PICTURE + n, [f"Frame {n}", *[""] * 4]) for n in (0, 1))
    with pytest.raises(InputError, match=r"2 frame.* picture = 1 to 2"):
        pictured(text)
    assert np.array_equal(pictured(text, picture=2), PICTURE.ravel() + 1)


@pytest.mark.parametrize(
    ("zone", "rows", "cause"),
    [
        ('I=2, F=POINT\n AUXDATA N="5"', "0 0 7\n1 1 8", None),
        ("I=2, F=POINT, PASSIVEVARLIST=[4-2000000000]", "0 0 7\n1 1 8", None),
        ("I=2, F=POINT", "0 0 7\n1 1 8\n1 0 9", "more values than its header"),
        ("N=2, E=1, ET=LINESEG, F=FEPOINT", "0 0 7\n1 1 8\n1 0 9\n1 2", "more values"),
        ("N=3, E=2, ET=LINESEG, F=FEPOINT", "0 0 7\n1 1 8\n1 2\n2 1", "fewer values"),
        ("I=2.0, F=POINT", "0 0 7\n1 1 8", "I=2.0, which is not a whole number"),
        ("I=2, F=POINT", "0 0 7\n1 1 ******", r"row 5: '\*+' is not a number"),
    ],
)
def test_tecplot(here, zone, rows, cause):
    Path("t.dat").write_text(
        f'VARIABLES="X","Y","T"\nDATASETAUXDATA a.b="1"\nZONE {zone}\n{rows}\n'
    )
    keys = {"domain": {"lower": [0, 0], "upper": [1, 1]}, "readings": {"file": "t.dat", "u": "T"}}
    if cause is None:
        assert from_experiment(**keys, **DRIVEN).readings().value.tolist() == [7, 8]
    else:
        with pytest.raises(InputError, match=cause):
            from_experiment(**keys, **DRIVEN)


def tank(voltages, pattern, skip=3, **keys):
    """Eight electrodes on water of the conductivity 2, which the matrices say nothing of."""
    currents = np.eye(8) - np.roll(np.eye(8), skip, axis=0)
    np.savez("tank.npz", I=currents[:, :7], P=pattern, U=voltages)
    return from_experiment(
        structure="isotropic",
        uniform=True,
        domain={"centre": [0, 0], "radius": 1},
        electrodes={"width": 0.3, "first": 0, "impedance": 0.05},
        readings={"file": "tank.npz", "currents": "I", "pattern": "P", "u": "U", **keys},
    )


def voltages_of(pattern):
    """``(injections, channels)``, from the potentials against the last electrode."""
    against_last = np.eye(8, 7) - np.eye(8)[:, -1:]
    forward = Forward(tank(np.arange(49.0), against_last), 600)
    potentials = forward.predict(np.tile(2 * np.eye(2), (len(forward.points), 1, 1)))
    return np.pad(potentials.reshape(7, 7), ((0, 0), (0, 1))) @ pattern


def test_a_square_matrix_of_voltages_is_read_the_way_round_that_its_values_show(here, caplog):
    adjacent = np.eye(8, 7) - np.eye(8, 7, -1)
    voltages = voltages_of(adjacent)
    for stored, rows in ((voltages, "injections"), (voltages.T, "differences")):
        assert np.allclose(tank(stored, adjacent).readings().value, voltages.ravel())
        assert f"taken as the {rows}" in caplog.text
    noise = np.random.default_rng(0).normal(size=(7, 7))
    with pytest.raises(InputError, match='rows = "injections"'):
        tank(noise, adjacent)
    assert np.array_equal(
        tank(noise, adjacent, rows="differences").readings().value, noise.T.ravel()
    )


@pytest.mark.parametrize(
    "pattern", [np.eye(8) - 1 / 8, np.cos(np.outer(np.arange(8), [1, 2]) * np.pi / 4 + 0.3)]
)
def test_any_pattern_whose_weights_sum_to_zero(here, pattern):
    voltages = voltages_of(pattern) + np.random.default_rng(0).normal(
        0, 1e-4, (7, pattern.shape[1])
    )
    solution = solve(tank(voltages, pattern), vertices=600)
    assert solution.tensor(np.zeros((1, 2)))[0, 0, 0] == pytest.approx(2, rel=0.01)
    assert not solution.warnings
    with pytest.raises(InputError, match="must sum to zero"):
        tank(voltages, pattern + 0.1)


def test_a_point_whose_distances_would_overflow_is_refused():
    heater = {"on": {"centre": [1, -1e308], "radius": 0.2}, "current": 1}
    with pytest.raises(InputError, match=r"centre.*a coordinate exceeds"):
        from_experiment(domain={"lower": [0, 0], "upper": [1, 1]}, condition=[heater])
