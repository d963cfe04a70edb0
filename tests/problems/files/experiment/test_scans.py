"""Images of the current in tables, matrices and NIfTI files, and results in the scan's frame."""

from pathlib import Path

import nibabel
import numpy as np
import pandas as pd
import pytest
from scipy.spatial.transform import Rotation

from anisobench.methods import solve
from anisobench.problems import InputError, from_experiment, on_grid, read_experiment
from anisobench.problems.geometry.grid import Grid, Mask
from anisobench.problems.survey.receivers import Current, Potential, PowerDensity
from support import anisobench

SQUARE = {"lower": [0, 0], "upper": [1, 1]}
BLOCK = {"lower": [0, 0, 0], "upper": [0.008] * 3}
ALIGNED = nibabel.affines.from_matvec(2 * np.eye(3), [1, 1, 1])


def held(*formulas):
    return [{"conditions": [{"on": "all", "potential": own}]} for own in formulas]


def save(name, values, affine=ALIGNED, unit="mm"):
    image = nibabel.Nifti1Image(np.asarray(values, "f4"), affine)
    image.header.set_xyzt_units(unit)
    image.to_filename(name)


def test_a_table_gives_its_kinds_and_voxels(here):
    Path("r.csv").write_text("x,y,jx_1,power_1\n0.25,0.25,1,2\n0.75,0.25,3,\n")
    data = from_experiment(
        domain=SQUARE, excitation=held("x"), readings={"file": "r.csv", "voxel": 0.5}
    )
    readings = data.measurements
    assert readings.kinds == [Current(0), PowerDensity()] and readings.value.tolist() == [1, 2, 3]
    assert (readings.voxel == np.eye(2) / 2).all() and data.task.track == "images"


def test_a_bare_power_beside_potentials_stays_no_reading(here):
    Path("r.csv").write_text("x,y,u,power,j\n0.25,0.25,1,40,0\n0.75,0.25,3,40,1\n")
    data = from_experiment(domain=SQUARE, excitation=held("x"), readings={"file": "r.csv"})
    assert data.measurements.kinds == [Potential()]


def test_matrices_hold_one_quantity_each(here):
    np.savetxt("jx.csv", 10 + np.arange(16.0).reshape(4, 4) ** 2, delimiter=",")
    np.savetxt("jy.csv", -np.ones((4, 4)), delimiter=",")
    keys = {"file": "{quantity}.csv", "quantity": ["jx", "jy"], "pixel": 0.25}
    readings = from_experiment(domain=SQUARE, excitation=held("x"), readings=keys).measurements
    assert readings.points[readings.value == 10].tolist() == [[0.125, 0.875]]
    assert readings.kinds == [Current(0), Current(1)] and readings.is_mean.all()
    with pytest.raises(InputError, match="holds one quantity"):
        from_experiment(domain=SQUARE, excitation=held("x"), readings=keys | {"file": "jx.csv"})


@pytest.mark.parametrize(("unit", "factor"), [("mm", 1), ("meter", 1e-3), ("micron", 1e3)])
def test_a_nifti_file_brings_its_voxels_in_metres(here, unit, factor):
    values = 1 + np.arange(128.0).reshape(4, 4, 4, 2)
    flipped = ALIGNED @ nibabel.affines.from_matvec(np.diag([-1, 1, 1]), [3, 0, 0])
    save("p.nii.gz", values, np.diag([factor] * 3 + [1]) @ flipped, unit)
    keys = {"file": "p.nii.gz", "quantity": "power"}
    readings = from_experiment(domain=BLOCK, excitation=held("x", "y"), readings=keys).measurements
    row = readings.value == values[0, 1, 2, 1]
    assert readings.points[row][0] == pytest.approx([0.007, 0.003, 0.005])
    assert readings.excitation[row] == 1


@pytest.mark.parametrize(
    ("change", "said"),
    [
        ({"readings": {"file": "p.nii"}}, "say which of"),
        ({"readings": {"file": "p.nii", "quantity": ["jx", "jy"]}}, "1 volume.s., where 2"),
        ({"readings": {"file": "p.nii", "quantity": "j", "voxel": 2}}, "brings its voxels"),
        ({"readings": {"file": "zeros.nii", "quantity": "j"}}, "exactly zero"),
        ({"readings": {"file": "cut.nii", "quantity": "j"}}, "damaged"),
        ({"readings": {"file": "text.nii", "quantity": "j"}}, "not a readable NIfTI"),
        ({"readings": {"file": "none.nii", "quantity": "j"}}, "none.nii"),
        ({"domain": {"lower": [0] * 3, "upper": [8] * 3}}, "all lengths are in metres"),
        ({"domain": SQUARE}, "one slice"),
        ({"domain": {"mask": "empty.nii"}}, "every voxel"),
        ({"domain": {"mask": "p.nii", **BLOCK}}, "a mask gives the whole shape"),
    ],
)
def test_slips_with_scans_are_named(here, change, said):
    save("p.nii", np.ones((4, 4, 4)))
    save("zeros.nii", np.indices((4, 4, 4))[0])
    save("empty.nii", np.zeros((4, 4, 4)))
    Path("cut.nii").write_bytes(Path("p.nii").read_bytes()[:400])
    Path("text.nii").write_text("x,y\n")
    keys = {
        "domain": BLOCK,
        "excitation": held("x"),
        "readings": {"file": "p.nii", "quantity": "j"},
    }
    with pytest.raises(InputError, match=said):
        from_experiment(**keys | change)


