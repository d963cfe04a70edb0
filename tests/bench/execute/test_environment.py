"""Runs under MPI launchers, odd locales and plugins that start threads."""

import os
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from anisobench.bench import load_results, run
from anisobench.bench.execute.dask_pool import _unpacked
from anisobench.bench.plan.forecast import Forecast
from anisobench.bench.plan.job import problem_fingerprint
from anisobench.bench.plan.request import Request
from anisobench.bench.store.record import Record
from anisobench.problems.registry import find_problem
from support import COMMAND, TINY, anisobench, plugin

MPIRUN = Path(sys.executable).with_name("mpirun")


@pytest.mark.skipif(not MPIRUN.exists(), reason="MPI is not installed")
@pytest.mark.slow
def test_under_mpirun_one_rank_does_the_work(here):
    words = ["run", "--problem", TINY, "--method", "fem", "--set", "fem.cells=3", "--noise", "0"]
    command = [MPIRUN, "-n", "2", *COMMAND, *words, "--no-report", "--out", "r"]
    done = subprocess.run(command, capture_output=True, text=True, timeout=200)
    assert done.returncode == 0 and done.stderr.count("rank 0 does the work") == 1
    assert load_results("r")[["status", "assembler"]].values.tolist() == [["ok", "dolfinx"]]


@pytest.mark.skipif(sys.platform != "linux", reason="the launcher is a renamed shell")
@pytest.mark.slow
def test_of_tasks_that_mpi_has_not_joined_only_the_first_solves(here):
    shutil.copy("/bin/sh", launcher := here / "slurmstepd")
    assert anisobench("export", TINY, "-o", "d.csv")[0] == 0
    for task in ("1", "0"):
        words = [*COMMAND, "solve", "d.csv", "--method", plugin("flat.py"), "-o", "o.csv"]
        slurm = {"SLURM_STEP_NUM_TASKS": "2", "SLURM_PROCID": task}
        command = [launcher, "-c", f"{shlex.join(words)}; exit $?"]
        done = subprocess.run(command, env=os.environ | slurm, capture_output=True, text=True)
        assert done.returncode == 0 and Path("o.csv").exists() == (task == "0")


def test_the_files_in_a_problems_folder_are_its_data(here):
    (folder := here / "ktc2023").mkdir()
    names = ("data1.mat", "ref.mat", "true1.mat")
    for name in names:
        (folder / name).write_text("first")
    found = find_problem("ktc2023")
    fingerprints = {problem_fingerprint(found)}
    for name in names:
        (folder / name).write_text("second")
        fingerprints.add(latest := problem_fingerprint(found))
    assert len(fingerprints) == 4
    job = Request(None, [TINY], ["gp"], [0.0]).jobs()[0]
    files = {str(file): file.read_bytes() if file.is_file() else None for file in found.files}
    sent = _unpacked(job.model_copy(update={"problem_reference": found.reference}), files)
    shutil.rmtree(folder)
    assert problem_fingerprint(find_problem(sent.problem_reference)) == latest


@pytest.mark.slow
def test_no_encoding_is_left_to_the_locale(here):
    suite = f"""problems = ["{TINY}"]
        methods = ["M\u00fcller \u03c3"]
        variants."M\u00fcller \u03c3".method = "{plugin("flat.py", "print(chr(963))")}"
        """
    Path("s.toml").write_text(suite, "utf-8")
    ascii_only = {"LC_ALL": "C", "PYTHONCOERCECLOCALE": "0", "PYTHONUTF8": "0"}
    strict = {"PYTHONWARNDEFAULTENCODING": "1"}
    for expected in (b"1 to do", b"0 to do"):
        done = subprocess.run(
            [*COMMAND, "run", "s.toml"], env=os.environ | ascii_only | strict, capture_output=True
        )
        assert done.returncode == 0 and expected in done.stderr, done.stderr
        warned = [line for line in done.stderr.splitlines() if b"EncodingWarning" in line]
        assert [line for line in warned if b"site-packages" not in line] == []
    assert load_results("results/s").method.item() == "M\u00fcller \u03c3"
    assert next(here.glob("results/s/runs/*/log.txt")).read_text("utf-8") == "\u03c3"


@pytest.mark.slow
def test_a_plugin_that_starts_openmp_on_import_does_not_hang(here):
    work = "torch.ones(2000, 2000).exp().sum()"
    method = plugin("threads.py", work, top=f"import torch\n{work}")
    results = run(problems=[TINY], methods=[method], noise=[0], threads=2, budget=20, report=False)
    assert list(results.status) == ["ok"]


def test_the_forecast_learns_from_finished_runs():
    jobs = Request(None, [TINY, "neumann-2d-waves"], ["gp"], [0.0], seeds=2).jobs()
    guess, forecast = jobs[0].expected_seconds, Forecast(jobs, slots=1)
    assert forecast.remaining() == (4 * guess, 0)
    forecast.finish(Record.of(jobs[0], "ok", "", solve_seconds=3 * guess))
    assert forecast.remaining() == (9 * guess, 0)
    forecast.finish(Record.of(jobs[2], "ok", "", solve_seconds=guess / 2))
    assert forecast.remaining() == (3.5 * guess, 0)
