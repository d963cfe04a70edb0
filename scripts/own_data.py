"""Accuracy, time and memory of ``anisobench solve`` on files, up to a million rows."""

import os
import tempfile
from statistics import median

from common import ROOT, command, publish

SAMPLE = ROOT / "examples/fibres-si.toml"
MILLION = f"{SAMPLE}:interior=1000000"
POTENTIALS = f"{SAMPLE}:measured=potential"
CASES = [
    ("6,000 points, gradients, 2% noise", f"{SAMPLE}", 0.02, 3, "adjoint"),
    ("6,000 points, potentials alone, 0.1% noise", POTENTIALS, 0.001, 3, "adjoint"),
    ("1,000,000 points, gradients, 2% noise", MILLION, 0.02, 1, "gp"),
    ("The same", MILLION, 0.02, 1, "adjoint"),
]


def case(number: int, problem: str, noise: float, seed: int, method: str) -> tuple[float, ...]:
    from anisobench.bench import load_results

    draw = ("--noise", noise, "--seed", seed)
    command("export", problem, *draw, "-o", "data.csv", "--points", "points.csv")
    cost = command("solve", "data.csv", "--at", "points.csv", "-o", "field.csv", "--method", method)
    where = ("--label", "solve", "--out", number, "--no-report")
    command("score", "field.csv", "--problem", problem, *draw, *where)
    return load_results(str(number)).error.iloc[-1], *cost


if __name__ == "__main__":
    rows = []
    with tempfile.TemporaryDirectory() as scratch:
        os.chdir(scratch)
        for number, (name, problem, noise, seeds, method) in enumerate(CASES):
            runs = [case(number, problem, noise, seed, method) for seed in range(seeds)]
            error, seconds, memory = map(median, zip(*runs))
            figures = (f"{error:.1e}", f"{seconds:.0f}", f"{memory:.0f}")
            rows.append((name, f"`{method}`", str(seeds), *figures))
    text = (
        "Each row is the whole command on a CSV of `examples/fibres-si.toml`, as a median over the "
        "seeds. A point has five potentials, or ten components of gradients. In all rows but the "
        "last, the method is [the one that `solve` "
        "chooses](../docs/solve-your-own-data.md#which-method-runs)."
    )
    header = ("Data", "Method", "Seeds", "Error", "Seconds", "Peak MB")
    publish("own_data", "Solving from a file", text, header, rows)
