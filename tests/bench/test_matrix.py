"""Planning a matrix, and reusing what is stored."""

import json
import shlex
import subprocess
import sys

import pandas as pd
import pytest

from anisobench.bench import load_results, run
from anisobench.bench.plan import fingerprint
from anisobench.bench.plan.job import method_code
from anisobench.bench.plan.request import Request
from anisobench.bench.plan.suite import suite_names
from anisobench.bench.reporting.published import published_error
from support import TINY, anisobench, plugin


def matrix(*arguments):
    return anisobench(
        "run", "--problem", TINY, "--noise", 0, "--out", "r", "--no-report", *arguments
    )


@pytest.mark.slow
def test_the_smoke_suite_writes_the_promised_files(here):
    status, said = anisobench("run", "smoke")
    assert status == 0 and "best constant tensor" in said and "boundary tensor" in said
    results = pd.read_csv("results/smoke/results.csv").set_index("method")
    assert (
        sorted(results.index) == ["adjoint", "fem", "gp", "mls-dnn", "pinn"]
        and (results.status == "ok").all()
    )
    assert (
        results[["error", "error_observed", "setup_seconds", "solve_seconds", "peak_memory_mb"]] > 0
    ).all(axis=None)
    folder = here / "results/smoke"
    assert all(
        (folder / name).exists()
        for name in ("report.html", "tables/errors.md", "tables/timings.csv")
    )
    records = {
        m: json.loads((folder / "runs" / key / "record.json").read_text())
        for m, key in results.run.items()
    }
    assert len({records[method]["data_fingerprint"] for method in ("fem", "gp", "mls-dnn")}) == 1
    assert "torch" in records["pinn"]["versions"] and "torch" not in records["gp"]["versions"]
    assert len(records["pinn"]["history"]) == 5 and str(here) not in json.dumps(records)
    written = (folder / "report.html").stat().st_mtime_ns
    assert "5 stored, 0 to do" in anisobench("run", "smoke")[1]
    assert (folder / "report.html").stat().st_mtime_ns == written


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["partail"], "Did you mean: partial"),
        (["--method", "mlsdnn"], "Did you mean: mls-dnn"),
        (["--problem", "neumann-2d-partal"], "Did you mean: neumann-2d-partial"),
        (["--set", "fem.cell=3"], "Did you mean: cells"),
        (["--set", "pin.steps=3"], "Did you mean: pinn"),
        (["--set", "fem.cells=-3"], "fem.cells = -3: Input should be greater than 0"),
        (["--set", "fem.cells"], "should read like"),
        (["--grid", "interoir=100,200"], "Did you mean: interior"),
        (["--noise", "-1"], "noise must be"),
        (["--budget", "0"], "budget must be"),
        (["--method", "nowhere.py:Name"], "no such file"),
    ],
)
def test_mistakes_are_caught_before_any_work(here, arguments, message):
    status, said = anisobench("run", *arguments)
    assert status == 2 and message in said and not list(here.iterdir())


def test_listing_imports_nothing_heavy():
    code = (
        "import sys; from anisobench.bench import cli\n"
        "from anisobench.bench.commands import list as listing\n"
        "list(listing.lines(None)); print(*sys.modules)"
    )
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert not {"torch", "scipy", "sympy", "pandas", "matplotlib", "mpi4py", "distributed"} & set(
        loaded
    )


@pytest.mark.slow
def test_built_in_suites_plan():
    counts = {name: len(Request(name).jobs()) for name in suite_names()}
    assert len(Request(problems=["neumann-2d-poly"]).jobs()) == 8  # no oracle, as released
    assert (counts["partial"], counts["paper"], counts["sensitivity"], counts["examples"]) == (
        18,
        34,
        72,
        312,
    )
    (job,) = Request("paper", ["dirichlet-2d-poly"], noise=[0.1]).jobs()
    assert (job.identity.options["epochs"], job.identity.options["gamma_sigma"]) == (1500, 10)
    assert published_error(job.identity) == 2.41e-2
    published = {
        (j.identity.problem, j.identity.method): published_error(j.identity)
        for j in Request("sensitivity").jobs()
    }
    assert published["neumann-2d-poly", "mls-dnn[tensor_layers=9x16]"] == 1.38e-3
    assert published["dirichlet-2d-poly:boundary=4000,interior=5000", "mls-dnn"] == 5.17e-4


def test_a_suite_file_with_variants_grids_and_skips(here):
    (here / "suites").mkdir()
    plugin(
        "suites/flat.py",
        members="def unsupported(self, task): return 'flat only' if task.dim == 3 else None",
    )
    suite = f"""problems = ["{TINY}", "neumann-3d-waves"]
        methods = ["tall", "flat.py:Mine"]
        grid.interior = [50, 80]
        grid.tall.level = [3, 4]
        [variants.tall]
        method = "flat.py:Mine"
    """
    (here / "suites/mine.toml").write_bytes(suite.replace("\n", "\r\n").encode("utf-16"))
    results = run("suites/mine.toml", report=False, quiet=True)
    assert set(results.method) == {"flat", "tall[level=3.0]", "tall[level=4.0]"}
    assert results.groupby(["status", "reason"]).size().to_dict() == {
        ("ok", "finished"): 6,
        ("skipped", "flat only"): 6,
    }
    assert results.error.round(10).nunique() == 3


