"""``anisobench score``"""

from pathlib import Path
from typing import Annotated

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
    from ..execute import external
    from ..published.remembered import baselines_for
    from ..reporting.output import refresh
    from ..store.folder import Store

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
    results = refresh(store, page, baselines_for((), [store.folder]))
    print(f"Error {record.scores['error']:.3e}. Results: {results}")
