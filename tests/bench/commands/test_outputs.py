"""No command writes over what it reads, leaves a stale file, or trusts others' results blindly."""

import io
import json
import os
import zipfile
from pathlib import Path

import nibabel
import numpy as np
import pytest

from anisobench.bench.published.bundle import Bundle
from anisobench.problems import InputError
from anisobench.problems.support import capacity
from fuzzing import ROOT, packed, saved
from support import TINY, anisobench, plugin

PROBLEM = """uniform = true
[domain]
lower = [0, 0]
upper = [2, 1]
[readings]
file = "{}"
[[condition]]
on = "xmin"
potential = 0
[[condition]]
on = "xmax"
flux = 1
[tensor]
conductivity = "5"
"""
READINGS = "x,y,u\n0.5,0.5,0.1\n1,0.2,0.2\n1.5,0.7,0.3\n"


@pytest.mark.parametrize(
    ("readings", "command"),
    [
        ("b.csv", ("export", "b.toml", "-o", "z.toml", "--points", "b.csv")),
        ("b.csv", ("export", "b.toml", "-o", "z.toml", "--points", "link.csv")),
        ("z.csv", ("export", "b.toml", "-o", "z.toml")),
        ("b.csv", ("export", "b.toml", "-o", "b.toml")),
        ("b.csv", ("export", "b.toml", "-o", "z.toml", "--points", "Z.csv")),
        ("b.csv", ("export", TINY, "-o", "z.csv", "--points", "z.csv")),
    ],
)
def test_a_clash_of_files_is_refused_and_changes_nothing(here, readings, command):
    Path("b.toml").write_text(PROBLEM.format(readings))
    Path(readings).write_text(READINGS)
    os.link(readings, "link.csv")
    before = {file: file.read_bytes() for file in here.iterdir()}
    status, said = anisobench(*command)
    assert status == 2 and ("also an input" in said or "two outputs" in said)
    assert {file: file.read_bytes() for file in here.iterdir()} == before


def test_a_result_folder_does_not_replace_the_field_that_is_scored(here):
    rows = [f"{x},{y},1,0,1" for x in np.linspace(0, 1, 30) for y in np.linspace(0, 1, 30)]
    Path("results.csv").write_text(field := "x,y,a11,a12,a22\n" + "\n".join(rows))
    command = ("score", "results.csv", "--problem", TINY, "--label", "a", "--out", ".")
    status, said = anisobench(*command, "--no-report")
    assert status == 2 and "also an input" in said and Path("results.csv").read_text() == field


@pytest.mark.slow
def test_a_new_result_leaves_no_companion_of_the_last(here):
    assert anisobench("export", TINY, "-o", "d.csv")[0] == 0
    tensor = "return Reconstruction(lambda at: np.tile([[3.0, 1], [1, 2]], (len(at), 1, 1)){})"
    for name, std in (("sure", ", std=constant(0.1)"), ("plain", "")):
        method = plugin(here / f"{name}.py", tensor.format(std))
        assert anisobench("solve", "d.csv", "--method", method, "--grid", 4, "-o", "r.nii")[0] == 0
        assert Path("r_std.nii").exists() == bool(std)
        nibabel.Nifti1Image(np.ones((2, 2, 2), "f4"), np.eye(4)).to_filename("r_ratio.nii")
    assert nibabel.load("r.nii").get_fdata()[1, 1, 0].tolist() == [3, 1, 2]
    assert nibabel.load("r_mrtrix.nii").get_fdata()[1, 1, 0].tolist() == [3, 2, 0, 1, 0, 0]
    assert anisobench("solve", "d.csv", "--method", method, "--grid", 4, "-o", "r.nii")[0] == 0
    assert Path("r_ratio.nii").exists()  # the user's own
    Path("r_ratio.nii").rename("r_std.nii")
    status, said = anisobench("solve", "d.csv", "--method", method, "--grid", 4, "-o", "r.nii")
    assert status == 2 and "r_std.nii was not written by a solve" in said


