"""The flags that several commands share."""

from pathlib import Path
from typing import Annotated, Any

from typer import Option

from ..plan.suite import parse_assignment

Output = Annotated[
    Path, Option("-o", "--out", help="The file to write; its ending sets the format.")
]
Noise = Annotated[float, Option(min=0, help="Relative noise level: 0.1 is 10%.")]
Seed = Annotated[int, Option(min=0)]
Settings = Annotated[
    list[str] | None,
    Option("--set", metavar="M.OPTION=VALUE", help="An option of a method or problem."),
]
BoundaryTensor = Annotated[
    bool | None,
    Option(help="Whether the data hold the tensor on the boundary. Default: Dirichlet only."),
]
Against = Annotated[
    list[str] | None,
    Option(
        metavar="published|FILE|DIR",
        help="Rank against the built-in methods' records, a saved file, or a result folder.",
    ),
]
Page = Annotated[
    bool, Option("--report/--no-report", help="Whether to end by writing the page and figures.")
]


def method_options(settings: list[str] | None) -> dict[str, Any]:
    """For commands with one method, whose name may be left out."""
    return {name.rpartition(".")[2]: value for name, value in map(parse_assignment, settings or [])}
