"""The files that a method's options name, such as its weights. They decide its result too."""

import hashlib
import os
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, get_args

from ...methods.interface import Method
from .fingerprint import digest


def _texts(value: Any) -> Iterator[str]:
    if isinstance(value, str):
        yield value
    elif isinstance(value, list | dict):
        for part in value.values() if isinstance(value, dict) else value:
            yield from _texts(part)


def _choices(annotation: Any) -> Iterator[Any]:
    """Among them are the words of a ``Literal``, which name no file."""
    for argument in get_args(annotation):
        yield argument
        yield from _choices(argument)


def _content(path: Path) -> str | None:
    """A digest of a file, or of the files in a folder. None if there is nothing to read."""
    with suppress(OSError, ValueError):
        if path.is_file():
            with path.open("rb") as file:
                return hashlib.file_digest(file, "sha256").hexdigest()
        if path.is_dir():
            files = sorted(file for file in path.rglob("*") if file.is_file())
            return digest([(file.relative_to(path).as_posix(), _content(file)) for file in files])
    return None


def files_fingerprint(method: Method, homes: Sequence[Path]) -> str:
    """Empty if no option names a file. ``homes``: the folders in which a relative name may start.

    A folder that holds one of these is a place to work in, and no input.
    """
    fields = type(method.options).model_fields
    paths = []
    for name, value in method.options.model_dump(mode="json").items():
        choices = [*_choices(fields[name].annotation)] if name in fields else []
        texts = [text for text in _texts(value) if text not in choices and "\0" not in text]
        paths += [home / os.path.expanduser(text) for text in texts for home in homes]
    places = dict.fromkeys(Path(os.path.realpath(path)) for path in paths)
    inputs = [path for path in places if not any(home.is_relative_to(path) for home in homes)]
    contents = list(dict.fromkeys(filter(None, map(_content, inputs))))
    return digest(contents) if contents else ""
