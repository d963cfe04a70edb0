"""Time and memory of ``solve`` on large simulated electrode surveys."""

import tempfile
from concurrent.futures import ProcessPoolExecutor
from itertools import combinations, product
from pathlib import Path

from common import command, publish


def write(path: Path, electrodes: list[tuple[float, ...]], rows: list[tuple[int, ...]]) -> None:
    head = [str(len(electrodes)), "# " + " ".join("xyz"[: len(electrodes[0])])]
    lines = [*head, *(" ".join(map(str, e)) for e in electrodes), str(len(rows)), "# a b m n r"]
    path.write_text("\n".join([*lines, *(" ".join(map(str, row)) for row in rows)]) + "\n")


def measure(folder: Path, keys: str, electrodes: list, rows: list, lens: str) -> None:
    """Readings with 1% of noise, from one solve for each electrode by the benchmark's simulator."""
    from dataclasses import replace

    import numpy as np

    from anisobench.problems import read_experiment
    from anisobench.problems.simulation.experiment_problem import simulate
    from anisobench.problems.survey.boundary import fitted_mesh, spacing_for
    from anisobench.problems.survey.readings import Readings
    from anisobench.problems.survey.setup import Well, evaluate

    (file := folder / "survey.toml").write_text(f'{keys}\n[readings]\nfile = "survey.dat"\n')
    write(folder / "survey.dat", electrodes, [(*(e + 1 for e in row), 1) for row in rows])
    experiment = read_experiment(file).experiment
    count = len(electrodes)
    assert experiment is not None
    setup = experiment.setup
    places = np.array(electrodes)
    wells = [(Well(at, 1.0), Well(electrodes[0], -1.0)) for at in electrodes[1:]]
    poles = replace(setup, excitations=tuple(replace(setup.excitations[0], wells=w) for w in wells))
    every = Readings.of_grid(
        places, np.zeros((count, count - 1)), np.nan * np.ones((count, count - 1, places.shape[1]))
    )
    mesh = fitted_mesh(
        poles, spacing_for(setup.body, 1500), places, 1.2 if places.shape[1] == 2 else 1
    )
    unit = np.eye(places.shape[1])
    table = simulate(poles, mesh, lambda at: evaluate(lens, at)[:, None, None] * unit, every)
    table = np.pad(table.reshape(count, -1), ((0, 0), (1, 0)))
    a, b, m, n = np.array(rows).T
    values = table[m, a] - table[m, b] - table[n, a] + table[n, b]
    values *= 1 + 0.01 * np.random.default_rng(0).standard_normal(len(values))
    write(
        folder / "survey.dat", electrodes, [(*(e + 1 for e in r), v) for r, v in zip(rows, values)]
    )


def solved(folder: Path, keys: str, electrodes: list, rows: list, lens: str) -> list[str]:
    import numpy as np
    import pandas as pd

    from anisobench.problems.survey.setup import evaluate

    with ProcessPoolExecutor(1) as pool:  # a child would inherit this process's peak of memory
        pool.submit(measure, folder, keys, electrodes, rows, lens).result()
    file = folder / "survey.toml"
    places = np.array(electrodes)
    seconds, megabytes = command("solve", file, "-o", folder / "result.csv")
    result = pd.read_csv(folder / "result.csv")
    points = result.to_numpy()[:, : places.shape[1]]
    between = ((points >= places.min(axis=0)) & (points <= places.max(axis=0))).all(axis=1)
    truth = evaluate(lens, points[between])
    errors = [
        np.linalg.norm(own - truth) / np.linalg.norm(truth)
        for own in (result.a11[between], truth.mean())
    ]
    return [f"{seconds:.0f}", f"{megabytes:.0f}", *(f"{error:.3f}" for error in errors)]


if __name__ == "__main__":
    import numpy as np

    rng = np.random.default_rng(0)
    table = []
    ring = [(float(np.cos(t)), float(np.sin(t))) for t in 2 * np.pi * np.arange(64) / 64]
    pairs = [pair for one in combinations(range(64), 2) for pair in (one, one[::-1])]
    rows = [
        (*pair, *rng.choice(np.setdiff1d(np.arange(64), pair), 2, replace=False))
        for pair in (pairs + pairs)[:5000]
    ]
    holes = [(x, y, -2 - 1.5 * i) for x, y in product((0.0, 8.0), repeat=2) for i in range(9)]
    crossing = [
        (9 * one + i, 9 * other + i, 9 * one + j, 9 * other + j)
        for one, other in combinations(range(4), 2)
        for i, j in product(range(9), repeat=2)
        if i != j
    ] + [
        (9 * one + i, 9 * one + i + 1, 9 * other + j, 9 * other + j + 1)
        for one, other in combinations(range(4), 2)
        for i, j in product(range(8), repeat=2)
    ]
    surveys = {
        "A disc with 64 electrodes, and 5,000 readings on 4,032 current pairs": (
            "[domain]\ncentre = [0, 0]\nradius = 1",
            *(ring, rows, "1 + 2*exp(-12*((x - 0.4)^2 + (y - 0.2)^2))"),
        ),
        "Four boreholes with 36 electrodes in 3D, and 750 readings": (
            "[domain]\nground = true",
            *(holes, crossing[:750], "0.02 + 0.04*exp(-((x - 3)^2 + (y - 4)^2 + (z + 8)^2)/12)"),
        ),
    }
    for name, (keys, *rest) in surveys.items():
        with tempfile.TemporaryDirectory() as folder:
            table.append([name, *solved(Path(folder), f'structure = "isotropic"\n{keys}', *rest)])
            print(table[-1], flush=True)
    text = (
        "Each is the whole command on one core. Errors are taken over the box that the electrodes "
        "span."
    )
    header = ["Survey", "Seconds", "Megabytes", "Error", "Best constant"]
    publish("surveys", "Large electrode surveys", text, header, table)