@pytest.mark.parametrize("dim", [2, 3])
def test_a_masks_mesh_is_exactly_its_voxels(dim):
    rng, count = np.random.default_rng(dim), {2: 70, 3: 19}[dim]
    grid = Grid(rng.normal(size=dim), np.diag([1, -2, 1.5][:dim]), (count,) * dim)
    radii = np.linalg.norm(grid.indices(grid.centroids) - count / 2, axis=1).reshape(grid.shape)
    mask = Mask.of(grid, inside := radii < 0.45 * count)
    faces = [np.diff(inside, axis=axis).sum() / h for axis, h in enumerate(grid.spacings)]
    assert mask.volumes.sum() == pytest.approx(inside.sum() * grid.cell_volume)
    assert mask.areas.sum() == pytest.approx(sum(faces) * grid.cell_volume)
    assert ((mask.distance_outside(grid.centroids) == 0) == inside.ravel()).all()


@pytest.mark.slow
def test_an_oblique_scan_with_a_mask_gives_its_tensor_in_its_own_frame(here):
    turn = Rotation.from_rotvec([0.3, -0.2, 0.5]).as_matrix() @ np.diag([-2.0, 2, 3])
    affine = nibabel.affines.from_matvec(turn, [40, -10, 5])
    inside = np.linalg.norm(np.indices((10, 10, 10)) - 4.5, axis=0) < 4.6
    inside[0, 0, 0] = True
    tensor, rng = (
        np.array([[2.0, 0.4, 0], [0.4, 1, -0.3], [0, -0.3, 1.5]]),
        np.random.default_rng(0),
    )
    save("mask.nii.gz", inside, affine)
    for k, current in enumerate(-tensor, 1):
        save(
            f"j{k}.nii.gz",
            inside[..., None] * (current + rng.normal(0, 0.01, (10, 10, 10, 3))),
            affine,
        )
    tests = "".join(
        f'[[excitation]]\nconditions = [{{ on = "all", potential = "{a}" }}]\n' for a in "xyz"
    )
    Path("e.toml").write_text(
        'uniform = true\ndomain.mask = "mask.nii.gz"\n'
        f'readings = {{ file = "j{{k}}.nii.gz", quantity = ["jx", "jy", "jz"] }}\n{tests}'
    )
    status, said = anisobench("solve", "e.toml", "-o", "out.nii.gz")
    assert status == 0 and "Warning" not in said, said
    result, inside[0, 0, 0] = nibabel.load("out.nii.gz"), False
    assert result.affine == pytest.approx(nibabel.load("mask.nii.gz").affine)
    assert np.abs(result.get_fdata()[inside] - tensor[np.triu_indices(3)]).max() < 0.003
    assert not result.get_fdata()[~inside].any() and Path("out.html").exists()
    assert nibabel.load("out_conductivity.nii.gz").shape == (10, 10, 10)
    assert anisobench("solve", "e.toml", "-o", "mask.nii.gz")[0] == 2


@pytest.mark.parametrize("path", ["grid", "mesh"])
def test_one_voltage_fixes_the_scale_of_a_current_image(here, path):
    centres = Grid(np.zeros(2), np.eye(2) / 8, (8, 8)).centroids
    noise = np.random.default_rng(0).normal(0, 0.01, (2, 64))
    columns = {"x": centres[:, 0], "y": centres[:, 1], "jx_1": 2 + noise[0], "jy_1": noise[1]}
    pd.DataFrame(columns).to_csv("j.csv", index=False)
    Path("v.csv").write_text("x,y,x_ref,y_ref,u_1\n0,0.5,1,0.5,0.4\n")
    ends = [{"on": "xmin", "current": 2}, {"on": "xmax", "current": -2}]
    readings = {"file": "j.csv", "voxel": 0.125, "points": "v.csv"}
    keys = {"domain": SQUARE, "excitation": [{"conditions": ends}], "structure": "isotropic"}
    result = solve(from_experiment(**keys, readings=readings), path=path)
    assert result.tensor(centres)[:, 0, 0] == pytest.approx(5, rel=0.02)
    assert not any("scale" in text for text in result.warnings)


def test_init_drafts_the_file_of_a_scan_and_of_a_table_of_currents(here):
    save("one.nii", 1 + np.arange(64).reshape(4, 4, 4))
    Path("r.csv").write_text("x,y,jx_1,jy_1,power_2\n0,0,1,2,5\n1,0,3,4,6\n1,1,2,1,7\n")
    for file, count in (("one.nii", 64), ("r.csv", 9)):
        out = here / f"{file}.toml"
        assert anisobench("init", file, "-o", out)[0] == 0
        text = out.read_text().replace('# TODO: quantity = "bz"', 'quantity = "power"')
        text = text.replace("# [[condition]]\n# on", "[[condition]]\non")
        out.write_text(text.replace("# potential", "potential").replace("# f =", "f ="))
        readings = read_experiment(out).measurements
        assert len(readings) == count and PowerDensity() in readings.kinds
    assert read_experiment(here / "one.nii.toml").domain.upper == pytest.approx([0.008] * 3)


def test_learned_methods_get_each_image_under_its_name(here):
    Path("r.csv").write_text("x,y,jx_1,power_2\n0.25,0.25,1,2\n0.75,0.25,3,\n")
    data = from_experiment(domain=SQUARE, excitation=held("x", "y"), readings={"file": "r.csv"})
    arrays = on_grid(data, 2)
    assert arrays["jx"].tolist() == [[[1, 0], [3, 0]], [[0, 0], [0, 0]]]
    assert arrays["power"][1, 0, 0] == 2 and "jy" not in arrays


def test_bz_implies_si_units(here):
    save("bz.nii", 1e-9 * (1 + np.arange(64).reshape(4, 4, 4)))
    readings = {"file": "bz.nii", "quantity": "bz"}
    data = from_experiment(domain=BLOCK, excitation=held("x"), readings=readings)
    assert data.units == ("m", "S/m")
