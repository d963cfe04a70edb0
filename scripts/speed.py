"""Speed as ratios, each measured side by side on one thread. Needs an otherwise idle machine."""

import tempfile
from collections.abc import Iterator
from typing import Any

from common import publish, side_by_side

# isort: split
import numpy as np
from scipy.linalg import blas, lapack

from anisobench.bench import run
from anisobench.bench.plan.request import Request
from anisobench.methods import get_method
from anisobench.methods.parts.networks.assembly import Assembly, assemble, blueprint_for
from anisobench.methods.parts.networks.building import torch_defaults
from anisobench.methods.parts.networks.hyperparameters import (
    Hyperparameters,
    choose_hyperparameters,
)
from anisobench.methods.parts.networks.losses.objective import Objective, flattened
from anisobench.methods.parts.networks.losses.step_loss import StepLoss
from anisobench.methods.parts.networks.losses.trained_potentials import potentials_for
from anisobench.methods.parts.networks.modules.network import Network
from anisobench.methods.parts.networks.modules.networks import Networks
from anisobench.methods.parts.networks.optimisers.collocation import Pool
from anisobench.methods.parts.networks.optimisers.levenberg_marquardt import LevenbergMarquardt
from anisobench.methods.parts.networks.training import FULL_BATCH_CHUNK
from anisobench.problems import get_problem

Row = tuple[str, str, str, str]


def training_setup(problem: str, options: dict[str, Any]) -> tuple[Hyperparameters, Assembly]:
    method: Any = get_method("mls-dnn", **options)
    data = get_problem(problem).sample()
    loss = method._formulation(potentials_for(data, method.options))
    sizes = method._sizes(data.dim)
    chosen = choose_hyperparameters(loss.potentials.prepared, method.options, sizes, is_wide=False)
    blueprint = blueprint_for(loss, chosen, is_double=not chosen.is_first_order, seed=0)
    with torch_defaults(blueprint):
        modules = method._new_modules(blueprint, "cpu", np.random.default_rng(0))
        return chosen, assemble(modules, "flux", loss, chosen, method.options)


def epoch_seconds(problem: str) -> list[float]:
    """Of the paper's recipe with one flux network: in plain autograd, and as it runs here."""
    options = Request("paper", [problem], ["mls-dnn-paper"], [0.0]).jobs()[0].identity.options
    _, assembly = training_setup(problem, options | {"group_size": 6})
    decoder = assembly.decoder
    general = [
        Network(own.module, decoder.centre, decoder.stretch, own.offset.numpy())
        for own in assembly.networks
    ]
    plain, fast = (
        StepLoss(Objective(networks, decoder.form, assembly.blocks, FULL_BATCH_CHUNK))
        for networks in (Networks(general), assembly.networks)
    )
    assert abs(plain() / fast() - 1) < 1e-4
    return side_by_side(plain, fast)


def step_row(problem: str, **options: Any) -> Row:
    """Whole steps from the middle of a run, with their corrections and retries."""
    chosen, assembly = training_setup(problem, options)
    networks = assembly.networks
    pool = Pool(networks, assembly.decoder.form, assembly.blocks, np.random.default_rng(0))
    loss = StepLoss(next(pool.batches(pool.pool_loss(), chosen.points, 0.0, joins_blocks=False)))
    optimizer = LevenbergMarquardt(networks.parameters)
    rows = len(flattened(loss.objective.residuals(networks.weights)))
    jacobian = np.asfortranarray(np.random.default_rng(0).normal(size=(rows, networks.size)))
    ours, dense = side_by_side(
        lambda: optimizer.step(loss),
        lambda: lapack.dpotrf(blas.dsyrk(1.0, jacobian, trans=1)),
        rounds=25,
    )
    name = f"One step on `{problem}`, {rows:,} x {networks.size:,}, against dense syrk + Cholesky"
    return name, f"{1e3 * ours:.0f} ms", f"{1e3 * dense:.0f} ms", f"{ours / dense:.2f} of the time"


def scaling_rows() -> Iterator[Row]:
    """``collocation`` takes in every point, so that the Jacobian does grow tenfold."""
    options = {"mls-dnn.steps": 5, "mls-dnn.collocation": 10**6}
    with tempfile.TemporaryDirectory() as scratch:
        for name, counts, chosen in (
            ("samples, defaults", [15_000, 150_000], {}),
            ("rows in the Jacobian", [1000, 10_000], options),
        ):
            problems = [f"neumann-2d-partial:interior={n},boundary={n // 4}" for n in counts]
            found = run(
                problems=problems,
                methods=["mls-dnn"],
                noise=[0.1],
                options=chosen,
                jobs=1,
                out=scratch,
                report=False,
            )
            few, many = (
                f"{r.solve_seconds:.1f} s, {r.peak_memory_mb:.0f} MB" for r in found.itertuples()
            )
            yield (
                f"Ten times the {name}",
                many,
                few,
                f"{found.solve_seconds[1] / found.solve_seconds[0]:.1f} times the time",
            )


def rows() -> Iterator[Row]:
    partial = "neumann-2d-partial"
    for problem in ("neumann-2d-poly", partial):
        plain, fast = epoch_seconds(problem)
        name = f"An epoch of the paper's recipe on `{problem}`, against plain autograd"
        yield (
            name,
            f"{1e3 * fast:.0f} ms",
            f"{1e3 * plain:.0f} ms",
            f"{plain / fast:.1f} times faster",
        )
    for problem in (partial, "neumann-2d-bumps", "neumann-3d-partial"):
        yield step_row(problem)
    yield from scaling_rows()


if __name__ == "__main__":
    text = (
        "Each row times `mls-dnn` on one thread, with seed 0. A step is one of "
        "Levenberg-Marquardt, and its two numbers are the rows and columns of the Jacobian. A "
        "step can beat dense algebra of that size, because the Jacobian has blocks of zeros. The "
        "last two rows compare 150,000 samples with 15,000, and 10,000 collocation points with "
        "1,000."
    )
    publish("speed", "The networks", text, ("Measure", "Time", "Against", "Ratio"), list(rows()))
