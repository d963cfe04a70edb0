"""Whether the PINN is dependable: its error over that of ``adjoint`` on twenty striped fields."""

import os

from common import ROOT, STORES, publish

from anisobench.bench import run

PROBLEMS = [f"random-stripes-2d:instance={instance}" for instance in range(1100, 1120)]
NOISE = 0.015
FAILING = 5
"""An instance that ends above this ratio is run again with wide networks."""


def with_wide_networks(problem: str) -> str:
    how = {"options": {"pinn-unaided.networks": "wide"}, "out": STORES / "stripes-wide"}
    runs = run(problems=problem, methods="pinn-unaided", noise=NOISE, report=False, **how)
    return f"{runs.error.item():.4f}"


if __name__ == "__main__":
    os.chdir(ROOT)
    methods = ["adjoint", "pinn-unaided"]
    runs = run(
        problems=PROBLEMS, methods=methods, noise=[NOISE], out=STORES / "stripes", report=False
    )
    errors = runs.pivot(index="problem", columns="method", values="error")
    ratios = errors["pinn-unaided"] / errors["adjoint"]
    pinn = runs[runs.method == "pinn-unaided"].set_index("problem")
    rows = [
        (
            problem.rpartition("=")[2],
            pinn.networks[problem],
            "yes" if pinn.converged[problem] else "no",
            *(f"{errors[method][problem]:.4f}" for method in methods),
            f"{ratios[problem]:.1f}",
            with_wide_networks(problem) if ratios[problem] > FAILING else "",
        )
        for problem in PROBLEMS
    ]
    text = (
        f"These are development instances of `random-stripes-2d`, at {NOISE:.1%} noise and seed 0. "
        f"The median ratio is {ratios.median():.1f}, and the largest is {ratios.max():.1f}. "
        "[The manual](../docs/methods.md#wide-networks) gives the cause of that."
    )
    header = ("Instance", "Networks", "Converged", "`adjoint`", "`pinn-unaided`", "Ratio")
    title = "The PINN on twenty fields of stripes"
    publish("stripes", title, text, (*header, "Again, wide"), rows)
