"""Whether the PINN is dependable: its error over that of ``adjoint`` on twenty striped fields."""

import os

from common import ROOT, STORES, publish

from anisobench.bench import run

PROBLEMS = [f"random-stripes-2d:instance={instance}" for instance in range(1100, 1120)]
NOISE = 0.015

if __name__ == "__main__":
    os.chdir(ROOT)
    methods = ["adjoint", "pinn-unaided"]
    runs = run(
        problems=PROBLEMS, methods=methods, noise=[NOISE], out=STORES / "stripes", report=False
    )
    errors = runs.pivot(index="problem", columns="method", values="error")
    ratios = errors["pinn-unaided"] / errors["adjoint"]
    is_wide = runs[runs.method == "pinn-unaided"].set_index("problem").aids.str.contains("wide")
    rows = [
        (
            problem.rpartition("=")[2],
            "wide" if is_wide[problem] else "small",
            *(f"{errors[method][problem]:.4f}" for method in methods),
            f"{ratios[problem]:.1f}",
        )
        for problem in PROBLEMS
    ]
    text = (
        f"These are development instances of `random-stripes-2d`, at {NOISE:.1%} noise and seed 0. "
        f"The median ratio is {ratios.median():.1f}, and the largest is {ratios.max():.1f}."
    )
    header = ("Instance", "Networks", "`adjoint`", "`pinn-unaided`", "Ratio")
    publish("stripes", "The PINN on twenty fields of stripes", text, header, rows)