@pytest.mark.slow
def test_only_what_is_missing_runs_whatever_the_order(here):
    body = "open('calls', 'a').write(f'{os.getpid()} ')"
    one, other = plugin("one.py", body), plugin("other.py", body)
    assert matrix("--method", one, "--method", other, "--set", "one.level=3")[0] == 0
    arguments = ("--seeds", 2, "--set", "one.level=3.0", "--method", other, "--method", one)
    preview = matrix(*arguments, "--dry-run")[1]
    assert preview.count("stored ") == 2 and preview.count("to run") == 2
    assert "2 stored, 2 to do" in matrix(*arguments)[1]
    calls = (here / "calls").read_text().split()
    assert len(calls) == len(set(calls)) == 4  # each in a process of its own
    record = json.loads(
        max((here / "r/runs").glob("*/record.json"), key=lambda p: p.stat().st_mtime).read_text()
    )
    assert (
        "4 stored" in anisobench(*shlex.split(record["command"])[1:], "--out", "r", "--dry-run")[1]
    )


def test_changes_make_results_stale_but_never_destroy_them(here, monkeypatch):
    (here / "parts").mkdir()
    (here / "parts/__init__.py").write_text("")
    (here / "parts/deep.py").write_text("SHIFT = 0\n")
    (here / "helper.py").write_text("from parts.deep import SHIFT\n")
    method = plugin("mine.py", "import helper; level += helper.SHIFT")

    def state(*more):
        return matrix("--method", method, "--dry-run", *more)[1].split()[0]

    matrix("--method", method)
    first = load_results("r").error.item()
    (here / "parts/deep.py").write_text("SHIFT   = 0  # a comment\n")
    assert state() == "stored"
    assert (
        state("--set", "mine.level=5") == state("--budget", 9) == state("--threads", 2) == "stale"
    )
    with monkeypatch.context() as patch:
        patch.setattr(fingerprint, "_versions", lambda package: {package: "99"})
        assert state() == "stale"
    (here / "parts/deep.py").write_text("SHIFT = 1\n")
    assert "1 stored runs are stale" in matrix("--method", method)[1]
    assert load_results("r").error.item() != first
    assert load_results("r", stale=True).query("stale").error.item() == first
    (here / "parts/deep.py").write_text("SHIFT = 0\n")
    assert "0 to do" in matrix("--method", method)[1]
    assert load_results("r").error.item() == first


def test_changed_data_make_results_stale(here):
    (here / "mine.py").write_text(
        "from dataclasses import replace\nfrom anisobench.problems import get_problem\n"
        "count = lambda: int(open('count').read())\n"
        f"def problem(): return replace(get_problem('{TINY}'), interior_samples=count())\n"
    )
    (here / "own.toml").write_text(
        'interior_samples = 30\n[tensor]\na11 = 1\na22 = 2\n[[excitation]]\nu = "x"'
    )
    (here / "count").write_text("40")
    arguments = (
        "run",
        "--problem",
        "mine.py:problem",
        "--problem",
        "own.toml",
        "--noise",
        0,
        "--no-report",
        "--method",
        plugin("flat.py"),
    )
    assert anisobench(*arguments)[0] == 0
    assert anisobench(*arguments, "--dry-run")[1].count("stored ") == 2
    (here / "count").write_text("41")
    (here / "own.toml").write_text((here / "own.toml").read_text().replace("= 2", "= 3"))
    assert anisobench(*arguments, "--dry-run")[1].count("stale ") == 2


def test_a_methods_fingerprint_covers_its_helpers_and_nothing_else():
    names = {
        method: {"/".join(file.parts[-2:]) for file in method_code(method).files}
        for method in ("mls-dnn", "fem", "gp")
    }
    assert {
        "optimisers/gauss_newton.py",
        "mls_dnn/projection.py",
        "smoothing/presmoothing.py",
        "spectral/chebyshev.py",
    } <= names["mls-dnn"]
    assert {"backends/with_dolfinx.py", "backends/with_skfem.py", "spectral/evidence.py"} <= names[
        "fem"
    ]
    assert (
        not {
            "reporting/page.py",
            "bench/cli.py",
            "fem/method.py",
            "gp/inversion.py",
            "catalogue/paper.py",
        }
        & names["mls-dnn"]
    )
    assert not {"neural/network.py", "mls_dnn/method.py"} & names["gp"]


def test_a_folder_from_a_newer_release_is_refused_and_left_alone(here):
    (here / "r").mkdir()
    (here / "r/store.json").write_text('{"format": 2}')
    status, said = matrix("--method", plugin("flat.py"))
    assert status == 2 and "newer anisobench" in said and len(list((here / "r").iterdir())) == 1


@pytest.mark.parametrize("problems", [["neumann-2d-poly"], ["neumann-2d-poly", "neumann-2d-bumps"]])
def test_a_noise_level_of_another_matrix_runs_on_every_problem_asked_for(problems):
    jobs = Request("examples", problems, ["gp"], [0.05], seeds=1).jobs()
    assert [(j.identity.problem, j.identity.noise) for j in jobs] == [(p, 0.05) for p in problems]
    assert len(Request("examples", (), ["gp"], [0.05], seeds=1).jobs()) == 6
