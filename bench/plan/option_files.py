"""The files that a method's options name, such as its weights. They decide its result too.

What the method itself writes there, such as a log, is an output. The cache holds a `Written` for
each such file, by which it counts as it was before, until someone else changes it.
"""

import hashlib
import json
import os
import sys
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple, get_args

from ...methods.interface import Method
from ...problems.support.storage import cache_folder, write_atomically
from .fingerprint import digest


class NamedPath(NamedTuple):
    """A file or a folder, which need not exist."""

    option: str
    """As ``method.option``. What one option has written is an input to any other."""
    path: str


class Written(NamedTuple):
    """Digests of a file that runs have changed."""

    before: str | None
    """None if they made it."""
    after: str | None
    """None while they go on."""


_watched: list[NamedPath] = []
"""Those of the run that this process is making."""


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


def named_paths(method: Method, homes: Sequence[Path]) -> tuple[NamedPath, ...]:
    """``homes``: the folders in which a relative name may start.

    A folder that holds one of these is a place to work in, and no input.
    """
    fields = type(method.options).model_fields
    found = []
    for name, value in method.options.model_dump(mode="json").items():
        choices = [*_choices(fields[name].annotation)] if name in fields else []
        texts = [text for text in _texts(value) if text not in choices and "\0" not in text]
        paths = [os.path.realpath(home / os.path.expanduser(t)) for t in texts for home in homes]
        found += [
            NamedPath(f"{method.name}.{name}", path)
            for path in paths
            if not any(home.is_relative_to(path) for home in homes)
        ]
    return tuple(dict.fromkeys(found))


def _files_in(path: Path) -> list[Path]:
    with suppress(OSError, ValueError):
        return sorted(file for file in (path, *path.rglob("*")) if file.is_file())
    return []


def _content(file: Path) -> str | None:
    """A digest, or None if there is nothing to read."""
    with suppress(OSError, ValueError), file.open("rb") as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest()
    return None


def _note_of(option: str, file: Path) -> Path:
    return cache_folder() / f"written-{digest([option, str(file)])}"


def _written(option: str, file: Path) -> Written | None:
    with suppress(OSError, ValueError, TypeError):
        return Written(*json.loads(_note_of(option, file).read_bytes()))
    return None


def _note(option: str, file: Path, written: Written) -> None:
    with suppress(OSError):  # a full disk costs the reuse, not the result
        write_atomically(_note_of(option, file), json.dumps(written))


def _as_input(option: str, file: Path) -> str | None:
    """The file's digest, but for what the runs have done to it."""
    content = _content(file)
    written = _written(option, file)
    return written.before if written and written.after in (None, content) else content


def _fingerprint(named: NamedPath) -> str | None:
    path = Path(named.path)
    files = [(f.relative_to(path).as_posix(), _as_input(named.option, f)) for f in _files_in(path)]
    inputs = {name: content for name, content in files if content}
    return inputs.get(".") or (digest([*inputs.items()]) if inputs else None)


def files_fingerprint(paths: Iterable[NamedPath]) -> str:
    """Empty if they hold no input."""
    contents = list(dict.fromkeys(filter(None, map(_fingerprint, paths))))
    return digest(contents) if contents else ""


@contextmanager
def outputs_noted(paths: Iterable[NamedPath]) -> Iterator[None]:
    """Around all runs of a command. Their outputs are the new files, and those of `writes_noted`.

    Any other file that changes meanwhile is an input, as when weights are still being trained.
    """
    distinct = set(paths)

    def files() -> list[tuple[str, Path]]:
        return [(option, file) for option, path in distinct for file in _files_in(Path(path))]

    before = {key: _as_input(*key) for key in files()}
    for key, content in before.items():
        if written := _written(*key):
            # One that someone else has changed since is an input again.
            _note_of(*key).unlink(missing_ok=True)
            if written.before == content:
                _note(*key, Written(content, None))
    try:
        yield
    finally:
        for key in files():
            if key not in before or _written(*key):
                _note(*key, Written(before.get(key), _content(key[1])))


def _on_audit(event: str, arguments: tuple[Any, ...]) -> None:
    if not _watched:
        return
    if event == "open" and arguments[2] & (os.O_WRONLY | os.O_RDWR):
        target = arguments[0]
    elif event == "os.rename":
        target = arguments[1]
    else:
        return
    if isinstance(target, int):
        return
    file = Path(os.path.realpath(os.fsdecode(target)))
    for option in {option for option, path in _watched if file.is_relative_to(path)}:
        # The notes are written too, and an option may name a folder that holds the cache.
        if not file.is_relative_to(cache_folder().resolve()) and not _written(option, file):
            _note(option, file, Written(_content(file) if file.is_file() else None, None))


@cache
def _install_audit() -> None:
    sys.addaudithook(_on_audit)


@contextmanager
def writes_noted(paths: Sequence[NamedPath]) -> Iterator[None]:
    """Around one run, in its process: notes each file there that Python is about to write."""
    if paths:
        _install_audit()
    _watched[:] = paths
    try:
        yield
    finally:
        _watched.clear()
