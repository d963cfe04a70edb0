"""Why the paper's recipe ends above some of its published errors here."""

import os
import tempfile
from collections.abc import Iterator
from itertools import product
from pathlib import Path

from common import ROOT, STORES, publish

# isort: split
import numpy as np
from numpy.polynomial import Chebyshev, Polynomial

from anisobench.bench.api import carry_out
from anisobench.bench.plan.request import Request
from anisobench.bench.reporting.published import published_error
from anisobench.bench.store.folder import Store
from anisobench.problems import get_problem
from anisobench.problems.tensors import Array, unpack

FLATNESS = {"neumann-2d-poly": 2, "dirichlet-2d-poly": 3}
"""The order to which phi must vanish on the boundary, for the boundary data to stay as they are."""
MODES = 8
AXIS = np.linspace(0, 1, 65)
POINTS = np.stack(np.meshgrid(AXIS, AXIS, indexing="ij"), axis=-1).reshape(-1, 2)
LOSS = {"gamma_sigma": 1, "relative": False, "rescale": False, "merge": False}
Row = tuple[str, ...]


def invisible_fields(flatness: int) -> Array:
    """``(fields, points, 2, 2)``: the B of docs/uniqueness-and-bias.md, for many phi."""

    def factors(t: Array) -> Iterator[tuple[Array, Array, Array]]:
        for degree in range(MODES):
            mode = Chebyshev.basis(degree, [0, 1]).convert(kind=Polynomial)
            p = mode * Polynomial([0, 1, -1]) ** flatness
            weight = 1 + t**2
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


def rows(case: str, request: Request, printed: Request | None = None) -> Iterator[Row]:
    """A row for each run. ``printed`` names the runs whose published errors stand beside them."""
    records = carry_out(request, scheduler=None, retry=False, quiet=False)
    published = {job.identity.problem: job.identity for job in (printed or request).jobs()}
    for record in records:
        problem = record.identity.problem
        fields = Store(request.folder).fields(record)
        assert fields is not None
        visible = visible_error(unpack(fields["error"].reshape(-1, 3)), problem)
        errors = (record.scores["error"], visible, published_error(published[problem]))
        yield f"`{problem}`", case, *(f"{error:.2e}" for error in errors)


def penalty_rows(gamma_a: float, scratch: Path) -> Iterator[Row]:
    def request(weight: float) -> Request:
        settings = {f"mls-dnn.{key}": value for key, value in (LOSS | {"gamma_a": weight}).items()}
        out = scratch / f"{weight:g}"
        return Request(None, list(FLATNESS), ["mls-dnn"], [0.0], settings=settings, out=out)

    case = f"`gamma_a` = {gamma_a:g}"
    yield from rows(case, request(gamma_a))
    yield from rows(f"{case}, counted once", request(gamma_a / 4), printed=request(gamma_a))


if __name__ == "__main__":
    os.chdir(ROOT)
    twin, poly = (get_problem(f"neumann-2d-poly{end}").tensor(POINTS) for end in ("-twin", ""))
    assert visible_error(twin - poly, "dirichlet-2d-poly") < 1e-10
    recipe = Request("paper", list(FLATNESS), noise=[0.0], out=STORES / "paper")
    found = list(rows("the recipe", recipe))
    with tempfile.TemporaryDirectory() as scratch:
        found += [row for gamma_a in (1e-2, 1e-3) for row in penalty_rows(gamma_a, Path(scratch))]
    text = (
        "Seed 0, and exact data. The visible error leaves out the part that changes "
        "no datum. For `gamma_a`, the paper's loss is minimised by Levenberg-Marquardt. It counts "
        "the penalty once for each of the four excitations; counted once, it is a quarter of that."
    )
    header = ("Problem", "Case", "Error", "Visible error", "The paper")
    publish("paper_gap", "Where the paper's errors are lower", text, header, found)
