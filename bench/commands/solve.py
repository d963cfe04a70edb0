"""``anisobench solve``"""

import shlex
import sys
from pathlib import Path
from typing import Annotated, Any, get_args

import typer
from typer import Argument, Option

from ...methods.pipeline.checks.result import InvalidResult
from ...methods.registry import AUTOMATIC
from ...problems.support.errors import InputError, unknown_name
from ...problems.support.text import printable
from ...problems.tensors import Structure
from .arguments import Seed, Settings, method_options


def solve(
    file: Annotated[Path, Argument(help="An experiment file (.toml), or a measurement table.")],
    out: Annotated[
        Path | None, Option("-o", "--out", help="The file to write; its ending sets the format.")
    ] = None,
    method: Annotated[
        str, Option(help="A name or FILE.py:Name; auto picks one from the data.")
    ] = AUTOMATIC,
    structure: Annotated[
        str | None, Option(metavar="full|diagonal|isotropic", help="What is known of the tensor.")
    ] = None,
    uniform: Annotated[bool, Option("--uniform", help="One tensor for the whole body.")] = False,
    at: Annotated[
        Path | None, Option(metavar="POINTS", help="A table of x, y[, z] to evaluate at.")
    ] = None,
    grid: Annotated[
        int | None, Option(min=2, help="Else, points an axis. Default: 101, in 3D 31.")
    ] = None,
    fit: Annotated[
        Path | None, Option(metavar="FILE", help="Write each reading beside its prediction.")
    ] = None,
    figure: Annotated[Path | None, Option(help="Default: the output's name with .png.")] = None,
    dry_run: Annotated[
        bool, Option("--dry-run", help="Check and draw the set-up, and solve nothing.")
    ] = False,
    settings: Settings = None,
    seed: Seed = 0,
) -> None:
    """Recover the tensor from your own measurements, and write a page that judges it."""
    if out is None and not dry_run:
        raise InputError("name the file to write, as in -o tensor.vtu")
    chosen: Any = structure and structure.lower()
    if chosen not in (None, *get_args(Structure)):
        raise unknown_name("structure", str(structure), get_args(Structure))
    from ..own_data.solving import Files, solve_file

    try:
        solve_file(
            Files.of(file, at, out, figure, fit, dry_run),
            method,
            method_options(settings),
            structure=chosen,
            uniform=uniform,
            grid=grid,
            seed=seed,
            dry_run=dry_run,
            command=shlex.join(["anisobench", *sys.argv[1:]]),
            say=lambda text: print(printable(text), flush=True),
            progress=lambda text: print(text, file=sys.stderr, flush=True),
        )
    except (InputError, OSError, MemoryError):
        raise
    except Exception as error:
        cause = error if isinstance(error, InvalidResult) else f"{type(error).__name__}: {error}"
        print(
            f"Error: {'solving' if method == AUTOMATIC else method} failed: {cause}",
            file=sys.stderr,
        )
        raise typer.Exit(1) from None
