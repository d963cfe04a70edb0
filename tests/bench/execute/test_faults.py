"""What goes wrong in a week of computing, with real processes."""

import os
import resource
import signal
from importlib.util import find_spec

import psutil
import pytest

from anisobench.bench import load_results, run
from support import TINY, all_gone, anisobench, plugin, started, wait_until

MATRIX = ("run", "--problem", TINY, "--noise", 0, "--out", "r", "--no-report")
COUNTED = "open('calls', 'a').write(f'{context.seed} ')"
STALLS_ONCE = f"""
{COUNTED}
if context.seed == 2 and not Path('stalled').exists():
    import subprocess
    subprocess.Popen(['sleep', '600'])
    Path('stalled').touch()
    9 ** 9 ** 99  # holds the GIL
"""


@pytest.mark.slow
def test_each_fault_becomes_a_row_and_the_rest_goes_on(here):
    body = """
    print('said', context.seed)
    if context.seed == 0: raise RuntimeError('no luck')
    if context.seed == 1: level = np.nan
    if context.seed == 2: import ctypes; ctypes.string_at(0)
    if context.seed == 3: hoard = np.ones(10**8); time.sleep(600)
    if context.seed == 4: time.sleep(600)
    if context.seed == 5: os._exit(0)
    if context.seed == 6:
        for step in range(10**6):
            try: context.report(step, 1.0, constant(2.5))
            except Exception: pass
            time.sleep(0.01)
    """
    arguments = (
        *MATRIX,
        "--method",
        plugin("frail.py", body),
        "--seeds",
        8,
        "--budget",
        1,
        "--memory",
        500,
    )
    status, said = anisobench(*arguments)
    results = load_results("r")
    assert status == 1 and "Traceback" not in said
    assert list(results.status) == ["failed"] * 4 + ["timeout", "failed", "ok", "ok"]
    causes = [
        "no luck",
        "NaN",
        "SIGSEGV",
        "memory cap",
        "ignoring the budget",
        "exited",
        "spent its budget",
        "finished",
    ]
    assert all(cause in reason for cause, reason in zip(causes, results.reason))
    assert results.error[6] < results.error[7]  # the latest iterate, not the end it never reached
    logs = [(here / "r/runs" / key / "log.txt").read_text() for key in results.run]
    assert (
        all(log.startswith(f"said {seed}") for seed, log in enumerate(logs))
        and "Traceback" in logs[0]
    )
    assert "0 to do" in anisobench(*arguments)[1]
    assert "6 to do" in anisobench(*arguments, "--retry", "--dry-run")[1]


def test_scoring_is_off_the_clock(here):
    body = "context.report(1, 1.0, lambda at: (clock.append(1), constant(1)(at))[1])"
    top = "clock = []\ntime.perf_counter = lambda: 1000.0 * len(clock)"
    results = run(
        problems=[TINY], methods=[plugin("slow.py", body, top)], noise=[0], report=False, quiet=True
    )
    assert results.solve_seconds.item() == 0


@pytest.mark.parametrize("cause", [signal.SIGINT, signal.SIGKILL])
@pytest.mark.slow
def test_an_interrupted_command_loses_nothing_and_leaves_nobody(here, cause):
    arguments = (*MATRIX, "--method", plugin("mine.py", STALLS_ONCE), "--seeds", 4, "--jobs", 1)
    with started(*arguments) as parent:
        wait_until((here / "stalled").exists)
        workers = psutil.Process(parent.pid).children(recursive=True)
        parent.send_signal(cause)
        assert "Traceback" not in parent.communicate(timeout=60)[0]
    assert len(workers) >= 3 and all_gone(workers)
    assert list(load_results("r").seed) == [0, 1]
    assert anisobench(*arguments)[0] == 0
    assert (here / "calls").read_text() == "0 1 2 2 3 "


