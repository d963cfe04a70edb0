import numpy as np
import pytest

from anisobench.problems import InputError, get_problem
from anisobench.problems.support import formulas
from support import ROOT

PROBLEM = """# Leitfähigkeit
[tensor]
a11 = "2 + x^2"
a12 = 0.5
a22 = "1 + x2"
[[excitation]]
u = "x1^2 + y"
"""


def value(text):
    return formulas.compiled([formulas.parse(text, 2)], 2)(np.array([[0.5, -2.0]]))[0, 0]


def test_formulas_mean_what_they_say():
    assert value("-y^2 + 2^3^2/x1 + y**3") == -4 + 1024 - 8
    assert value("sin(pi*x) + max(x, x2) + abs(y) + step(y) + log(e) + 1/4") == pytest.approx(4.75)


@pytest.mark.parametrize(
    "text",
    [
        "__import__('os').getcwd()",
        "x.real",
        "[x][0]",
        "lambda: 1",
        "'x'",
        "x if y else 1",
        "sin(x=1)",
        "z",
        "2x",
        "1/0",
        "x/0",
        "sin(x / (y - y))",
        "sqrt(-1)",
        "1e999",
        "9^9^9^9",
        "exp(exp(exp(exp(9))))",
        "((x + x)^900)^900",
        "(" * 500 + "x" + ")" * 500,
        "x+" * 2000 + "x",
        "*".join(f"sin({i}*x + y)" for i in range(90)),
        "",
    ],
)
def test_anything_else_is_refused(text):
    with pytest.raises(InputError, match="formula"):
        formulas.parse(text, 2)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
def test_a_problem_file_loads_however_it_was_saved(tmp_path, encoding):
    (file := tmp_path / "mine.toml").write_bytes(PROBLEM.replace("\n", "\r\n").encode(encoding))
    problem = get_problem(f"{file}:interior=30")
    data = problem.sample()
    assert problem.name == "mine:interior=30"
    assert np.allclose(data.source[:, 0], -(4 + 6 * data.points[:, 0] ** 2 + 1))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"1 + x2"', '"1 - 2*x*y"', "not positive definite at x = 1, y = 1"),
        ('"1 + x2"', '"1/x"', "not a finite number at x = 0"),
        ('"1 + x2"', '"1 + step(y - 0.5)"', "across a jump"),
        ("a12", "a21", "Did you mean"),
        ("[tensor]", "boundry = 1\n[tensor]", "Did you mean: boundary"),
        ('u = "x1^2 + y"', 'u = "x"\nf = "1"', "give each"),
        ("0.5", "0,5", "line 4"),
    ],
)
def test_a_faulty_problem_file_is_explained(tmp_path, old, new, message):
    (file := tmp_path / "mine.toml").write_text(PROBLEM.replace(old, new), "utf-8")
    with pytest.raises(InputError, match=f"mine.toml.*{message}"):
        get_problem(file)


def test_a_plugin_problem_takes_typed_parameters():
    problem = get_problem(f"{ROOT}/examples/lens.py:lens:strength=3")
    assert problem.name == "lens:strength=3.0"
    assert problem.tensor(np.array([[0.5, 0.5]]))[0, 0, 0] == 4


def test_choices_may_be_written_in_any_case(tmp_path):
    text = 'boundary = "Dirichlet"\ntensor = {a11 = 1, a22 = 2}\nexcitation = [{u = "x"}]'
    (file := tmp_path / "p.toml").write_text(text)
    task = get_problem(file, measured="Potential").task
    assert (task.boundary, task.measured) == ("dirichlet", "potential")
