"""``anisobench run``"""

import sys
from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option

from ..plan.suite import parse_assignment
from .arguments import Against, Page, Settings


def run(
    suite: Annotated[
        str | None, Argument(help="A suite's name or TOML file. Default: partial.")
    ] = None,
    problem: Annotated[list[str] | None, Option(help="A name, FILE.toml or FILE.py:Name.")] = None,
    method: Annotated[list[str] | None, Option(help="A name, a variant or FILE.py:Name.")] = None,
    noise: Annotated[list[float] | None, Option(help="Relative noise level: 0.1 is 10%.")] = None,
    seeds: Annotated[int | None, Option(help="Run the seeds 0 to N - 1.", metavar="N")] = None,
    settings: Settings = None,
    grid: Annotated[
        list[str] | None,
        Option(metavar="NAME=A,B", help="Sweep M.OPTION, or a parameter of the problems."),
    ] = None,
    budget: Annotated[
        float | None, Option(metavar="SECONDS", help="Cap on solving, for each run.")
    ] = None,
    memory: Annotated[
        float | None, Option(metavar="MB", help="Cap on memory, for each run.")
    ] = None,
    jobs: Annotated[
        int | None, Option(help="Runs at once. Default: as many as there are cores.")
    ] = None,
    threads: Annotated[int, Option(help="Threads in each run.")] = 1,
    scheduler: Annotated[
        str | None, Option(metavar="ADDRESS", help="Run on dask.distributed.")
    ] = None,
    out: Annotated[Path | None, Option(metavar="DIR", help="Default: results/SUITE.")] = None,
    dry_run: Annotated[
        bool, Option("--dry-run", help="Show what would run and what is stored.")
    ] = False,
    retry: Annotated[bool, Option("--retry", help="Run again what failed or timed out.")] = False,
    keep_weights: Annotated[
        bool, Option("--keep-weights", help="Store trained networks, as runs/KEY/weights.npz.")
    ] = False,
    debug: Annotated[
        bool, Option("--debug", help="Run in this process, with prints and breakpoint().")
    ] = False,
    page: Page = True,
    against: Against = None,
) -> None:
    """Run a matrix of problems, methods, noise levels and seeds. Stored runs are reused."""
    from ..api import carry_out
    from ..execute.dispatch import preview, unlocking_hints
    from ..plan.matrix import Limits
    from ..plan.request import Request
    from ..published.baselines import compared
    from ..published.remembered import baselines_for, remember, require_rememberable
    from ..reporting.output import print_tables, refresh
    from ..store.folder import Store

    request = Request(
        suite,
        problem or (),
        method or (),
        noise or (),
        seeds,
        dict(map(parse_assignment, settings or [])),
        dict(parse_assignment(text, many=True) for text in grid or []),
        Limits(budget, memory, threads),
        jobs,
        out,
        keep_weights,
        debug,
    )
    store = Store(request.folder)
    baselines = baselines_for(against or (), [store.folder])
    if dry_run:
        planned = request.jobs()
        for baseline in baselines:
            baseline.runs(job.identity for job in planned)
        lines = preview(planned, store, request.concurrency, retry)
        print(*unlocking_hints(planned), *lines, sep="\n")
        return
    require_rememberable(against or (), store.folder)
    records = carry_out(
        request, scheduler=scheduler, retry=retry, quiet=False, baselines=baselines, page=page
    )
    remember(against or (), store.folder)
    print_tables(records, compared(records, baselines))
    print(f"Results: {refresh(store, page, baselines)}")
    if failed := [record for record in records if record.status in ("failed", "timeout")]:
        advice = "--retry runs them again, and --debug shows their tracebacks"
        log = f"{len(failed)} run(s) failed; {advice}. First log: {store.log_path(failed[0])}"
        print("The first failure ends a run with --debug." if debug else log, file=sys.stderr)
        raise typer.Exit(1)
