"""``anisobench save``"""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option


def save(
    folders: Annotated[list[Path], Argument(metavar="DIR...")],
    out: Annotated[Path, Option("-o", "--out", help="The file to write, ending in .zip.")],
) -> None:
    """Save results as one small file, which others can pass to --against."""
    from .. import api

    print(f"Wrote {api.save(*folders, out=out)}.")
