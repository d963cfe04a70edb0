import os
import shutil
import subprocess
import sys
from importlib.util import find_spec

import pytest

from anisobench.bench import load_results, run
from support import COMMAND, ROOT, TINY, anisobench, plugin

BROKEN = {
    "shape": "return Reconstruction(lambda at: np.eye(2))",
    "symmetry": "return Reconstruction(lambda at: constant(1)(at) + np.eye(data.dim, k=1))",
    "finite values": "level = np.nan",
    "repeatability": "level = time.time_ns() % 1000003",
    "inputs left unchanged": "data.source[:] = 0",
    "declared needs": "level = data.boundary_tensor.mean()",
    "type": "return constant(1)",
    "runs: the process died of SIGSEGV": "import ctypes; ctypes.string_at(0)",
}


@pytest.mark.parametrize("fault", BROKEN)
def test_check_explains_each_kind_of_fault(here, fault):
    members = "def unsupported(self, task): return None if task.boundary == 'dirichlet' else 'no'"
    status, said = anisobench("check", plugin("broken.py", BROKEN[fault], members=members))
    assert status == 1 and f": {fault}" in said.split("failed", 1)[1]


def test_versions_and_aids_reach_the_table_even_if_the_budget_ends_a_run(here):
    body = """
        context.aids = ("guessing",)
        time.sleep(0.3)
        context.report(1, 1.0, constant(1))
    """
    methods = [
        plugin("new.py", body, members="version = 3"),
        plugin("old.py", members="version = '1.0'"),
    ]
    rows = run(problems=TINY, methods=methods, noise=0, budget=0.2, report=False, quiet=True)
    new, old = (rows.set_index("method").loc[name] for name in ("new", "old"))
    assert (new.version, new.aids, new.converged) == (3, "guessing", False)
    assert (old.version, old.aids, old.converged) == (1, "", None)
    assert new.cpu_seconds < new.solve_seconds - 0.25


@pytest.mark.slow
def test_check_passes_the_example_and_a_built_in_method():
    status, said = anisobench("check", f"{ROOT}/examples/constant.py:Constant")
    assert status == 0 and [line.split()[0] for line in said.splitlines()] == [
        "ok",
        "skipped",
        "ok",
    ]
    assert anisobench("check", "fem", "--set", "cells=4", "--set", "assembler=scikit-fem")[0] == 0


@pytest.mark.slow
def test_entry_points_and_a_broken_plugin_beside_them(here):
    """The DeepXDE example is really installed, into a folder of its own."""
    shutil.copytree(ROOT / "examples/deepxde-plugin", "source")
    install = [
        "install",
        "-q",
        "--no-deps",
        "--no-index",
        "--no-build-isolation",
        "--target",
        "site",
        "./source",
    ]
    subprocess.run([sys.executable, "-m", "pip", *install], check=True)
    (info := here / "site/other-1.dist-info").mkdir()
    (info / "METADATA").write_text("Name: other\nVersion: 1\n")
    (info / "entry_points.txt").write_text(
        "[anisobench.methods]\nbroken = not_there:Method\n"
        "[anisobench.problems]\nown = own_problem:problem\n"
    )
    (here / "site/own_problem.py").write_text(
        f"from anisobench.problems import get_problem\nproblem = get_problem('{TINY}')"
    )

    def command(*arguments):
        environment = os.environ | {"PYTHONPATH": str(here / "site")}
        return subprocess.run(
            [*COMMAND, *arguments], env=environment, capture_output=True, text=True
        )

    listing = command("list")
    assert listing.returncode == 0 and "A DeepXDE PINN" in listing.stdout
    assert "BROKEN: the plugin 'broken' cannot be imported" in listing.stdout
    assert command("run", "--method", "broken").returncode == 2
    steps = ("--set", "deepxde.adam_steps=100", "--set", "deepxde.lbfgs_steps=100")
    done = command(
        "run",
        "--problem",
        "own",
        "--method",
        "deepxde",
        "--noise",
        "0",
        *steps,
        "--no-report",
        "--out",
        "r",
    )
    assert done.returncode == 0, done.stdout + done.stderr
    assert load_results("r").error.item() < 0.08  # a constant: 0.12


def test_plugins_whose_helpers_share_a_name_keep_their_own(here):
    for level in (1, 3):
        (here / str(level)).mkdir()
        (here / f"{level}/common.py").write_text(f"LEVEL = {level}")
    methods = [
        plugin(f"{level}/m{level}.py", "level = LEVEL", top="from common import LEVEL")
        for level in (1, 3)
    ]
    results = run(problems=[TINY], methods=methods, noise=[0], report=False, quiet=True)
    assert (results.status == "ok").all() and results.error.nunique() == 2


@pytest.mark.slow
def test_a_class_from_the_calling_script_can_be_run(here):
    plugin("script.py")
    with open("script.py", "a") as script:
        script.write(
            "if __name__ == '__main__':\n    from anisobench.bench import run\n"
            f"    results = run(problems=['{TINY}'], methods=[Mine], noise=[0], report=False)\n"
            "    print(results.status.item())\n"
        )
    assert subprocess.check_output([sys.executable, "script.py"], text=True) == "ok\n"


@pytest.mark.slow
@pytest.mark.skipif(not find_spec("jinns"), reason="jinns is not installed")
@pytest.mark.skipif((3, 12) <= sys.version_info < (3, 12, 2), reason="jinns crashes this Python")
def test_the_jinns_example_recovers_a_smooth_tensor(here):
    method = f"{ROOT}/examples/jinns-plugin/anisobench_jinns.py:Jinns"
    how = {"options": {"jinns.iterations": 300}, "report": False, "quiet": True}
    results = run(problems=["neumann-2d-partial"], methods=[method], noise=[0], **how)
    assert results.error.item() < 0.02  # a constant: 0.13
