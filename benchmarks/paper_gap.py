"""Why the paper's recipe ends above some of its published errors here."""

import tempfile
from collections.abc import Iterator
from itertools import product

from common import ROOT, publish

# isort: split
import numpy as np
from numpy.polynomial import Chebyshev, Polynomial

from anisobench.bench.api import carry_out
from anisobench.bench.published import published_error
from anisobench.bench.record import Record
from anisobench.bench.request import Request
from anisobench.bench.store import Store
from anisobench.problems import get_problem
from anisobench.problems.tensors import Array, unpack

FLATNESS = {"neumann-2d-poly": 2, "dirichlet-2d-poly": 3}
"""The order to which phi must vanish on the boundary, for the boundary data to stay as they are."""
MODES = 8
AXIS = np.linspace(0, 1, 65)
POINTS = np.stack(np.meshgrid(AXIS, AXIS, indexing="ij"), axis=-1).reshape(-1, 2)
Row = tuple[str, str, str, str]


def invisible_fields(flatness: int) -> Array:
    """``(fields, points, 2, 2)``: the B of docs/uniqueness-and-bias.md, for many phi."""

    def factors(t: Array) -> Iterator[tuple[Array, Array, Array]]:
        for degree in range(MODES):
            mode = Chebyshev.basis(degree, [0, 1]).convert(kind=Polynomial)
            p, weight = mode * Polynomial([0, 1, -1]) ** flatness, 1 + t**2
            first = p.deriv()(t) / weight
            yield p(t), first, (p.deriv(2)(t) - 2 * t * first) / weight**2

    x, y = POINTS.T
    ratio = (1 + y**2) / (1 + x**2)
    return np.array(
        [
            unpack(np.stack([ratio * p * ddq, -dp * dq, ddp * q / ratio], axis=1))
            for (p, dp, ddp), (q, dq, ddq) in product(factors(x), factors(y))
        ]
    )


def visible_error(error: Array, problem: str) -> float:
    """The relative size of what is left of ``error`` after the nearest invisible field."""
    edge = np.where((AXIS > 0) & (AXIS < 1), 1.0, 0.5)
    roots = np.sqrt(np.outer(edge, edge)).reshape(-1, 1, 1)  # of the trapezoidal weights
    basis = (roots * invisible_fields(FLATNESS[problem])).reshape(MODES**2, -1).T
    target = (roots * error).ravel()
    rest = target - basis @ np.linalg.lstsq(basis, target)[0]
    return float(np.linalg.norm(rest) / np.linalg.norm(roots * get_problem(problem).tensor(POINTS)))


def completed(request: Request) -> list[Record]:
    return carry_out(request, scheduler=None, retry=False, quiet=False)


def row(case: str, record: Record, explained: float) -> Row:
    errors = (record.scores["error"], explained, published_error(record.identity))
    first, second, third = (f"{error:.2e}" for error in errors)
    return f"`{record.identity.problem}`, {case}", first, second, third


def exact_data_rows() -> Iterator[Row]:
    twin, poly = (get_problem(f"neumann-2d-poly{end}").tensor(POINTS) for end in ("-twin", ""))
    assert visible_error(twin - poly, "dirichlet-2d-poly") < 1e-10
    request = Request("paper", list(FLATNESS), noise=[0.0], out=ROOT / "results/published/paper")
    for record in completed(request):
        fields = Store(request.folder).fields(record)
        assert fields is not None
        error = unpack(fields["error"].reshape(-1, 3))
        yield row("the recipe", record, visible_error(error, record.identity.problem))


def penalty_rows() -> Iterator[Row]:
    loss = {"gamma_sigma": 1, "relative": False, "rescale": False, "merge": False}

    def records(gamma_a: float) -> list[Record]:
        settings = {f"mls-dnn.{key}": value for key, value in (loss | {"gamma_a": gamma_a}).items()}
        with tempfile.TemporaryDirectory() as out:
            return completed(
                Request(None, list(FLATNESS), ["mls-dnn"], [0.0], settings=settings, out=out)
            )

    for printed, once in zip(records(1e-2), records(1e-2 / 4)):
        yield row("`gamma_a` = 1e-2", printed, once.scores["error"])


if __name__ == "__main__":
    text = (
        "Exact data, seed 0. For the recipe, the adjusted error leaves out the part that changes "
        "no datum. For `gamma_a`, the paper's loss is minimised by Levenberg-Marquardt, and the "
        "adjusted run counts the penalty once, not once for each of the four excitations."
    )
    header = ("Case", "Error", "Adjusted", "The paper")
    rows = [*exact_data_rows(), *penalty_rows()]
    publish("paper_gap", "Where the paper's errors are lower", text, header, rows)
