"""Plugins that diverge, read files or ignore a part of the data."""

import warnings
import zipfile
from pathlib import Path

import numpy as np
import pytest

from anisobench.bench import load_results, report, run, save, score
from anisobench.bench.execute.environment import ALLOCATOR, worker_environment
from anisobench.bench.plan.option_files import NamedPath, files_fingerprint, outputs_noted
from anisobench.bench.plan.request import Request
from anisobench.bench.published.baselines import Baseline, compared
from anisobench.bench.published.bundle import Bundle
from anisobench.bench.published.private_paths import without_folders
from anisobench.bench.store.folder import Store
from anisobench.problems import InputError
from records import record, stored
from support import TINY, anisobench, plugin

FAULTS = """
    if context.seed == 6:
        context.report(-1, 1.0, constant(1))
    if context.seed == 7:
        raise ValueError("\\udc80")
    sizes = [(2, 1), (1e200, 1), (1e40, 1), (2, 1e200), (2, np.inf), (2j, 1), (2, 1)]
    tensor, std = sizes[context.seed]
    return Reconstruction(constant(tensor), std=constant(std))
"""


def with_weights(body):
    method = plugin("net.py", body)
    file = Path("net.py")
    file.write_text(file.read_text().replace("level: float = 2.0", "level: str = 'w.txt'"))
    return method


def ran(method, **more):
    settings = {"noise": 0, "out": "r", "report": False, "quiet": True, "jobs": 1}
    return run(problems=TINY, methods=method, **settings | more)


def test_what_has_diverged_is_a_failed_row(here):
    rows = ran(plugin("wild.py", FAULTS), seeds=8)
    assert rows.status.tolist() == ["ok", *["failed"] * 7]
    assert "diverged" in rows.reason[1] and "ValueError" in rows.reason[7]
    assert report("r").is_file() and len(load_results(save("r", out="r.zip"))) == 8


def test_a_diverged_field_is_scored_as_a_failure(here):
    rows = [f"{x},{y},1e200,0,1" for x in np.linspace(0, 1, 30) for y in np.linspace(0, 1, 30)]
    Path("f.csv").write_text("x,y,a11,a12,a22\n" + "\n".join(rows))
    command = ("score", "f.csv", "--problem", TINY, "--label", "a", "--out", "r", "--no-report")
    assert anisobench(*command)[0] == 1 and load_results("r").status.tolist() == ["failed"]
    with pytest.raises(InputError, match="diverged"):
        score(lambda at: np.tile(1e200 * np.eye(2), (len(at), 1, 1)), TINY)


def test_a_declaration_that_no_record_can_hold_is_refused(here):
    with pytest.raises(InputError, match="training_seconds is -1"):
        ran(plugin("odd.py", members="training_seconds = -1"))


def test_rewritten_weights_make_all_their_runs_stale(here):
    method = with_weights("level = float(Path(level).read_text())")
    Path("w.txt").write_text("2")
    before = ran(method, seeds=2)
    Path("w.txt").write_text("3")
    assert ran(method).error[0] != before.error[0]
    assert load_results("r").seed.tolist() == [0]


@pytest.mark.parametrize("is_new", [True, False])
def test_what_a_run_writes_where_an_option_points_is_no_input(here, is_new):
    method = with_weights("open(Path(level, 'log'), 'a').write('ran '); level = 2.0")
    Path("model").mkdir()
    Path("model/w.txt").write_text("2")
    if not is_new:
        Path("model/log").write_text("old ")

    def runs_so_far(seeds):
        ran(method, seeds=seeds, options={"net.level": "model"})
        return Path("model/log").read_text().count("ran")

    assert [runs_so_far(1), runs_so_far(2), runs_so_far(2)] == [1, 2, 2]
    Path("model/w.txt").write_text("3")
    assert [runs_so_far(1), runs_so_far(1)] == [3, 3]


def test_a_file_counts_again_once_someone_else_changes_it(here):
    weights = Path("w.txt").resolve()
    paths = [NamedPath("net.weights", str(weights))]
    with outputs_noted(paths):
        weights.write_text("made by the run")
    assert files_fingerprint(paths) == ""
    assert files_fingerprint([NamedPath("other.weights", str(weights))])
    weights.write_text("the user's")
    assert (first := files_fingerprint(paths))
    with outputs_noted(paths):
        weights.write_text("trained further meanwhile, by another process")
    assert files_fingerprint(paths) not in ("", first)


