"""The one guard on a command's outputs: none may replace a file that the command has read."""

import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from .errors import InputError

_inputs: list[set[tuple[int, int]]] = []
"""For each command that is under way, the files that it has read."""


def _identity(path: Path) -> tuple[int, int] | None:
    """The same under every name of a file: links, and other spellings. None if it is missing."""
    with suppress(OSError, ValueError):
        status = path.stat()
        return (status.st_dev, status.st_ino) if status.st_ino else None
    return None


@contextmanager
def guarded() -> Iterator[None]:
    """The span of one command. Outside it, a program may write over what it has read."""
    _inputs.append(set())
    try:
        yield
    finally:
        _inputs.pop()


def note_input(path: Path) -> None:
    """Every reader of a user's file calls this."""
    if _inputs and (identity := _identity(path)):
        _inputs[-1].add(identity)


def is_input(path: Path) -> bool:
    return bool(_inputs) and _identity(path) in _inputs[-1]


def require_no_input(path: Path) -> None:
    if is_input(path):
        raise InputError(f"{path} is also an input, and would be overwritten; name another file")


def require_distinct(paths: Iterable[Path]) -> None:
    """Names that differ only in case count as one, as they are on macOS and Windows."""
    seen = set()
    for path in paths:
        if (name := os.path.realpath(path).casefold()) in seen:
            raise InputError(f"{path} is named for two outputs; give each a file of its own")
        seen.add(name)
