"""What the author of a plugin sees when it goes wrong."""

import subprocess
from pathlib import Path

import pytest

from anisobench.bench import load_results, run
from support import COMMAND, TINY, anisobench, plugin

CASE = ("--problem", TINY, "--noise", "0", "--out", "r", "--no-report")


def test_debug_shows_prints_and_the_traceback_and_ends_at_the_first_failure(here):
    method = plugin("mine.py", "print('so far'); level = 1 / 0")
    status, said = anisobench("run", *CASE, "--method", method, "--seeds", 3, "--debug")
    assert status == 1 and said.count("so far\n") == 1
    assert 'mine.py", line' in said and "level = 1 / 0" in said
    assert list(load_results("r").status) == ["failed"]


@pytest.mark.slow
def test_a_debugged_run_is_made_again_and_never_replaces_a_finished_one(here):
    method = plugin("mine.py", "open('calls', 'a').write(f'{os.getpid()} ')")
    how = {"problems": TINY, "methods": method, "noise": 0, "report": False, "quiet": True}
    times = [run(**how, debug=debug).solve_seconds.item() for debug in (True, False, True)]
    here_first, in_worker, here_again = Path("calls").read_text().split()
    assert here_first == here_again != in_worker and times[0] != times[1] == times[2]


def test_debug_sees_an_edit_within_one_process(here):
    how = {"problems": TINY, "noise": 0, "report": False, "quiet": True, "debug": True}
    errors = [run(methods=plugin("mine.py", f"level = {n}"), **how).error.item() for n in (1, 9)]
    assert errors[0] < 1 < errors[1]


@pytest.mark.slow
def test_a_breakpoint_stops_with_debug_and_is_explained_without(here):
    command = [*COMMAND, "run", *CASE, "--method", plugin("mine.py", "breakpoint()")]
    plain = subprocess.run(command, capture_output=True, text=True)
    assert plain.returncode == 1 and "breakpoint(), which needs --debug" in plain.stderr
    typed = "p level * 21\ncontinue\n"
    done = subprocess.run([*command, "--debug"], input=typed, capture_output=True, text=True)
    assert done.returncode == 0 and "(Pdb) 42.0" in done.stdout


def test_check_gives_the_lines_in_the_plugin(here):
    Path("helper.py").write_text("import numpy\ndef invert():\n    numpy.linalg.inv([[0]])\n")
    status, said = anisobench("check", plugin("mine.py", "invert()", "from helper import invert"))
    assert status == 1 and "LinAlgError" in said and "_linalg.py" not in said
    assert 'mine.py", line' in said and 'helper.py", line 3, in invert' in said
    status, said = anisobench("check", plugin("early.py", top="undefined_name"))
    assert status == 2 and 'early.py", line 5' in said
