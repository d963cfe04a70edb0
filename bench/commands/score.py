"""``anisobench score``"""

import sys
from pathlib import Path
from typing import Annotated

import typer
from typer import Option

from .arguments import BoundaryTensor, Noise, Page, Seed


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
    from ...problems.registry import get_problem
    from ...problems.support.outputs import note_input
    from ..execute import external
    from ..published.remembered import baselines_for
    from ..reporting.output import refresh, require_refreshable
    from ..store.folder import Store

    store = Store(out)
    note_input(file)
    require_refreshable(store, [(get_problem(problem).name, noise)], page)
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
    results = refresh(store, page, baselines_for((), [store.folder]))
    if record.status != "ok":
        print(f"The run counts as failed: {record.reason}. Results: {results}", file=sys.stderr)
        raise typer.Exit(1)
    print(f"Error {record.scores['error']:.3e}. Results: {results}")
