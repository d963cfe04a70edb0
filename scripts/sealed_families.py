"""The published runs of ``sealed``, with one row for each family of problems."""

from common import ROOT, publish

# isort: split
import pandas as pd

from anisobench.problems.registry import split_parameters

METHODS = ("adjoint", "gp", "mls-dnn", "pinn", "fem")


def row(family: str, runs: pd.DataFrame) -> list[str]:
    finished = runs[runs.status == "ok"]
    medians = finished.groupby("method")[["error", "solve_seconds"]].median()
    cases = finished.groupby(["problem", "noise", "method"], as_index=False).error.median()
    lowest = cases.sort_values("error").groupby(["problem", "noise"]).method.first().value_counts()
    cells = {
        method: f"{error:#.2g} ({seconds:.0f} s)" for method, error, seconds in medians.itertuples()
    }
    for method, failures in runs[~runs.status.isin(["ok", "skipped"])].groupby("method"):
        cells[method] = f"{cells.get(method, '')} {len(failures)} failed".strip()
    return [
        f"`{family}`",
        *(cells.get(method, "") for method in METHODS),
        f"{finished.groupby('problem').error_constant.first().median():#.2g}",
        ", ".join(f"`{method}` {count}" for method, count in lowest.items()),
    ]


if __name__ == "__main__":
    results = pd.read_csv(ROOT / "reports/sealed/results.csv")
    families = results.problem.map(lambda name: split_parameters(name)[0])
    publish(
        "sealed_families",
        "The suite `sealed`, by family",
        "Each cell holds the median relative L2 error and the median time over three instances, "
        "from [the full report](sealed/report.md). An empty cell means that the method cannot take "
        "those data. The families `random-...` have dense gradients, and the others have readings "
        "of the potential. On the dense ones, `pinn` alone is given the tensor on the boundary.",
        (
            "Family",
            *(f"`{m}`" for m in METHODS),
            "Best constant",
            "Instances with the lowest error",
        ),
        [row(str(family), runs) for family, runs in results.groupby(families)],
    )
