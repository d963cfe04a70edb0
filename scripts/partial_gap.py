"""Why the paper's PINN beats its MLS-DNN on the 2D partial examples at 10% noise."""

import os
from collections.abc import Iterator
from typing import Any

from common import ROOT, STORES, publish

# isort: split
import numpy as np

from anisobench.bench.api import carry_out
from anisobench.bench.plan.request import Request
from anisobench.bench.store.record import Record
from anisobench.problems import get_problem
from anisobench.problems.scoring import Scorer

NOISE = 0.1
RUNS: dict[str, tuple[str, dict[str, Any], str]] = {
    "MLS-DNN, a flux network for each excitation": ("mls-dnn-paper", {"group_size": 1}, "paper"),
    "MLS-DNN, one shared flux network": ("mls-dnn-paper", {"group_size": 6}, "paper-shared"),
    "PINN, given the boundary tensor": ("pinn-paper", {}, "paper"),
}
"""The method, its changed options and its result folder."""


def noise_floor(name: str) -> float:
    """The error in the band of the tensor that minimises the expected constitutive term.

    With the true fluxes, ``G = sum_k grad u_k grad u_k'`` and the summed noise variance ``v``,
    that tensor solves ``A (G + v I) + (G + v I) A = A_true G + G A_true``.
    """
    problem = get_problem(name)
    scorer = Scorer.of(problem)
    exact = problem.sample()
    noisy = problem.sample(NOISE)
    variance = np.nanvar(noisy.gradient - exact.gradient, axis=(0, 2)).sum()
    gradients = problem.excitations.gradient(scorer.points)
    powers, axes = np.linalg.eigh(gradients.swapaxes(1, 2) @ gradients)
    sums = powers[:, :, None] + powers[:, None, :]
    shrunk = (axes.swapaxes(1, 2) @ scorer.truth @ axes) * sums / (sums + 2 * variance)
    return scorer.error(axes @ shrunk @ axes.swapaxes(1, 2), scorer.observed)


def earlier_error(record: Record) -> str:
    """After three quarters of the epochs; empty for a run that was kept without its history."""
    if not record.history:
        return ""
    epochs, _, _, errors = np.array(record.history, dtype=float).T
    return f"{np.interp(0.75 * record.identity.options['epochs'], epochs, errors):.1e}"


def rows(problem: str) -> Iterator[tuple[str, ...]]:
    yield (
        f"`{problem}`",
        "Predicted for MLS-DNN from the noise alone",
        "",
        f"{noise_floor(problem):.1e}",
        "",
        "",
    )
    for label, (method, options, folder) in RUNS.items():
        settings = {f"{method}.{name}": value for name, value in options.items()}
        request = Request(
            "paper", [problem], [method], [NOISE], settings=settings, out=STORES / folder
        )
        (record,) = carry_out(request, scheduler=None, retry=False, quiet=False)
        scores = [record.scores[name] for name in ("error", "error_observed", "error_unobserved")]
        yield f"`{problem}`", label, *(f"{value:.1e}" for value in scores), earlier_error(record)


if __name__ == "__main__":
    os.chdir(ROOT)
    publish(
        "partial_gap",
        "MLS-DNN against the PINN, under the paper's recipe",
        "Seed 0 and 10% noise. Gradients are measured in a band along the boundary, and nothing "
        "in the hole that it surrounds.",
        ("Problem", "Run", "Error", "In the band", "In the hole", "Error after 3/4 of the epochs"),
        [row for kind in ("neumann", "dirichlet") for row in rows(f"{kind}-2d-partial")],
    )
