"""Accuracy, time and memory of ``anisobench solve`` on experiments, and how ``adjoint`` scales."""

import os
import tempfile
from statistics import median

from common import ROOT, command, publish, seconds

CASES = [
    ("Aquifer: 9 tests, 48 wells", "aquifer-2d", 0.003, 3),
    ("Sheet: 6 electrode pairs, 800 sensors", "sheet-2d", 0.002, 1),
    ("Plate: 5 heaters, 80 x 60 pixels, 0.5% of them dead", "plate-2d", 0.002, 1),
    ("The same plate with no dead pixels", "plate-2d:dead=0", 0.002, 1),
    ("Darcy: 4,096 exact readings", "darcy:sensors=4096", 0.0, 1),
    ("Block: 8 tests, 200 sensors in boreholes", "aquifer-3d", 0.003, 1),
]
FIRST_INSTANCE = 10
"""The defaults were set on instances below this one."""


def case(problem: str, noise: float, instance: int) -> tuple[float, ...]:
    from anisobench.bench import load_results

    name = f"{problem}{',' if ':' in problem else ':'}instance={instance}"
    command("export", name, "--noise", noise, "-o", "e.toml", "--points", "points.csv")
    cost = command("solve", "e.toml", "--at", "points.csv", "-o", "field.csv")
    with tempfile.TemporaryDirectory() as out:
        command(
            "score",
            "field.csv",
            "--problem",
            name,
            "--noise",
            noise,
            "--label",
            "x",
            "--out",
            out,
            "--no-report",
        )
        row = load_results(out).iloc[0]
    return row.error, row.error_constant, *cost


def solve_seconds(sensors: int, vertices: int) -> float:
    from anisobench.methods import Context, get_method
    from anisobench.problems import get_problem

    data = get_problem("plate-2d", sensors=sensors, instance=FIRST_INSTANCE).sample(0.002)
    method = get_method("adjoint", vertices=vertices, cholesky="scipy")
    method.setup(data.task)
    return seconds(lambda: method.solve(data, Context()))


if __name__ == "__main__":
    rows = []
    with tempfile.TemporaryDirectory() as scratch:
        os.chdir(scratch)
        for title, problem, noise, count in CASES:
            runs = [case(problem, noise, FIRST_INSTANCE + i) for i in range(count)]
            error, constant, took, memory = map(median, zip(*runs))
            figures = (f"{error:.2g}", f"{constant:.2g}", f"{took:.0f}", f"{memory:.0f}")
            rows.append((title, f"{100 * noise:g}%", str(count), *figures))
        os.chdir(ROOT)
    base = solve_seconds(1200, 1000)
    readings = solve_seconds(12_000, 1000) / base
    unknowns = solve_seconds(1200, 10_000) / base
    text = (
        "Each row is the whole command with its defaults on one core, checks and page included, "
        "as a median over instances that had no part in setting the defaults. Three further runs "
        "show how it scales. On the plate with 1,200 pixels and 1,000 vertices `adjoint` takes "
        f"{base:.1f} s. Ten times the pixels take {readings:.1f} times as long, and ten times the "
        f"vertices {unknowns:.1f} times. Those three factorise with SciPy, which every "
        "installation has, and the rows with MUMPS."
    )
    header = ("Experiment", "Noise", "Instances", "Error", "Best constant", "Seconds", "Peak MB")
    publish("adjoint", "Solving experiments", text, header, rows)
