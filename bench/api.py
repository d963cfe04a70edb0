"""Running, loading and reporting from Python.

Each imports what it needs when called, so that the command line starts at once.
"""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ..methods.interface import Method

if TYPE_CHECKING:
    import pandas as pd

    from .plan.request import Request
    from .published.rivals import Rival
    from .store.record import Record


def listed(values: Any) -> list[Any]:
    return [values] if isinstance(values, str | Path | int | float | type) else list(values)


def rivals_named(against: str | Path | Sequence[str | Path]) -> "list[Rival]":
    from .published.rivals import Rival

    return [Rival.named(reference) for reference in dict.fromkeys(listed(against))]


def carry_out(
    request: "Request",
    *,
    scheduler: str | None,
    retry: bool,
    quiet: bool,
    rivals: "Sequence[Rival]" = (),
) -> "list[Record]":
    """Complete the matrix, and return its records."""
    from .execute.dispatch import complete, unlocking_hints
    from .execute.progress import plain_console
    from .store.folder import Store
    from .store.rows import in_order

    jobs, store = request.jobs(), Store(request.folder)
    for rival in rivals:
        rival.runs(job.identity for job in jobs)  # a refusal must come before the work
    complete(
        jobs,
        store,
        console := plain_console(stderr=True, quiet=quiet),
        slots=request.concurrency,
        scheduler=scheduler,
        retry=retry,
        command=request.command(),
    )
    for hint in unlocking_hints(jobs):
        console.print(hint)
    return in_order([record for job in jobs if (record := store.read(job.identity.key))])


def run(
    suite: str | Path | None = None,
    *,
    problems: Sequence[str] = (),
    methods: Sequence[str | type[Method]] = (),
    noise: Sequence[float] = (),
    seeds: int | None = None,
    options: Mapping[str, Any] | None = None,
    grid: Mapping[str, Sequence[Any]] | None = None,
    budget: float | None = None,
    memory_mb: float | None = None,
    threads: int = 1,
    jobs: int | None = None,
    scheduler: str | None = None,
    retry: bool = False,
    out: str | Path | None = None,
    report: bool = True,
    quiet: bool = False,
    against: str | Path | Sequence[str | Path] = (),
    keep_weights: bool = False,
) -> "pd.DataFrame":
    """``anisobench run``, returning one row a run. ``options`` is its ``--set``."""
    from .plan.matrix import Limits
    from .plan.request import Request, method_reference
    from .reporting.output import refresh
    from .store.folder import Store
    from .store.rows import frame

    request = Request(
        suite,
        [str(problem) for problem in listed(problems)],
        [method_reference(method) for method in listed(methods)],
        [float(level) for level in listed(noise)],
        seeds,
        options or {},
        {key: listed(values) for key, values in (grid or {}).items()},
        Limits(budget, memory_mb, threads),
        jobs,
        out,
        keep_weights,
    )
    rivals = rivals_named(against)
    records = carry_out(request, scheduler=scheduler, retry=retry, quiet=quiet, rivals=rivals)
    refresh(Store(request.folder), report, rivals)
    return frame(records)


def report(
    *folders: str | Path,
    out: str | Path | None = None,
    against: str | Path | Sequence[str | Path] = (),
) -> Path:
    """``anisobench report``, returning the page. Several folders go to ``report/`` by default."""
    from .reporting.output import write_report
    from .store.folder import Store

    stores = [Store.existing(folder) for folder in folders]
    target = Path(out or (folders[0] if len(folders) == 1 else "report"))
    return write_report(stores, target, rivals_named(against))


def load_results(*folders: str | Path, stale: bool = False) -> "pd.DataFrame":
    """One row a run, as in ``results.csv``.

    With ``stale``, runs that later commands replaced are included, and a column marks them.
    """
    from .store.folder import Store
    from .store.rows import frame, in_order

    current, old = [], []
    for folder in folders:
        found = Store.existing(folder).records()
        current, old = current + found[0], old + found[1]
    if not stale:
        return frame(in_order(current))
    marks = [False] * len(current) + [True] * len(old)
    return frame(in_order(current) + in_order(old)).assign(stale=marks)


def save(*folders: str | Path, out: str | Path) -> Path:
    """``anisobench save``, returning the file."""
    from .published.bundle import write_bundle
    from .store.folder import Store

    write_bundle([Store.existing(folder) for folder in folders], Path(out))
    return Path(out)
