"""A file that the user did not name is replaced only if the product wrote it."""

import os
import shutil
from pathlib import Path

import pytest

from anisobench.bench import report, run
from anisobench.bench.reporting.output import require_free
from anisobench.problems import InputError
from anisobench.problems.simulation.experiment_problem import ExperimentProblem
from anisobench.problems.support import storage
from anisobench.problems.support.checkpoints import save_checkpoint
from anisobench.problems.support.outputs import LEDGER
from records import record, stored
from support import ROOT, TINY, anisobench, plugin

MINE = b"x,y,u_1\n0.1,0.2,0.3\n"
EXPORT = ("export", ROOT / "tests/b15b192/planned.toml", "-o", "wells.toml", "--noise", 0.01)


def put(name):
    (path := Path(name)).parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(MINE)


def is_refused(name, *command):
    before = Path(name).read_bytes()
    status, said = anisobench(*command)
    return (
        status == 2 and f"{name} was not written by" in said and Path(name).read_bytes() == before
    )


def as_before_ledgers():
    for ledger in Path().rglob(LEDGER):
        ledger.unlink()


@pytest.fixture
def solve(here):
    assert anisobench("export", TINY, "-o", "d.csv")[0] == 0
    method = plugin("flat.py", "Path('solved').touch()")
    return "solve", "d.csv", "--method", method, "--grid", 3, "-o", "site.csv"


def test_export_replaces_its_own_readings_only(here, monkeypatch):
    assert anisobench(*EXPORT)[0] == anisobench(*EXPORT, "--seed", 1)[0] == 0
    as_before_ledgers()
    assert anisobench(*EXPORT)[0] == 0
    monkeypatch.delattr(ExperimentProblem, "exact_readings")  # a refusal simulates nothing
    with open("wells.csv", "a") as file:
        file.write("0.5,0.5,1,2,3\n")
    assert is_refused("wells.csv", *EXPORT)
    as_before_ledgers()
    put("wells.csv")
    assert is_refused("wells.csv", *EXPORT)


@pytest.mark.parametrize("name", ["site.png", "site.html", "site.checkpoint.npz"])
def test_solve_refuses_before_it_solves(solve, name):
    put(name)
    assert is_refused(name, *solve) and not Path("solved").exists()


def test_solve_replaces_what_it_wrote_and_what_is_named(solve):
    put("site.csv")
    put("site.png")
    save_checkpoint(Path("site.checkpoint.npz"), {})
    assert anisobench(*solve, "--figure", "site.png")[0] == 0
    assert not Path("site.checkpoint.npz").exists()
    as_before_ledgers()
    assert anisobench(*solve, "--set", "level=3")[0] == 0
    with open("site.html", "a") as page:
        page.write("<p>My notes</p></html>")
    assert is_refused("site.html", *solve)


def test_a_dry_run_leaves_the_finished_page(solve):
    for _ in range(2):
        assert "drawn in site.html" in anisobench(*solve, "--dry-run")[1]
    assert anisobench(*solve)[0] == 0
    finished = Path("site.html").read_bytes()
    assert "drawn in site-setup.html" in anisobench(*solve, "--dry-run")[1]
    assert Path("site.html").read_bytes() == finished


@pytest.mark.parametrize(
    "name",
    [
        *("results.csv", "ranking.csv", "report.md", "report.html", "store.json", "against.json"),
        *("tables/errors.tex", "figures/ranking-dense.pdf", "figures"),
    ],
)
def test_run_refuses_before_it_runs(here, name):
    put(f"r/{name}")
    stored("theirs", [record(problem=TINY, noise=0.0)])
    with pytest.raises(InputError, match=f"{name} was not written by"):
        run(problems=TINY, methods=plugin("flat.py"), noise=0, out="r", against="theirs")
    assert Path("r", name).read_bytes() == MINE and not Path("r/runs").exists()


def test_score_refuses_before_it_stores(here):
    put("r/ranking.csv")
    put("field.csv")
    command = ("score", "field.csv", "--problem", TINY, "--label", "a", "--out", "r")
    assert is_refused("r/ranking.csv", *command) and not Path("r/runs").exists()


@pytest.fixture(scope="module")
def reported(tmp_path_factory):
    folder = tmp_path_factory.mktemp("reported")
    report(stored(folder, [record(m, noise=n) for m in "ab" for n in (0.01, 0.1)]))
    return folder


@pytest.mark.parametrize("has_ledger", [True, False])
def test_every_file_of_a_report_is_known_beforehand_and_told_from_a_users(
    here, reported, has_ledger
):
    shutil.copytree(reported, "r")
    if not has_ledger:
        as_before_ledgers()
    files = [*Path("r").glob("re*.*"), *Path("r").glob("tables/*"), *Path("r").glob("figures/*")]
    put("r/figures/fields-final.pdf")
    put("r/tables/mine.tex")
    planned = [("p", 0.01), ("p", 0.1)]
    require_free(Path("r"), planned, page=True)
    for file in files:
        content = file.read_bytes()
        file.write_bytes(content + b"%" if has_ledger else b"my own")
        with pytest.raises(InputError, match=file.name):
            require_free(Path("r"), planned, page=True)
        file.write_bytes(content)
    assert len(files) > 30


@pytest.mark.parametrize("has_ledger", [True, False])
def test_a_new_report_removes_its_own_leftovers_only(here, reported, has_ledger):
    shutil.copytree(reported, "r")
    if not has_ledger:
        as_before_ledgers()
    Path("r/figures/history-p-10.png").write_bytes(MINE)
    report("r", noise=0.01, methods="a")
    assert Path("r/figures/history-p-10.png").read_bytes() == MINE
    assert not Path("r/figures/history-p-10.pdf").exists()


@pytest.mark.skipif(not hasattr(os, "getuid"), reason="there is no user to own the folder")
def test_without_a_home_the_cache_is_private_and_temporary(here, monkeypatch, caplog):
    put("home")  # nothing can be made below a file, even by root
    monkeypatch.setenv("HOME", str(here / "home"))
    monkeypatch.setattr(storage.tempfile, "tempdir", str(here))
    monkeypatch.delenv("XDG_CACHE_HOME", raising=False)
    monkeypatch.delenv("ANISOBENCH_CACHE")
    folder = storage.cache_folder()
    assert folder.parent == here and folder.stat().st_mode & 0o777 == 0o700
    assert "ANISOBENCH_CACHE" in caplog.text
    monkeypatch.setenv("ANISOBENCH_CACHE", "home/cache")
    with pytest.raises(InputError, match="set ANISOBENCH_CACHE"):
        storage.cache_folder()