@pytest.mark.slow
def test_a_disk_that_fills_up(here):
    """A limit on file size makes writes fail as a full disk does, and needs no privileges."""
    arguments = (*MATRIX, "--method", plugin("mine.py", COUNTED), "--jobs", 1)
    anisobench(*arguments)
    with started(
        *arguments,
        "--seeds",
        3,
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (5000, 5000)),
    ) as parent:
        said = parent.communicate(timeout=120)[0]
    assert parent.returncode == 1 and "Nothing stored is lost" in said and "Traceback" not in said
    assert list(load_results("r").seed) == [0] and not list(here.rglob("*.partial*"))
    assert anisobench(*arguments, "--seeds", 3)[0] == 0
    assert (here / "calls").read_text() == "0 1 1 2 "


@pytest.mark.slow
def test_truncated_files_are_made_again(here):
    arguments = (*MATRIX, "--method", plugin("mine.py", COUNTED), "--seeds", 3, "--jobs", 1)
    anisobench(*arguments)
    before = load_results("r")
    for file in (
        f"runs/{before.run[0]}/record.json",
        f"runs/{before.run[2]}/fields.npz",
        "store.json",
    ):
        os.truncate(here / "r" / file, 9)
    assert anisobench(*arguments)[0] == 0
    assert (here / "calls").read_text() == "0 1 2 0 2 "
    assert load_results("r").error.equals(before.error)


@pytest.mark.slow
def test_two_commands_share_a_folder_without_doing_anything_twice(here):
    arguments = (
        *MATRIX,
        "--method",
        plugin("mine.py", f"{COUNTED}; time.sleep(0.2)"),
        "--seeds",
        10,
        "--jobs",
        1,
    )
    with started(*arguments) as one, started(*arguments) as other:
        said = [command.communicate(timeout=120)[0] for command in (one, other)]
    assert (one.returncode, other.returncode) == (0, 0), said
    assert sorted((here / "calls").read_text().split()) == list("0123456789")
    assert len((here / "r/results.csv").read_text().splitlines()) == 11


def test_code_edited_during_a_command_is_not_stored_as_the_old(here):
    body = "Path('helper.py').write_text('X = 2'); import helper"
    (here / "helper.py").write_text("X = 1")
    status, said = anisobench(*MATRIX, "--method", plugin("mine.py", body))
    assert status == 1 and "changed after the command started" in said


@pytest.mark.slow
def test_adam_resumes_from_its_checkpoint_to_the_same_result(here):
    settings = (
        "optimizer=adam",
        "epochs=900",
        "decay_every=200",
        "group_size=2",
        "tensor_layers=[4]",
        "state_layers=[4]",
    )
    arguments = (
        *MATRIX,
        "--method",
        "mls-dnn",
        *(word for s in settings for word in ("--set", f"mls-dnn.{s}")),
    )
    with started(*arguments) as parent, started(*arguments, "--out", "whole") as whole:
        wait_until(lambda: list(here.glob("r/checkpoints/[!.]*.npz")))
        parent.kill()
        whole.communicate(timeout=120)
    anisobench(*arguments)
    assert load_results("r").resumed.item() == "from a checkpoint"
    assert load_results("r").error.item() == load_results("whole").error.item()
    assert not list(here.glob("r/checkpoints/*"))


@pytest.mark.skipif(
    not find_spec("dolfinx"), reason="test_fem fails where DOLFINx should be but is not"
)
@pytest.mark.slow
def test_a_kill_during_form_compilation_and_then_two_workers_on_the_cold_cache(here, monkeypatch):
    monkeypatch.setenv("ANISOBENCH_CACHE", str(here / "cache"))
    arguments = (*MATRIX, "--method", "fem", "--set", "fem.cells=4", "--seeds", 2, "--jobs", 2)

    def unfinished():
        sources = here.glob("cache/forms/*/*.c")
        return [c for c in sources if not c.with_suffix(".c.cached").exists()]

    with started(*arguments) as parent:
        wait_until(unfinished)
        workers = psutil.Process(parent.pid).children(recursive=True)
        parent.kill()
    assert all_gone(workers) and unfinished()
    assert anisobench(*arguments)[0] == 0
    assert list(load_results("r").assembler) == ["dolfinx"] * 2
