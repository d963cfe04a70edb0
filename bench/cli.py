"""The command line. Exit status: 0 all well, 1 some run failed, 2 bad usage or input.

Commands import what they need when called, so that ``--help`` answers at once.
"""

import logging
import signal
import sys
from pathlib import Path
from typing import Annotated, Any

import typer
from typer import Argument, Option

from ..methods.solving import DEFAULT_METHOD
from ..methods.validation import InvalidResult
from ..problems.errors import InputError
from .suite import parse_assignment

app = typer.Typer(
    help="Recover an anisotropic conductivity tensor, and compare the ways of doing so.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)

Output = Annotated[
    Path, Option("-o", "--out", help="The file to write; its ending sets the format.")
]
Noise = Annotated[float, Option(min=0, help="Relative noise level: 0.1 is 10%.")]
Seed = Annotated[int, Option(min=0)]
Settings = Annotated[
    list[str] | None, Option("--set", metavar="M.OPTION=VALUE", help="An option of a method.")
]
BoundaryTensor = Annotated[
    bool | None,
    Option(help="Whether the data hold the tensor on the boundary. Default: Dirichlet only."),
]
Page = Annotated[
    bool, Option("--report/--no-report", help="Whether to end by writing the page and figures.")
]


def _options(settings: list[str] | None) -> dict[str, Any]:
    """For commands with one method, whose name may be left out."""
    return {name.rpartition(".")[2]: value for name, value in map(parse_assignment, settings or [])}


@app.command("list")
def list_names(
    kind: Annotated[str | None, Argument(metavar="[problems|methods|suites]")] = None,
) -> None:
    """List problems, methods (with their options) and suites."""
    from .listing import lines

    print("\n".join(lines(kind)))


@app.command()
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
    page: Page = True,
) -> None:
    """Run a matrix of problems, methods, noise levels and seeds. Stored runs are reused."""
    from .api import carry_out
    from .planning import Limits
    from .reporting.output import print_tables, refresh
    from .request import Request
    from .runner import preview
    from .store import Store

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
    )
    store = Store(request.folder)
    if dry_run:
        print("\n".join(preview(request.jobs(), store, request.concurrency, retry)))
        return
    records = carry_out(request, scheduler=scheduler, retry=retry, quiet=False)
    print_tables(records)
    print(f"Results: {refresh(store, page=page)}")
    if failed := [record for record in records if record.status in ("failed", "timeout")]:
        log = store.log_path(failed[0])
        print(
            f"{len(failed)} run(s) failed; --retry runs them again. First log: {log}",
            file=sys.stderr,
        )
        raise typer.Exit(1)


@app.command()
def report(
    folders: Annotated[list[Path], Argument(metavar="DIR...")],
    out: Annotated[
        Path | None, Option("-o", "--out", help="Default: DIR, or report/ for several.")
    ] = None,
) -> None:
    """Write one page, tables and figures from result folders. Nothing is solved again."""
    from . import api

    print(api.report(*folders, out=out))


@app.command()
def check(
    method: str,
    settings: Settings = None,
    budget: Annotated[
        float, Option(min=1, metavar="SECONDS", help="For all trials together.")
    ] = 900,
) -> None:
    """Test that a method keeps the contract, and explain where it does not."""
    from . import conformance

    verdicts = conformance.check(method, _options(settings), budget)
    for verdict in verdicts:
        print(f"{verdict.status:8}{verdict.trial}: {verdict.explanation}")
    if any(verdict.status == "failed" for verdict in verdicts):
        raise typer.Exit(1)


@app.command()
def export(
    problem: str,
    out: Output,
    noise: Noise = 0.0,
    seed: Seed = 0,
    points: Annotated[
        Path | None, Option(help="Also write the points at which fields are scored.")
    ] = None,
    boundary_tensor: BoundaryTensor = None,
) -> None:
    """Write a problem's observations as a measurement table."""
    from . import external

    external.export(problem, noise, seed, out, points, boundary_tensor)
    print(f"Wrote {out}" + (f" and {points}." if points else "."))


@app.command()
def score(
    file: Path,
    problem: Annotated[str, Option(help="As given to export.")],
    label: Annotated[str, Option(help="The method's name in the tables.")],
    out: Annotated[Path, Option(metavar="DIR", help="The result folder.")],
    noise: Noise = 0.0,
    seed: Seed = 0,
    seconds: Annotated[float | None, Option(min=0, help="The time it took to solve.")] = None,
    boundary_tensor: BoundaryTensor = None,
    page: Page = True,
) -> None:
    """Score a tensor field that another program wrote, into a result folder."""
    from . import external
    from .reporting.output import refresh
    from .store import Store

    store = Store(out)
    record = external.score(
        file,
        problem,
        label,
        store,
        noise=noise,
        seed=seed,
        seconds=seconds,
        boundary_tensor=boundary_tensor,
    )
    print(f"Error {record.scores['error']:.3e}. Results: {refresh(store, page=page)}")


@app.command()
def solve(
    file: Path,
    out: Output,
    method: Annotated[str, Option(help="A name or FILE.py:Name.")] = DEFAULT_METHOD,
    at: Annotated[
        Path | None, Option(metavar="POINTS", help="A table of x, y[, z] to evaluate at.")
    ] = None,
    grid: Annotated[
        int | None, Option(min=2, help="Else, points an axis. Default: 101, in 3D 31.")
    ] = None,
    figure: Annotated[Path | None, Option(help="Default: the output's name with .png.")] = None,
    settings: Settings = None,
    seed: Seed = 0,
) -> None:
    """Recover the tensor from your own measurements."""
    from .own_data import solve_file

    figure = figure or out.parent / f"{out.stem}.png"
    try:
        solve_file(
            file,
            out,
            method,
            _options(settings),
            at=at,
            grid=grid,
            figure=figure,
            seed=seed,
            say=lambda text: print(text, flush=True),
        )
    except (InputError, OSError):
        raise
    except Exception as error:
        cause = error if isinstance(error, InvalidResult) else f"{type(error).__name__}: {error}"
        print(f"Error: {method} failed: {cause}", file=sys.stderr)
        raise typer.Exit(1) from None


def _interrupted(number: int, _: object) -> None:
    signal.signal(number, signal.SIG_IGN)  # a second Ctrl-C must not cut the clean-up short
    print(
        "\nInterrupted. Finished runs are kept; the same command goes on from here.",
        file=sys.stderr,
    )
    raise SystemExit(128 + number)


def main() -> None:
    notices = logging.StreamHandler()
    notices.setFormatter(logging.Formatter("Note: %(message)s"))
    logging.getLogger("anisobench").addHandler(notices)
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, _interrupted)
    try:
        app()
    except InputError as error:
        print(f"Error: {error}", file=sys.stderr)
        sys.exit(2)
    except OSError as error:
        file = Path(error.filename or "")
        place = f" ({file.parent if '.partial' in file.name else file})" if error.filename else ""
        print(f"Error: {error.strerror or error}{place}. Nothing stored is lost.", file=sys.stderr)
        sys.exit(
            2 if isinstance(error, PermissionError | FileNotFoundError | NotADirectoryError) else 1
        )
