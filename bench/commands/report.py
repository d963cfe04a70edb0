"""``anisobench report``"""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from .arguments import Against


def report(
    folders: Annotated[list[Path], Argument(metavar="DIR...")],
    out: Annotated[
        Path | None, Option("-o", "--out", help="Default: DIR, or report/ for several.")
    ] = None,
    against: Against = None,
) -> None:
    """Write one page, tables and figures from result folders. Nothing is solved again."""
    from .. import api

    print(api.report(*folders, out=out, against=against or ()))