def saved_with(change, picture=None):
    index = json.loads(saved()[0])
    change(index["records"][0])
    Path("theirs.zip").write_bytes(packed(json.dumps(index), picture or saved()[2]))
    return Path("theirs.zip")


@pytest.mark.parametrize("value", [np.nan, np.inf, -1.0])
@pytest.mark.parametrize("name", ["error", "cpu_seconds"])
def test_saved_results_with_impossible_numbers_are_refused(here, name, value):
    file = saved_with(lambda r: (r["scores"] if name == "error" else r).update({name: value}))
    status, said = anisobench("table", "ranking", file)
    assert status == 2 and f"its {name} is {value:g}" in said


@pytest.mark.slow
def test_an_error_of_zero_ranks_first(here):
    with zipfile.ZipFile(ROOT / "bench/published/v2-quick.zip") as archive:
        index = json.loads(archive.read("results.json"))
    for record in index["records"]:
        if record["identity"]["method"] == "fem":
            record["scores"]["error"] = 0.0
            record["identity"]["method"] = "exact\x1b[2J"
    with zipfile.ZipFile("theirs.zip", "w") as archive:
        archive.writestr("results.json", json.dumps(index))
    assert anisobench("report", "theirs.zip", "-o", "out")[0] == 0
    first = Path("out/ranking.csv").read_text().splitlines()[1]
    assert "exact\\x1b[2J" in first and "nan" not in first.lower()


@pytest.mark.parametrize("fault", ["bomb", "many values", "encrypted", "deflate64", "bzip2"])
def test_saved_results_that_cannot_be_unpacked_safely_are_refused(here, fault):
    index = {"bomb": b" " * (2**27 + 1), "many values": b"[" + b"[]," * 4_000_000}.get(
        fault, saved()[0]
    )
    method = zipfile.ZIP_BZIP2 if fault == "bzip2" else zipfile.ZIP_DEFLATED
    with zipfile.ZipFile(content := io.BytesIO(), "w", method, compresslevel=1) as archive:
        archive.writestr("results.json", index)
        member = archive.getinfo("results.json")
        member.flag_bits |= fault == "encrypted"
        member.compress_type += fault == "deflate64"
    Path("theirs.zip").write_bytes(content.getvalue())
    with pytest.raises(InputError, match=r"theirs.zip.*(limit|encrypted|packed in another way)"):
        Bundle(Path("theirs.zip"))


@pytest.mark.parametrize(
    "change",
    [{}, {"tensor": np.ones(3)}, {"domain": np.zeros((2, 2))}, {"hole": np.ones((5, 1))}],
)
def test_only_pictures_of_the_right_shapes_are_drawn(here, change):
    np.savez(content := io.BytesIO(), **dict(np.load(io.BytesIO(saved()[2]))) | change)
    bundle = Bundle(saved_with(lambda _: None, content.getvalue()))
    assert (bundle.fields(bundle.records()[0][0]) is None) == bool(change)


@pytest.mark.parametrize(
    "command",
    [
        ("export", "bz-3d:voxels=512", "-o", "e.toml"),
        ("dataset", "tori", "--grid", 1024, "--count", 1, "-o", "t.h5"),
    ],
)
def test_what_exceeds_the_limit_of_a_batch_job_is_refused_at_once(here, monkeypatch, command):
    (here / "job/step").mkdir(parents=True)
    (here / "job/memory.max").write_text("4000000000\n")
    (here / "job/step/memory.max").write_text("max\n")
    (here / "cgroup").write_text("0::/job/step\n")
    monkeypatch.setattr(capacity, "CONTROL_GROUPS", here)
    monkeypatch.setattr(capacity, "MEMBERSHIP", here / "cgroup")
    status, said = anisobench(*command)
    assert status == 2 and "GB of memory" in said and not list(here.glob("[et].*"))
    assert capacity.usable_memory(8) <= 5e8
