"""A real scheduler and two workers, on loopback."""

import json
import os
import shutil
import subprocess
import sys
from contextlib import ExitStack

import psutil
import pytest

from anisobench.bench import load_results, run
from anisobench.bench.execute import dask_pool
from support import TINY, all_gone, anisobench, plugin, started, wait_until


@pytest.fixture
def dask(here):
    """The scheduler's address and the workers, each with a folder and a cache of its own."""
    with ExitStack() as stack:

        def start(name, program, *arguments):
            (here / name).mkdir()
            process = stack.enter_context(
                subprocess.Popen(
                    [
                        sys.executable,
                        "-m",
                        f"distributed.cli.{program}",
                        *arguments,
                        "--host",
                        "127.0.0.1",
                        "--no-dashboard",
                        "--dashboard-address",
                        "127.0.0.1:0",
                    ],
                    cwd=here / name,
                    env=os.environ | {"ANISOBENCH_CACHE": str(here / name / "cache")},
                )
            )
            stack.callback(process.kill)
            return process

        file = here / "scheduler.json"
        start("scheduler", "dask_scheduler", "--port", "0", "--scheduler-file", str(file))
        address = json.loads(wait_until(lambda: file.exists() and file.read_text()))["address"]
        yield (
            address,
            [
                start(f"w{i}", "dask_worker", address, "--nthreads", "1", "--no-nanny")
                for i in range(2)
            ],
        )


@pytest.mark.slow
def test_a_cluster_that_loses_a_worker_gives_the_local_numbers(here, dask):
    address, workers = dask
    (here / "mine").mkdir()
    (here / "mine/helper.py").write_text("def level(data): return 2 + data.gradient.std()")
    (here / "mine/own.toml").write_text(
        'interior_samples = 90\n[tensor]\na11 = 1\na22 = "2+y"\n[[excitation]]\nu = "x*y"'
    )
    body = f"""
    import helper
    level, mark = helper.level(data), Path({str(here / "stalled")!r})
    if 'received' in __file__ and context.seed == 1 and not mark.exists():
        mark.write_text(Path.cwd().name)
        time.sleep(600)
    """
    methods = [plugin("mine/mine.py", body), "gp"]
    local = run(
        problems=["mine/own.toml"],
        methods=methods,
        noise=[0.05],
        seeds=3,
        out="local",
        report=False,
        quiet=True,
    )
    arguments = (
        "--problem",
        "mine/own.toml",
        "--method",
        methods[0],
        "--method",
        "gp",
        "--noise",
        0.05,
        "--seeds",
        3,
    )
    with started(
        "run", *arguments, "--scheduler", address, "--out", "remote", "--no-report"
    ) as client:
        victim = workers[
            int(
                wait_until(lambda: (here / "stalled").exists() and (here / "stalled").read_text())[
                    1
                ]
            )
        ]
        shutil.rmtree(here / "mine")  # the workers must not need the client's files
        children = psutil.Process(victim.pid).children(recursive=True)
        victim.kill()
        said = client.communicate(timeout=180)[0]
    assert client.returncode == 0, said
    assert children and all_gone(children)
    columns = ["method", "seed", "error", "run"]
    assert load_results("remote")[columns].equals(local[columns]) and local.error.nunique() == 6


def test_a_missing_scheduler_is_explained(here, monkeypatch):
    import socket

    monkeypatch.setattr(dask_pool, "CONNECT_SECONDS", 1)
    with socket.socket() as unused:
        unused.bind(("127.0.0.1", 0))
        status, said = anisobench(
            "run", "--problem", TINY, "--scheduler", f"tcp://127.0.0.1:{unused.getsockname()[1]}"
        )
    assert status == 2 and "no Dask scheduler answers" in said
