"""Accuracy, time and memory of ``anisobench solve`` on files, up to a million rows."""

import os
import tempfile
from statistics import median

from common import ROOT, command, publish

SAMPLE = ROOT / "examples/fibres-si.toml"
CASES = [
    ("6,000 points, gradients, 2% noise", f"{SAMPLE}", 0.02, 3),
    ("6,000 points, potentials alone, 0.1% noise", f"{SAMPLE}:measured=potential", 0.001, 3),
    ("1,000,000 points, gradients, 2% noise", f"{SAMPLE}:interior=1000000", 0.02, 1),
]


def case(number: int, problem: str, noise: float, seed: int) -> tuple[float, float, float]:
    from anisobench.bench import load_results

    draw = ("--noise", noise, "--seed", seed)
    command("export", problem, *draw, "-o", "data.csv", "--points", "points.csv")
    cost = command("solve", "data.csv", "--at", "points.csv", "-o", "field.csv")
    where = ("--label", "gp", "--out", number, "--no-report")
    command("score", "field.csv", "--problem", problem, *draw, *where)
    return load_results(str(number)).error.iloc[-1], *cost


if __name__ == "__main__":
    rows = []
    with tempfile.TemporaryDirectory() as scratch:
        os.chdir(scratch)
        for number, (name, problem, noise, seeds) in enumerate(CASES):
            runs = [case(number, problem, noise, seed) for seed in range(seeds)]
            error, seconds, memory = map(median, zip(*runs))
            rows.append((name, str(seeds), f"{error:.1e}", f"{seconds:.0f}", f"{memory:.0f}"))
    text = "The whole command, default method, on a CSV of `examples/fibres-si.toml`; medians."
    header = ("Data", "Seeds", "Error", "Seconds", "Peak MB")
    publish("own_data", "Solving from a file", text, header, rows)
