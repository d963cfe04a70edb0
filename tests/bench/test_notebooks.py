"""Methods from a notebook's cells, and what keeps their runs stored."""

import subprocess
import sys

import nbclient
import nbformat
import numpy as np
import pytest

from anisobench.bench import load_results, plot, run, score
from anisobench.bench.plan.request import Request, method_reference
from anisobench.methods import Reconstruction
from anisobench.problems import InputError, get_problem
from support import ROOT, TINY, plugin

CELL = """
import numpy as np
from anisobench.methods import Method, Options, Reconstruction
FACTOR = np.array(1.0)
NAMES = {"one", "two", "three"}

def level_of(options):
    return FACTOR * options.level * len(NAMES) / 3

class Mine(Method):
    class Options(Options):
        level: float = 2.0

    def solve(self, data, context):
        level = level_of(self.options)
        return Reconstruction(lambda at: np.tile(level * np.eye(2), (len(at), 1, 1)))

def doubled(data):
    return lambda at: np.tile(2 * FACTOR * np.eye(2), (len(at), 1, 1))
"""


def executed(text):
    cell = {"__name__": "__main__"}
    exec(compile(text, "<cell>", "exec"), cell)
    return cell


def key(method, **options):
    (job,) = Request(None, [TINY], [method_reference(method)], [0.0], settings=options).jobs()
    return job.identity.key


def test_a_class_and_a_function_from_a_cell_run_and_follow_its_variables(here):
    cell = executed(CELL)
    how = {"problems": TINY, "noise": 0, "report": False, "quiet": True}
    first = run(methods=[cell["Mine"], cell["doubled"]], **how)
    assert list(first.method) == ["Mine", "doubled"] and first.error[0] == first.error[1] > 0
    cell["FACTOR"] = np.array(5.0)
    assert run(methods=cell["Mine"], debug=True, **how).error.item() > 3 * first.error[0]


@pytest.mark.parametrize(
    ("before", "after"),
    [("array(1.0)", "array(1.5)"), ("/ 3", "/ 4"), ("np.eye(2)", "np.eye(3)"), ('"two"', '"2"')],
)
def test_a_change_in_what_a_cell_uses_makes_its_runs_stale(before, after):
    assert key(executed(CELL)["Mine"]) != key(executed(CELL.replace(before, after))["Mine"])


@pytest.mark.slow
def test_the_runs_of_a_cell_outlive_the_kernel():
    network = "import torch; torch.manual_seed(0); FACTOR = torch.nn.Linear(2, 2)"
    shown = "from anisobench.bench.plan.cell_digest import cell_digest; print(cell_digest(Mine)[0])"
    digests = {
        subprocess.check_output([sys.executable, "-c", f"{lead}{CELL}\n{network}\n{shown}"])
        for lead in ("", "unrelated = 1\n\n")
    }
    assert len(digests) == 1


@pytest.mark.parametrize("place", ["cell", "file"])
def test_a_new_default_keeps_the_runs_that_set_that_option(here, place):
    def method(default, body=""):
        text = CELL.replace("= 2.0", f"= {default}").replace(
            "level = level_of", f"{body}level = level_of"
        )
        if place == "cell":
            return executed(text)["Mine"]
        (here / "mine.py").write_text(text)
        return "mine.py:Mine"

    stated = {"Mine.level": 7}
    assert key(method(2.0), **stated) == key(method(30.0), **stated)
    assert key(method(2.0)) != key(method(30.0))
    another = "self = Mine(); "  # it would use the default, whatever the run has set
    assert key(method(2.0, another), **stated) != key(method(30.0, another), **stated)


def test_what_cannot_be_run_is_refused_with_the_cause(here):
    holds_file = executed(CELL + "import threading; FACTOR = threading.Lock()")["Mine"]
    for method, cause in (
        (holds_file, "cannot be pickled"),
        (lambda: 0, r"must take \(data\)"),
        (dict, "not a subclass"),
    ):
        with pytest.raises(InputError, match=cause):
            run(problems=TINY, methods=method)


def test_score_gives_what_a_run_stores(here):
    row = run(problems=TINY, methods=plugin("mine.py"), noise=0, report=False, quiet=True).iloc[0]
    field = executed(CELL)["doubled"](None)
    scores = score(Reconstruction(field), TINY)
    assert scores == {name: row[name] for name in scores} == score(field, get_problem(TINY))
    assert {"error", "error_log", "error_angle", "error_constant"} < scores.keys()
    with pytest.raises(InputError, match="shape"):
        score(lambda at: np.eye(2), TINY)


@pytest.mark.parametrize("name", [TINY, "neumann-3d-partial:interior=300,boundary=100"])
def test_plot_draws_the_readings_the_truth_and_each_result(name):
    problem = get_problem(name)
    figure = plot(problem, {"half": lambda at: problem.tensor(at) / 2}, problem.tensor)
    texts = {text.get_text() for text in figure.axes[0].texts}
    assert {"truth", "half", "0.5", "result 2", "readings", "du/dx 1"} < texts
    assert figure._repr_png_().startswith(b"\x89PNG")


def test_the_published_records_load_as_a_table():
    published = load_results("published")
    assert len(published) > 1000 and {"adjoint", "oracle"} < set(published.method)
    assert not published.duplicated(["problem", "noise", "seed", "method", "version"]).any()


@pytest.mark.slow
def test_the_example_notebook_runs(here):
    notebook = nbformat.read(ROOT / "examples/notebook.ipynb", as_version=4)
    nbclient.execute(notebook, cwd=here, timeout=900)
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", ())]
    assert sum("image/png" in output.get("data", ()) for output in outputs) == 2
    assert list(load_results("notebook-results").status) == ["ok"] * 4
    assert "your method constant" in (here / "notebook-results/report.html").read_text()


@pytest.mark.slow
@pytest.mark.parametrize("place", ["cell", "file"])
def test_the_count_of_settings_follows_the_method_and_discards_no_run(here, place):
    text = CELL.replace("        level = ", "        get_method('gp')\n        level = ")
    text = text.replace("import Method,", "import get_method, Method,")
    found = []
    for tried, default in (("", "2.0"), ("    settings_tried = 4\n", "3.0")):
        source = text.replace("(Method):\n", f"(Method):\n{tried}").replace("2.0", default)
        (here / "mine.py").write_text(source)
        method = executed(source)["Mine"] if place == "cell" else "mine.py:Mine"
        how = {"options": {"Mine.level": 7}, "noise": 0, "report": False, "quiet": True}
        found.append(run(problems=TINY, methods=method, **how).iloc[0])
    assert found[0].solve_seconds == found[1].solve_seconds and found[1].settings_tried == 4


def test_a_method_in_place_of_its_result_is_refused():
    with pytest.raises(InputError, match="call it on"):
        score(executed(CELL)["doubled"], TINY)
    with pytest.raises(InputError, match="must take"):
        method_reference(lambda data, scale: None)