def test_a_vanishing_tensor_is_drawn_without_a_warning(here):
    ran(plugin("tiny.py", "return Reconstruction(constant(1e-200))"))
    with warnings.catch_warnings(action="error", category=RuntimeWarning):
        assert report("r").is_file()


@pytest.mark.parametrize(
    ("option", "counts"), [("model/w.txt", True), ("model", True), (".", False), ("w" * 300, False)]
)
def test_the_key_holds_the_content_of_what_an_option_names(here, option, counts):
    request = Request(
        problems=[TINY], methods=[with_weights("pass")], settings={"net.level": option}
    )
    Path("model").mkdir()
    keys = []
    for content in "232":
        Path("model/w.txt").write_text(content)
        keys.append(request.jobs()[0].identity.key)
    assert keys[0] == keys[2] and (keys[0] != keys[1]) == counts


def test_a_saved_file_names_no_local_folder(here):
    (folder := here / "secret place").mkdir()
    (folder / "w.txt").write_text("2")
    body = """
        size = float(Path(level).read_text())
        return Reconstruction(constant(size), f"read {level}", details={"from": level})
    """
    files = [str(folder / "w.txt"), str(folder / "other/w.txt")]
    assert sorted(ran(with_weights(body), grid={"net.level": files}).status) == ["failed", "ok"]
    with zipfile.ZipFile(save("r", out="r.zip")) as archive:
        index = archive.read("results.json").decode()
    assert not any(word in index for word in ("secret", "place", here.name)) and "w.txt" in index
    bundle = Bundle(Path("r.zip"))
    assert len({own.identity.method for own in bundle.records()[0]}) == 2
    assert all(bundle.fields(own) for own in bundle.records()[0] if own.status == "ok")


def test_saved_runs_on_a_problem_with_a_path_still_meet_yours(here):
    theirs = record("a", problem="p:file=/data/secret/d.nii", signature=(1.0,))
    save(stored("r", [theirs]), out="r.zip")
    (shown,) = compared(Store("r").records()[0], [Baseline.named("r.zip")]).shown
    assert shown.record.identity.problem == theirs.identity.problem
    assert "secret" not in shown.stored.identity.problem


@pytest.mark.parametrize(
    "text",
    [
        "No such file: '/home/Ann Secret/O'Secret/w.pt'",
        "/secret/w.pt not found, nor ~/secret/w.pt, nor ../secret/w.pt",
        r"'C:\\Users\\secret\\w.pt' or C:\secret\w.pt or \\secret\share\w.pt",
        "m[a=/secret/w.pt,b=/secret/w.pt] file:///secret/w.pt error:/secret/w.pt",
    ],
)
def test_paths_lose_their_folders_and_keep_their_names(text):
    clean = without_folders(text)
    assert "secret" not in clean.lower() and clean.count("w.pt") == text.count("w.pt")
    assert without_folders(clean) == clean


def test_what_is_no_local_path_stays():
    text = "3/4 of S/m, a / b / c, (x)/y/z, data/w/w.pt and https://example.org/a/b"
    assert without_folders(text) == text


def test_check_finds_ignored_sources_and_names_the_case(here):
    body = """
        level += {}
        return Reconstruction(lambda at: constant(level)(at) * (1 + at[:, :1, None] ** 2))
    """
    status, said = anisobench("check", plugin("blind.py", body.format("np.nanstd(data.gradient)")))
    assert status == 1 and said.count("sources: the result stays the same") == 3
    status, said = anisobench(
        "check", plugin("holed.py", body.format("data.source.std() + data.gradient.std()"))
    )
    assert status == 1 and said.startswith("ok") and "dirichlet-2d-partial:" in said
    assert said.count("NaN in the hole from (") == 2


def test_the_allocator_is_set_alike_under_dask(monkeypatch):
    monkeypatch.setenv("MALLOC_TRIM_THRESHOLD_", "65536")
    assert ALLOCATOR.items() <= worker_environment(1).items()
