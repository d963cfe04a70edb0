"""``anisobench compare``, ``figure`` and ``table``"""

from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from .arguments import Against, Folders, Methods, Names, NoiseLevels, Output, Problems, chosen

TableFile = Annotated[Path | None, Option("-o", "--out", help="A .tex, .md or .csv file to write.")]


def compare(
    folder: Annotated[Path, Argument(metavar="DIR", help="Results, a saved file, or published.")],
    one: Annotated[str, Argument(metavar="A")],
    other: Annotated[str, Argument(metavar="B")],
    out: TableFile = None,
    against: Against = None,
    problems: Problems = None,
    noise: NoiseLevels = None,
    names: Names = None,
    column: Annotated[str, Option(help="error or error_log.")] = "error",
) -> None:
    """Test whether method A has a lower error than method B, by track and by family."""
    from ..api import selection_of
    from ..paper.api import comparison
    from ..paper.exhibits import write_table

    selection = selection_of(**chosen(None, problems, noise, names))
    found = comparison(folder, (one, other), against or (), selection, column)
    if out:
        write_table(found.table, out)
    print(found.table.plain() + found.table.caption, "", *found.notes, sep="\n")


def figure(
    kind: Annotated[str, Argument(metavar="fields|noise|parameter|time")],
    folders: Folders,
    out: Output,
    against: Against = None,
    methods: Methods = None,
    problems: Problems = None,
    noise: NoiseLevels = None,
    names: Names = None,
    column: Annotated[str, Option(help="A numeric column of results.csv.")] = "error",
    parameter: Annotated[
        str | None, Option(metavar="NAME", help="A parameter or an option that --grid swept.")
    ] = None,
    width: Annotated[
        str | None,
        Option(metavar="column|page|INCHES", help="Default: page for fields, and else column."),
    ] = None,
) -> None:
    """Write one figure for a paper as .pdf, .png or .svg, and print a caption for it."""
    from ..paper import api

    selection = chosen(methods, problems, noise, names)
    look = {"column": column, "parameter": parameter, "width": width}
    print(api.figure(kind, *folders, out=out, against=against or (), **selection | look))


def table(
    kind: Annotated[str, Argument(metavar="noise|ranking")],
    folders: Folders,
    out: TableFile = None,
    against: Against = None,
    methods: Methods = None,
    problems: Problems = None,
    noise: NoiseLevels = None,
    names: Names = None,
    columns: Annotated[
        list[str] | None, Option("--column", help="Numeric columns of results.csv. Default: error.")
    ] = None,
) -> None:
    """Print one table for a paper: methods by noise level, or the ranking."""
    from ..paper import api

    selection = chosen(methods, problems, noise, names)
    how: dict[str, Any] = {"out": out, "against": against or (), "columns": columns or ()}
    print(api.table(kind, *folders, **selection, **how))
