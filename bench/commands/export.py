"""``anisobench export``"""

from pathlib import Path
from typing import Annotated

from typer import Option

from .arguments import BoundaryTensor, Noise, Output, Seed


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
    """Write a problem as a measurement table, or an experiment as its .toml and .csv."""
    from ..execute import external

    written = external.export(problem, noise, seed, out, points, boundary_tensor)
    print(f"Wrote {' and '.join(map(str, written))}.")
