"""``adjoint`` against dolfinx-adjoint, and what one Gauss-Newton step costs beyond its algebra.

It needs the plugin of ``examples/dolfinx-adjoint-plugin`` to be importable, with its packages.
"""

import tempfile
import time
from collections.abc import Callable
from contextlib import ExitStack
from typing import Any
from unittest import mock

from common import ROOT, publish

PEER = f"{ROOT}/examples/dolfinx-adjoint-plugin/anisobench_dolfinx_adjoint.py:DolfinxAdjoint"
CASES = {
    "aquifer-2d:instance=10": (0.003, 60, [3e-7, 3e-6, 3e-5]),
    "darcy:instance=10,sensors=16384": (0.0, 40, [1e-10, 1e-9, 1e-8]),
}
"""The noise, the peer's budget in seconds, and the weights of which it gets the best."""
SLACK = 1.05
"""The peer's error creeps, so the level to reach is this much above its lowest."""


def seconds_to(record: Any, level: float) -> float | None:
    return next(
        (seconds for _, seconds, _, error in record.history if error and error <= level), None
    )


def race(problem: str, noise: float, budget: float, weights: list[float]) -> tuple[str, ...]:
    from anisobench.bench.api import carry_out
    from anisobench.bench.plan.matrix import Limits
    from anisobench.bench.plan.request import Request

    with tempfile.TemporaryDirectory() as out:
        grid = {"dolfinx-adjoint.weight": weights}
        requests = [
            Request(
                None, [problem], [PEER], [noise], grid=grid, limits=Limits(budget), slots=1, out=out
            ),
            Request(None, [problem], ["adjoint"], [noise], slots=1, out=out),
        ]
        peers, (ours,) = (carry_out(r, scheduler=None, retry=False, quiet=False) for r in requests)
    lowest, peer = min(
        ((min(row[3] for row in r.history), r) for r in peers), key=lambda pair: pair[0]
    )
    theirs, own = (seconds_to(record, SLACK * lowest) for record in (peer, ours))
    reached = (
        [f"{theirs:.1f}", f"{own:.1f}", f"{theirs / own:.0f}"]
        if theirs and own
        else [f"{theirs:.1f}", "never", ""]
    )
    final = f"{ours.scores['error']:.3f} in {ours.solve_seconds:.1f} s"
    return (
        f"`{problem}`",
        f"{peer.identity.options['weight']:g}",
        f"{SLACK * lowest:.3f}",
        *reached,
        final,
    )


def step_over_algebra(problem: str, noise: float) -> float:
    """The time of all steps, over that spent in sparse factors and solves and in dense kernels."""
    from anisobench.methods import Context, get_method
    from anisobench.methods.parts.forward.solvers import solver_named
    from anisobench.methods.parts.inversion.dense import laplace
    from anisobench.methods.parts.priors import basis, posterior, smooth, sparse
    from anisobench.problems import get_problem

    spent = {"step": 0.0, "algebra": 0.0}
    running = []

    def timed(function: Callable, account: str) -> Callable:
        def wrapper(*arguments: Any, **keywords: Any) -> Any:
            counts = running == ([] if account == "step" else ["step"])
            start = time.perf_counter()
            running.append(account)
            try:
                return function(*arguments, **keywords)
            finally:
                running.pop()
                spent[account] += counts * (time.perf_counter() - start)

        return wrapper

    kernels = {
        solver_named(): ("factorise", "solve"),
        posterior: ("evidence_of",),
        posterior.Posterior: ("solve", "whitened", "trace"),
        basis.Cosines: ("_along_axes",),
        smooth.blas: ("dsyrk",),
        posterior.lapack: ("dtrtri",),
        sparse: ("half_solve",),
        laplace.DenseLaplace: ("step", "moved", "update"),
    }
    data = get_problem(problem).sample(noise)
    with ExitStack() as stack:
        for owner, names in kernels.items():
            for name in names:
                wrapper = timed(
                    getattr(owner, name), "step" if owner is laplace.DenseLaplace else "algebra"
                )
                stack.enter_context(mock.patch.object(owner, name, wrapper))
        get_method("adjoint").solve(data, Context())
    return spent["step"] / spent["algebra"]


if __name__ == "__main__":
    rows = [
        (*race(name, *case), f"{step_over_algebra(name, case[0]):.1f}")
        for name, case in CASES.items()
    ]
    text = (
        "Each method had one core and the same readings, in one run. The peer has 48 x 48 cells "
        "with the elements of `adjoint` and an H1 penalty. It is given the best of three weights "
        "and the best of its iterates, both judged by the true error, and is stopped after 60 s "
        "on the aquifer and 40 s on Darcy. The level is 5% above its lowest error, and the times "
        "are those at which each method first reaches it. The last column is the time of the "
        "Gauss-Newton steps over that of their sparse factorisations, solves and dense products."
    )
    header = (
        "Problem",
        "Peer's weight",
        "Error level",
        "Peer (s)",
        "`adjoint` (s)",
        "Peer over `adjoint`",
        "`adjoint` ends at",
        "Step time over its linear algebra",
    )
    publish("peer", "Against dolfinx-adjoint", text, header, rows)
