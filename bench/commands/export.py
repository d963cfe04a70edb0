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
    """Write a problem's observations as a measurement table."""
    from ..execute import external

    external.export(problem, noise, seed, out, points, boundary_tensor)
    print(f"Wrote {out}" + (f" and {points}." if points else "."))
