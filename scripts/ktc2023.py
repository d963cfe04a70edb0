"""The Kuopio Tomography Challenge 2023. Give the folder with ``training`` and ``evaluation``."""

import sys
from pathlib import Path

from common import STORES, publish

QUOTED = {
    "A later rerun of the winner's method": 16.03,
    "The winner (Denker et al., trained)": 15.24,
    "Second": 12.75,
    "Third": 12.45,
}

if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    from anisobench.bench import run

    rows = []
    blank = [""] * 7
    for suite, part in (("ktc2023-training", "training"), ("ktc2023", "evaluation")):
        options = {"ktc2023.folder": str(Path(sys.argv[1]).resolve() / part)}
        runs = run(suite, options=options, jobs=1, out=STORES / suite, report=False)
        levels = runs.problem.str.extract(r"level=(\d)")[0].astype(int)
        means = runs.ktc_score.groupby(levels).mean()
        cells = [f"{means[level]:.2f}" if level in means else "" for level in range(1, 8)]
        total = f"{runs.ktc_score.sum():.2f}" if part == "evaluation" else ""
        mean = f"{runs.ktc_score.mean():.3f}"
        slowest = f"{runs.solve_seconds.max():.0f}"
        rows.append([f"`adjoint`, {len(runs)} targets of the {part}", *cells, mean, total, slowest])
    for name, total in QUOTED.items():
        rows.append([f"{name}, quoted", *blank, f"{total / 21:.3f}", f"{total:.2f}", ""])
    text = (
        "The readings are those of the University of Eastern Finland "
        "(doi:10.5281/zenodo.10986692, CC BY 4.0), and the score is the challenge's own. A "
        "perfect picture scores 1, so the highest total is 21. The columns 1 to 7 are means by "
        "level, and each level drops two more electrodes. The training has four targets, each at "
        "three levels. The prior was tuned on the training targets. The evaluation was run once "
        "for each version of the benchmark, after the defaults were frozen. The rerun is that of "
        "github.com/LJK666666666/EIT_KTC2023_4. The other quoted totals are from the challenge's "
        "leaderboard, and its teams worked to a deadline."
    )
    header = ["Entry", *map(str, range(1, 8)), "Mean", "Total", "Slowest run (s)"]
    publish("ktc2023", "A real tank with a known truth", text, header, rows)
