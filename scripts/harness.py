"""What the harness itself costs, measured with a method that does nothing."""

import subprocess
import sys
import tempfile
from pathlib import Path

from common import publish, seconds

TRIVIAL = """
import numpy as np
from anisobench.methods import Method
from anisobench.methods import Reconstruction

class Trivial(Method):
    def solve(self, data, context):
        return Reconstruction(lambda at: np.tile(np.eye(2), (len(at), 1, 1)))
"""


def main(folder: Path) -> None:
    def command(*arguments: str) -> float:
        words = [sys.executable, "-m", "anisobench.bench", *arguments]
        return seconds(lambda: subprocess.run(words, cwd=folder, check=True, capture_output=True))

    def matrix(runs: int, *more: str) -> float:
        where = ("--problem", "neumann-2d-partial", "--noise", "0.1", "--out", str(runs))
        what = ("--method", "trivial.py:Trivial", "--seeds", str(runs), "--jobs", "1")
        return command("run", *what, *where, *more)

    (folder / "trivial.py").write_text(TRIVIAL)
    few = matrix(100, "--no-report")
    many = matrix(1000, "--no-report")
    rows = [
        ("`--help`", command("--help")),
        ("`list`", command("list")),
        ("100 runs, one at a time", few),
        ("1,000 runs, one at a time", many),
        ("each of those runs", many / 1000),
        ("`report` on the 1,000", command("report", "1000")),
        ("`run` again, all 1,000 stored", matrix(1000)),
    ]
    text = "Whole commands, start-up included, on `neumann-2d-partial` with a trivial method."
    cells = [(name, f"{value:.2f}") for name, value in rows]
    publish("harness", "Cost of the harness", text, ("Command", "Seconds"), cells)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(scratch))
