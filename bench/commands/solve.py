"""``anisobench solve``"""

import sys
from pathlib import Path
from typing import Annotated

import typer
from typer import Option

from ...methods.checks.result import InvalidResult
from ...methods.solving import DEFAULT_METHOD
from ...problems.support.errors import InputError
from .arguments import Output, Seed, Settings, method_options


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
    from ..own_data import solve_file

    figure = figure or out.parent / f"{out.stem}.png"
    try:
        solve_file(
            file,
            out,
            method,
            method_options(settings),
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
