"""``anisobench dataset``"""

import sys
from typing import Annotated

from typer import Argument, Option

from .arguments import Noise, Output


def dataset(
    family: Annotated[str, Argument(help="A problem that has random instances, such as darcy.")],
    count: Annotated[int, Option(min=1, help="The number of samples.")],
    out: Output,
    grid: Annotated[int, Option(min=2, max=1024, help="Cells along each axis.")] = 64,
    noise: Noise = 0.0,
    jobs: Annotated[int | None, Option(min=1, help="Default: as many as there are cores.")] = None,
) -> None:
    """Write training data for a learned method, from instances that no suite uses."""
    from ...problems.files.writing import require_writable
    from ..store.record import cores
    from ..training.generation import write_dataset
    from ..training.samples import Recipe

    require_writable(out, (".h5", ".hdf5"))
    recipe = Recipe(family, grid, noise)
    write_dataset(out, recipe, count, jobs or cores(), lambda text: print(text, file=sys.stderr))
    print(f"Wrote {out}.")
