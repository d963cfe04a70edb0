"""Running, loading and reporting from Python.

Each imports what it needs when called, so that the command line starts at once.
"""

from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ..methods.interface import Method, Reconstruction

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

    from ..problems.simulation.problem import Problem
    from ..problems.survey.observations import Observations
    from .plan.request import Request
    from .published.baselines import Baseline
    from .store.record import Record
    from .store.selection import Selection

Sources = str | Path | Sequence[str | Path]


def listed(values: Any) -> list[Any]:
    if isinstance(values, str | Path | int | float) or callable(values):
        return [values]
    return list(values)


def selection_of(
    methods: Sequence[str],
    problems: Sequence[str],
    noise: Sequence[float],
    names: Mapping[str, str] | None,
) -> "Selection":
    from .store.selection import Selection

    levels = [float(level) for level in listed(noise)]
    return Selection(listed(methods), listed(problems), levels, names or {})


def carry_out(
    request: "Request",
    *,
    scheduler: str | None,
    retry: bool,
    quiet: bool,
    baselines: "Sequence[Baseline]" = (),
    page: bool = False,
) -> "list[Record]":
    """Complete the matrix, and return its records. ``page``: whether a report will follow."""
    from .execute.dispatch import complete, unlocking_hints
    from .execute.progress import plain_console
    from .reporting.output import require_refreshable
    from .store.folder import Store
    from .store.record import Record
    from .store.rows import in_order
    from .store.soundness import require_sound

    jobs = request.jobs()
    for job in jobs:  # what a plugin declares, or a limit, may be a number that no record can hold
        require_sound(Record.of(job, "skipped", ""))
    store = Store(request.folder)
    for baseline in baselines:
        baseline.runs(job.identity for job in jobs)  # a refusal must come before the work
    require_refreshable(store, [(job.identity.problem, job.identity.noise) for job in jobs], page)
    complete(
        jobs,
        store,
        console := plain_console(stderr=True, quiet=quiet),
        slots=request.concurrency,
        scheduler=scheduler,
        retry=retry,
        command=request.command(),
        debug=request.debug,
    )
    for hint in unlocking_hints(jobs):
        console.print(hint)
    return in_order([record for job in jobs if (record := store.read(job.identity.key))])


def run(
    suite: str | Path | None = None,
    *,
    problems: Sequence[str] = (),
    methods: Sequence[str | type[Method] | Callable[..., Any]] = (),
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
    against: Sources = (),
    keep_weights: bool = False,
    debug: bool = False,
) -> "pd.DataFrame":
    """``anisobench run``, returning one row a run. ``options`` is its ``--set``.

    A method is a name, a class, or a function of ``(data)`` or ``(data, context)``.
    """
    from .plan.matrix import Limits
    from .plan.request import Request, method_reference
    from .published.remembered import baselines_for, remember, require_rememberable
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
        debug,
    )
    baselines = baselines_for(listed(against), [request.folder])
    require_rememberable(listed(against), request.folder)
    records = carry_out(
        request, scheduler=scheduler, retry=retry, quiet=quiet, baselines=baselines, page=report
    )
    remember(listed(against), request.folder)
    refresh(Store(request.folder), report, baselines)
    return frame(records)


def report(
    *folders: str | Path,
    out: str | Path | None = None,
    against: Sources = (),
    methods: Sequence[str] = (),
    problems: Sequence[str] = (),
    noise: Sequence[float] = (),
    names: Mapping[str, str] | None = None,
) -> Path:
    """``anisobench report``, returning the page. Several folders go to ``report/`` by default.

    ``methods`` and ``problems`` are patterns, and ``names`` maps labels to display names.
    """
    from .published.joined import is_saved
    from .published.remembered import baselines_for, remember, require_rememberable
    from .reporting.output import write_report

    is_one_folder = len(folders) == 1 and not is_saved(folders[0])
    target = Path(out or (folders[0] if is_one_folder else "report"))
    baselines = baselines_for(listed(against), [*map(Path, folders), target])
    require_rememberable(listed(against), target)
    page = write_report(folders, target, baselines, selection_of(methods, problems, noise, names))
    remember(listed(against), target)
    return page


def load_results(*folders: str | Path, stale: bool = False) -> "pd.DataFrame":
    """One row a run, as in ``results.csv``. It also takes "published", an entry or a saved file.

    With ``stale``, runs that later commands replaced are included, and a column marks them.
    """
    from .published.baselines import Baseline
    from .published.joined import is_saved
    from .store.folder import Store
    from .store.rows import frame, in_order

    current = []
    old = []
    for folder in folders:
        if is_saved(folder):
            current += [record for record, _ in Baseline.named(folder).all_runs()]
        else:
            found = Store.existing(folder).records()
            current = current + found[0]
            old = old + found[1]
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


def score(
    result: "Reconstruction | Callable[..., Any]", problem: "Problem | str"
) -> dict[str, Any]:
    """The columns of ``results.csv`` that follow from a result, such as ``error``.

    Those that only a run knows, such as ``noise`` and ``cpu_seconds``, are left out.
    """
    from .paper.notebook import scores_of

    return scores_of(result, problem)


def plot(problem: "Problem | str", *results: Any, data: "Observations | None" = None) -> "Figure":
    """A matplotlib figure of a problem's truth, of any results, and of its readings.

    A dictionary of results gives them labels. Without ``data``, the readings have no noise.
    """
    from .paper.notebook import draw

    return draw(problem, results, data)
