"""Why a method can be worse than a constant: each failure again, without its suspected cause."""

from typing import Any

from common import publish

# isort: split
import numpy as np

from anisobench.methods import Context, get_method
from anisobench.problems import get_problem
from anisobench.problems.scoring import Scorer

BOUNDS = {"lower_bound": 1e-4, "upper_bound": 1e4}
WAVES = {"networks": "wide", "fourier_scale": 40, "fourier_features": 128}
CASES = (
    ("smooth-band-2d:instance=1000", 0.1, "mls-dnn", {"completed": True}),
    ("fine-corner-2d:instance=1000", 0.01, "hybrid", {"steps": 4}),
    ("contrast-2d:instance=1002", 0.001, "mls-dnn", BOUNDS),
    ("contrast-2d:instance=1002", 0.001, "fem", BOUNDS | {"gamma_h1": 1e-12, "steps": 20_000}),
    ("laminate-2d:instance=1000", 0.01, "mls-dnn", WAVES),
    ("laminate-2d:instance=1000", 0.01, "pinn-unaided", WAVES),
    ("cracks-2d:instance=1000", 0.02, "fem-p2", {"cells": 100, "gamma_h1": 1e-7}),
    ("aquifer-3d:instance=1000", 0.003, "pinn", {"shrink_to_homogeneous": True}),
    ("tori:instance=1000,voxels=32", 0.01, "mls-dnn", {"lower_bound": 0.5}),
)
"""The problem, the noise, the method, and the change of its options."""


def row(name: str, noise: float, method: str, change: dict[str, Any]) -> tuple[str, ...]:
    problem = get_problem(name)
    scorer = Scorer.of(problem)

    def tensors(**options: Any) -> np.ndarray:
        solver = get_method(method, **options)
        data = problem.sample(noise, 0, solver.needs(problem.task))
        return solver.solve(data, Context(0)).tensor(scorer.points)

    found = tensors()
    scores = scorer.scores(found)
    sizes = (np.linalg.det(found) / np.linalg.det(scorer.truth)) ** (1 / problem.domain.dim)
    return (
        f"`{name}`",
        f"{100 * noise:g}%",
        f"`{method}`",
        *(f"{scores[key]:.2f}" for key in ("error_constant", "error", "error_observed")),
        f"{np.median(sizes):.2f}",
        ", ".join(f"`{key}={value}`".lower() for key, value in change.items()),
        f"{scorer.error(tensors(**change)):.2f}",
    )


if __name__ == "__main__":
    text = (
        "These are development instances of families on which a method is worse than the best "
        "constant tensor in `v2`. The errors are relative L2 errors. The size is the median over "
        "the body of the geometric mean of the eigenvalues, divided by that of the truth. Each "
        "change was chosen by the true error, so it shows a cause and is no better default. "
        "[The manual](../docs/choose-a-method.md#where-each-one-fails) reads the table."
    )
    header = ("Problem", "Noise", "Method", "Best constant", "Error", "Where observed", "Size")
    rows = [row(*case) for case in CASES]
    publish("failures", "Worse than a constant", text, (*header, "Change", "Error with it"), rows)
