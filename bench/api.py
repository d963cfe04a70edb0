"""The commands `run` and `report`, from Python."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ..methods.interface import Method
from .planning import Limits
from .progress import plain_console
from .record import Record
from .request import Request, method_reference
from .results import frame, in_order
from .runner import complete
from .store import Store

if TYPE_CHECKING:
    import pandas as pd


def carry_out(request: Request, *, scheduler: str | None, retry: bool, quiet: bool) -> list[Record]:
    """Complete the matrix, and return its records."""
    jobs, store = request.jobs(), Store(request.folder)
    complete(
        jobs,
        store,
        plain_console(stderr=True, quiet=quiet),
        slots=request.concurrency,
        scheduler=scheduler,
        retry=retry,
        command=request.command(),
    )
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
) -> "pd.DataFrame":
    """``anisobench run``, returning one row a run. ``options`` is its ``--set``."""
    from .reporting.output import refresh

    def listed(values: Any) -> list[Any]:
        return [values] if isinstance(values, str | Path | int | float | type) else list(values)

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
    )
    records = carry_out(request, scheduler=scheduler, retry=retry, quiet=quiet)
    refresh(Store(request.folder), page=report)
    return frame(records)


def report(*folders: str | Path, out: str | Path | None = None) -> Path:
    """``anisobench report``, returning the page. Several folders go to ``report/`` by default."""
    from .reporting.output import write_report

    stores = [Store.existing(folder) for folder in folders]
    return write_report(stores, Path(out or (folders[0] if len(folders) == 1 else "report")))
