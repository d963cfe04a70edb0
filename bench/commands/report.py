"""``anisobench report``"""

from pathlib import Path
from typing import Annotated

from typer import Option

from .arguments import Against, Folders, Methods, Names, NoiseLevels, Problems, chosen


def report(
    folders: Folders,
    out: Annotated[
        Path | None, Option("-o", "--out", help="Default: DIR, or report/ for several.")
    ] = None,
    against: Against = None,
    methods: Methods = None,
    problems: Problems = None,
    noise: NoiseLevels = None,
    names: Names = None,
) -> None:
    """Write one page, tables and figures from result folders. Nothing is solved again."""
    from .. import api

    selection = chosen(methods, problems, noise, names)
    print(api.report(*folders, out=out, against=against or (), **selection))
