"""The suite ``priors``: how near ``adjoint``'s choice comes to the better of its two priors."""

import os

from common import ROOT, STORES, publish

from anisobench.bench import run

BOUND = 1.25

if __name__ == "__main__":
    from scipy.stats import gmean

    os.chdir(ROOT)
    runs = run("priors", out=STORES / "priors", report=False)
    errors = runs.pivot(index="problem", columns="method", values="error_log")
    better = errors[["adjoint-smooth", "adjoint-sharp"]].min(axis=1)
    ratios = errors.div(better, axis=0)[["adjoint", "adjoint-smooth", "adjoint-sharp"]]
    kinds = ratios.index.str.extract(r"kind=([\w-]+)", expand=False).fillna("blocks")
    rows = [
        [str(kind), str(len(own)), *(f"{gmean(own[m]):.2f} ({own[m].max():.2f})" for m in own)]
        for kind, own in [*ratios.groupby(kinds), ("All", ratios)]
    ]
    misses = ratios["adjoint"][ratios["adjoint"] > BOUND]
    text = (
        "The suite `priors` has six kinds of field under one source or eight wells, with few and "
        "many readings, exact and with 1% noise. Each figure is the log error over that of the "
        "better prior on the same case: the geometric mean, and in brackets the largest. The "
        "rule was tuned on other instances of this family, but for its term in outliers, which "
        "one of these cases prompted. "
        f"The default exceeds {BOUND} in {len(misses)} of the cases"
        + "".join(f"; `{problem}` has {ratio:.2f}" for problem, ratio in misses.items())
        + "."
    )
    header = ["Field", "Cases", "The default", "`prior=smooth`", "`prior=sharp`"]
    publish("priors", "Does adjoint choose the better prior?", text, header, rows)
