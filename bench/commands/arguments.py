"""The flags that several commands share."""

from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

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
        metavar="published|ENTRY|FILE|DIR|none",
        help="Rank against the built-in methods' records, an entry of the leaderboard, a saved "
        "file or a result folder. The folder remembers this, until you pass none.",
    ),
]
Folders = Annotated[
    list[Path], Argument(metavar="DIR...", help="Result folders, saved files, or published.")
]
Methods = Annotated[
    list[str] | None,
    Option("--method", metavar="PATTERN", help="Show these, in this order; * and ? are wildcards."),
]
Problems = Annotated[
    list[str] | None, Option("--problem", metavar="PATTERN", help="Only these, or these families.")
]
NoiseLevels = Annotated[list[float] | None, Option("--noise", help="Only these noise levels.")]
Names = Annotated[
    list[str] | None, Option("--name", metavar="LABEL=NAME", help="A method's display name.")
]
Page = Annotated[
    bool, Option("--report/--no-report", help="Whether to end by writing the page and figures.")
]


def method_options(settings: list[str] | None) -> dict[str, Any]:
    """For commands with one method, whose name may be left out."""
    return {name.rpartition(".")[2]: value for name, value in map(parse_assignment, settings or [])}


def chosen(
    methods: list[str] | None,
    problems: list[str] | None,
    noise: list[float] | None,
    names: list[str] | None,
) -> dict[str, Any]:
    """The flags that select runs, as keyword arguments."""
    from ..store.selection import parse_name

    lists = {"methods": methods or (), "problems": problems or (), "noise": noise or ()}
    return lists | {"names": dict(map(parse_name, names or ()))}
