"""A command that is stopped wherever it writes, and run again, ends as an unbroken one does."""

import os
import shutil
import signal
import sys
from itertools import count
from pathlib import Path

import h5py
import numpy as np
import psutil
import pytest

from anisobench.bench import TrainingSet, load_results
from anisobench.problems import InputError
from anisobench.problems.support.checkpoints import load_checkpoint, save_checkpoint
from support import TINY, all_gone, anisobench, plugin, started, wait_until

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="it kills and limits processes")
DATASET = ("dataset", "darcy:sensors=50", "--grid", 16, "--jobs", 1, "-o", "t.h5", "--count")
EXPERIMENT = """uniform = true
structure = "isotropic"
[domain]
lower = [0, 0]
upper = [1, 1]
[readings]
file = "u.csv"
[[condition]]
on = "xmin"
potential = 0
[[condition]]
on = "xmax"
flux = 2
"""


def arrays_of(path):
    with h5py.File(path) as file:
        return {name: file[name][()].tobytes() for name in file}


def a_run(here):
    method = plugin(here / "mine.py", "level += context.seed")
    command = ("run", "--problem", TINY, "--method", method, "--seeds", 2, "--noise", 0)

    def outcome(folder):
        table = load_results(folder / "r")
        assert (folder / "r/results.csv").read_text().count("\n") == 3
        return table[["seed", "status", "error"]].to_numpy().tolist()

    return None, (*command, "--jobs", 1, "--out", "r", "--no-report"), outcome


def a_dataset(here):
    return (*DATASET, 1), (*DATASET, 2), lambda folder: arrays_of(folder / "t.h5")


def a_solve(here):
    (here / "e.toml").write_text(EXPERIMENT)
    (here / "u.csv").write_text("x,y,u\n0.2,0.5,0.101\n0.5,0.3,0.249\n0.9,0.7,0.451\n")
    command = ("solve", here / "e.toml", "--set", "vertices=50", "-o", "o.csv", "--fit", "f.csv")
    command += ("--set", "cholesky=scipy")  # the default changes under a limit on file size

    def outcome(folder):
        return {file.name: file.read_bytes() for file in folder.iterdir()}

    return (*command, "--grid", 3), (*command, "--grid", 4), outcome


@pytest.mark.slow
@pytest.mark.parametrize("fault", ["kill", "full", "size"])
@pytest.mark.parametrize("case", [a_run, a_dataset, a_solve])
def test_a_stopped_command_ends_as_an_unbroken_one(here, case, fault):
    from interrupting import carried_out

    earlier, command, outcome = case(here)
    (start := here / "start").mkdir()
    if earlier:
        assert carried_out(start, earlier)[0] == 0
    whole = shutil.copytree(start, here / "whole")
    assert carried_out(whole, command)[0] == 0
    points = (1000 * 8**n for n in count()) if fault == "size" else count()
    for stops, point in enumerate(points):
        folder = shutil.copytree(start, here / f"at-{point}")
        status, said = carried_out(folder, command, fault, point)
        if status == 0:
            assert outcome(folder) == outcome(whole) and stops >= (2 if fault == "size" else 6)
            return
        assert "Traceback" not in said
        if fault != "kill":
            assert status == 1 and "No space left" in said
            assert not list(folder.rglob("*.partial*"))
        if case is a_solve and fault == "size":
            assert outcome(folder) == outcome(start)
        for scratch in folder.rglob("*.partial*"):
            os.utime(scratch, (0, 0))  # the next command starts from an older process than it
        assert carried_out(folder, command)[0] == 0
        assert outcome(folder) == outcome(whole) and not list(folder.rglob("*.partial*"))


@pytest.mark.slow
def test_samples_that_a_full_disk_left_as_zeros_are_found_and_made_again(here):
    assert anisobench(*DATASET, 3)[0] == 0
    whole = arrays_of("t.h5")
    with h5py.File("t.h5", "r+") as file:
        file["truth"][1] = 0
        file["truth"][2, -1, 8:] = 0
    with pytest.raises(InputError, match="sample 1 is damaged"):
        TrainingSet("t.h5")[1]
    assert "1 stored, 2 to do" in anisobench(*DATASET, 3)[1]
    assert arrays_of("t.h5") == whole


@pytest.mark.slow
@pytest.mark.parametrize("victim", ["command", "worker"])
def test_killing_one_process_of_dataset_leaves_no_other(here, victim):
    process = started(*DATASET, 2000)
    wait_until(lambda: "to go" in process.stdout.readline())
    children = psutil.Process(process.pid).children()
    worker = next(child for child in children if "spawn_main" in " ".join(child.cmdline()))
    (process if victim == "command" else worker).kill()
    said = process.communicate()[0]
    assert all_gone(children) and "Traceback" not in said
    assert victim == "command" or (process.returncode == 1 and "a worker was killed" in said)


@pytest.mark.slow
def test_solve_ends_quietly_on_sigterm(here):
    top = "from anisobench.methods.parts.forward.solvers import solver_named"
    method = plugin(here / "waits.py", "solver_named(); Path('in').touch(); time.sleep(60)", top)
    assert anisobench("export", TINY, "-o", "d.csv")[0] == 0
    process = started("solve", "d.csv", "--method", method, "-o", "o.csv")
    wait_until(Path("in").exists)
    process.terminate()
    said = process.communicate()[0]
    assert process.returncode == 128 + signal.SIGTERM and "PETSC" not in said.upper()


@pytest.mark.slow
@pytest.mark.parametrize("method", ["adjoint", "fem"])
def test_a_limit_on_file_size_that_mpi_cannot_meet_does_not_stop_a_solve(here, method):
    from interrupting import carried_out

    assert anisobench("export", TINY, "-o", "d.csv")[0] == 0
    small = {"adjoint": "vertices=50", "fem": "cells=6"}[method]
    command = ("solve", here / "d.csv", "--method", method, "--set", small, "--grid", 5)
    status, said = carried_out(here / "limited", (*command, "-o", "o.csv"), "size", 10**6)
    assert status == 0 and (here / "limited/o.csv").exists(), said


@pytest.mark.slow
def test_ctrl_c_that_reaches_only_a_worker_stores_nothing(here):
    # A job in a shell's background starts with SIGINT ignored.
    interrupt = (
        "import signal; signal.signal(2, signal.default_int_handler); os.kill(os.getpid(), 2)"
    )
    body = f"if not Path('once').exists(): Path('once').touch(); {interrupt}"
    command = ("run", "--problem", TINY, "--method", plugin(here / "mine.py", body), "--out", "r")
    status, said = anisobench(*command, "--no-report")
    assert status == 130 and "Interrupted" in said and not list(here.glob("r/runs/*"))
    assert anisobench(*command, "--no-report")[0] == 0


def test_no_flipped_bit_changes_a_checkpoint_unnoticed(tmp_path, caplog):
    arrays = {"a": np.arange(5.0), "b": np.array("key")}
    save_checkpoint(path := tmp_path / "c.npz", arrays)
    content = path.read_bytes()
    bits = np.random.default_rng(0).integers(8, size=len(content))
    refused = 0
    for place, bit in enumerate(bits):
        path.write_bytes(
            content[:place] + bytes([content[place] ^ 1 << bit]) + content[place + 1 :]
        )
        found = load_checkpoint(path)
        refused += found is None
        assert found is None or all(np.array_equal(found[n], arrays[n]) for n in arrays | found)
    assert refused > len(content) / 2 and f"checkpoint {path} is damaged" in caplog.text
