"""The command line. Exit status: 0 all well, 1 some run failed, 2 bad usage or input."""

import io
import logging
import signal
import sys
from importlib.util import find_spec
from typing import NoReturn

import typer

from ..problems.support.errors import InputError
from ..problems.support.outputs import guarded
from ..problems.support.storage import NO_ROOM
from ..problems.support.text import printable
from .commands.check import check
from .commands.dataset import dataset
from .commands.export import export
from .commands.init import init
from .commands.list import list_names
from .commands.paper import compare, figure, table
from .commands.report import report
from .commands.run import run
from .commands.save import save
from .commands.score import score
from .commands.solve import solve
from .commands.verify import verify
from .execute.environment import INTERRUPTED, launched_ranks, leave_launcher

app = typer.Typer(
    help="Recover an anisotropic conductivity tensor, and compare the ways of doing so.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)

app.command("list")(list_names)
for command in (run, report, compare, figure, table, save, verify):
    app.command()(command)
for command in (check, dataset, export, score, init, solve):
    app.command()(command)


@app.callback()
def _guard_outputs(context: typer.Context) -> None:
    context.with_resource(guarded())


class _Notes(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        return f"Note: {printable(record.getMessage())}"


def _interrupted(number: int, _: object) -> None:
    signal.signal(number, signal.SIG_IGN)  # a second Ctrl-C must not cut the clean-up short
    print(INTERRUPTED, file=sys.stderr)
    raise SystemExit(128 + number)


def _fail(text: str, status: int) -> NoReturn:
    print(f"Error: {printable(text)}", file=sys.stderr)
    sys.exit(status)


def main() -> None:
    if sys.argv[1:2] == ["solve"] and launched_ranks() > 1 and find_spec("mpi4py"):
        from .own_data.ranks import on_all_ranks

        on_all_ranks(_run)
    elif leave_launcher():
        print("Note: this command needs one MPI rank, so rank 0 does the work.", file=sys.stderr)
    else:
        _run()


def _run() -> None:
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):  # a label may hold what the locale cannot show
            stream.reconfigure(errors="backslashreplace")
    notices = logging.StreamHandler()
    notices.setFormatter(_Notes())
    logging.getLogger("anisobench").addHandler(notices)
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, _interrupted)
    try:
        app()
    except InputError as error:
        _fail(str(error), 2)
    except MemoryError:
        _fail("there is not enough memory for this input. Nothing stored is lost.", 2)
    except OSError as error:
        cause = error.strerror or str(error)
        if error.errno in NO_ROOM and not cause.startswith("No space left"):
            cause = f"No space left: {cause}"
        place = f" ({error.filename})" if error.filename else ""
        is_usage = isinstance(error, PermissionError | FileNotFoundError | NotADirectoryError)
        _fail(f"{cause}{place}. Nothing stored is lost.", 2 if is_usage else 1)
