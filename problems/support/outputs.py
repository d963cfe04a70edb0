"""The one guard on outputs.

None replaces a file that the command has read. One whose name the user did not give replaces only
what this package wrote.
"""

import hashlib
import os
import re
from collections.abc import Callable, Collection, Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

from .errors import InputError

LEDGER = ".anisobench.sha256"
"""Beside the outputs: a line as ``sha256sum`` prints it, for each content that one has had."""
COPYING_SECONDS = 60
"""Copying a folder may set the times of its files so far apart, in any order."""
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


def starts_like(path: Path, pattern: bytes) -> bool:
    """Whether the start of the file matches this regular expression."""
    with path.open("rb") as file:
        return re.match(pattern, file.read(2**16), re.DOTALL) is not None


def is_newer(path: Path, other: Path) -> bool:
    """Whether it has changed since the two were written together. False if ``other`` is gone."""
    return other.exists() and path.stat().st_mtime > other.stat().st_mtime + COPYING_SECONDS


@dataclass(frozen=True)
class OwnFiles:
    """The files in a folder whose names a command chooses itself."""

    folder: Path
    writer: str
    """For the message, such as "a report"."""
    is_recognised: Callable[[Path], bool]
    """Tells by its content whether a file is the command's, if the ledger lacks its name."""
    named: Collection[Path] = ()
    """The outputs that the user has named. They replace whatever is there."""

    def _ledger(self) -> bytes:
        with suppress(OSError):
            return (self.folder / LEDGER).read_bytes()
        return b""

    def _name(self, path: Path) -> bytes:
        return b"  " + os.fsencode(Path(os.path.relpath(path, self.folder)).as_posix()) + b"\n"

    def _line(self, path: Path, content: Path) -> bytes:
        with content.open("rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest().encode() + self._name(path)

    def holds(self, path: Path) -> bool:
        """Whether the file is there, and is still what this package wrote."""
        with suppress(OSError, ValueError):
            if not path.is_file():
                return False
            line = self._line(path, path)  # first, since the ledger is always ahead of the files
            ledger = self._ledger()
            return line in ledger if self._name(path) in ledger else self.is_recognised(path)
        return False

    def require_free(self, paths: Iterable[Path]) -> None:
        """Refuse to lose a file of the user's. Call it before the work whose result goes there."""
        taken = [path for path in paths if path not in self.named and os.path.lexists(path)]
        for path in taken:
            require_no_input(path)
        if foreign := [path for path in taken if not self.holds(path)]:
            others = f" So would {', '.join(map(str, foreign[1:]))}." if foreign[1:] else ""
            raise InputError(
                f"{foreign[0]} was not written by {self.writer}, or has changed since, and would "
                f"be lost.{others} Move what is yours, or choose another output"
            )

    def enter(self, finished: Iterable[tuple[Path, Path]]) -> None:
        """Note these scratch files in the ledger, before they take their places.

        What they replace is noted too, so that a command which is killed in between owns both.
        """
        ledger = self._ledger()
        lines = []
        for scratch, path in finished:
            if path not in self.named and path.is_file():
                lines.append(self._line(path, path))
            if path not in self.named or self._name(path) in ledger:
                lines.append(self._line(path, scratch))
        if new := [line for line in dict.fromkeys(lines) if line not in ledger]:
            # Appending needs no lock. In a shared folder, the ledger may be someone else's.
            with suppress(PermissionError), (self.folder / LEDGER).open("ab") as file:
                file.write(b"".join(new))
                file.flush()
                os.fsync(file.fileno())
