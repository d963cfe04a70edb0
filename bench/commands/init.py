"""``anisobench init``"""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from ...problems.files.writing import require_writable
from ...problems.support.errors import InputError
from ...problems.support.storage import write_atomically


def init(
    files: Annotated[list[Path], Argument(metavar="FILE...", help="Readings, and perhaps a mesh.")],
    out: Annotated[Path, Option("-o", "--out", help="The experiment file to write.")] = Path(
        "experiment.toml"
    ),
) -> None:
    """Write an experiment file to start from, filled in with what your files show."""
    from ..own_data.template import experiment_template

    require_writable(out, (".toml",))
    if out.exists():
        raise InputError(f"{out} exists already; name another file with -o")
    write_atomically(out, experiment_template(files, out.parent))
    print(f"Wrote {out}. Fill in the lines marked TODO, then run: anisobench solve {out} --dry-run")
