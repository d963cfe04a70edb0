"""What the benchmarks share. Import it first: it holds the numerical libraries to one thread."""

import os
import re
import statistics
import subprocess
import sys
import time
from collections.abc import Callable, Sequence
from pathlib import Path

for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
    os.environ[variable] = "1"

ROOT = Path(__file__).resolve().parent.parent
STORES = Path("results/published")
"""Relative to `ROOT`, because the reports print the commands that name it."""
SECTION_OF = {
    **dict.fromkeys(("speed", "images", "own_data", "adjoint", "surveys", "peer"), "speed"),
    **dict.fromkeys(("race", "harness", "forward_error"), "speed"),
    **dict.fromkeys(("own_networks", "stripes", "gpu"), "networks"),
    **dict.fromkeys(("recipe_as_coded", "paper_gap", "partial_gap"), "recipe"),
}
"""These scripts write a section of a shared page."""


def seconds(action: Callable[[], object]) -> float:
    start = time.perf_counter()
    action()
    return time.perf_counter() - start


def side_by_side(*actions: Callable[[], object], rounds: int = 15) -> list[float]:
    """Median seconds of each, taken in turns so that a drifting machine treats them alike."""
    samples = [[seconds(action) for action in actions] for _ in range(rounds + 1)]
    return [statistics.median(column) for column in zip(*samples[1:])]


def publish(
    name: str, title: str, text: str, header: Sequence[str], rows: Sequence[Sequence[str]]
) -> None:
    from anisobench.bench.reporting.cases import counted
    from anisobench.bench.store.provenance import commit
    from anisobench.bench.store.record import hardware

    machine = hardware()
    lines = ["| " + " | ".join(cells) + " |" for cells in (header, ["---"] * len(header), *rows)]
    cores = counted(machine["cores"], "core")
    where = f"as of commit {commit()[:7]}, on {machine['processor']}, {cores}"
    origin = f"Written by `python scripts/{name}.py` {where}."
    page = "\n\n".join([f"# {title}", f"{origin} {text}".strip(), "\n".join(lines)]) + "\n"
    print(page)
    path = ROOT / "reports" / f"{SECTION_OF.get(name, name)}.md"
    if name in SECTION_OF:
        head, *sections = re.split(r"\n(?=## )", path.read_text("utf-8"))
        by_title = {own.partition("\n")[0]: own for own in sections} | {f"## {title}": f"#{page}"}
        page = "\n".join([head, *by_title.values()])
    path.write_text(page, "utf-8")


def command(*arguments: object) -> tuple[float, float]:
    """Run ``anisobench``, and return its seconds and its peak megabytes."""
    start = time.perf_counter()
    process = subprocess.Popen([sys.executable, "-m", "anisobench.bench", *map(str, arguments)])
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        sys.exit(f"{arguments} failed")
    return time.perf_counter() - start, usage.ru_maxrss / 1024
