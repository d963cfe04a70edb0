"""Atomic writes, and the cache of things that can be computed again."""

import errno
import hashlib
import logging
import os
import tempfile
import time
import uuid
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from functools import cache
from pathlib import Path
from typing import BinaryIO

import numpy as np

from ..tensors import Array
from .errors import InputError
from .outputs import OwnFiles, is_input, require_distinct, require_no_input

NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
"""A full disk, a full quota, and the limit on a file's size."""
_STARTED = time.time()
_waiting: ContextVar[list[tuple[Path, Path]] | None] = ContextVar("waiting", default=None)
"""Within `together`, each finished scratch file and the place that it will take."""


class DamagedArchive(ValueError):
    """A file of arrays is missing, or cannot be read."""


def _scratch_prefix(path: Path) -> str:
    return "." + hashlib.sha256(os.fsencode(path.name)).hexdigest()[:8]


def remove_scratch(path: Path) -> None:
    """Remove what a killed command left of an attempt to write ``path``."""
    with suppress(OSError):
        for scratch in path.parent.glob(f"{_scratch_prefix(path)}*.partial*"):
            if scratch.stat().st_mtime < _STARTED:
                scratch.unlink()


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a scratch path that takes the place of ``path`` if the block succeeds."""
    require_no_input(path)
    remove_scratch(path)
    scratch = path.with_name(f"{_scratch_prefix(path)}{uuid.uuid4().hex[:8]}.partial{path.suffix}")
    try:
        yield scratch
        with scratch.open("rb+") as written:
            os.fsync(written.fileno())
        if (waiting := _waiting.get()) is None:
            os.replace(scratch, path)
        else:
            waiting.append((scratch, path))
    except BaseException as error:
        with suppress(OSError):
            scratch.unlink()
        if isinstance(error, OSError) and error.errno and error.filename in (None, str(scratch)):
            raise OSError(error.errno, error.strerror, str(path)) from error
        raise


@contextmanager
def together(own: OwnFiles, obsolete: Iterable[Path] = ()) -> Iterator[None]:
    """The files that are written in the block take their places only once all are whole.

    ``obsolete``: where files of an earlier result may lie. Those that are `OwnFiles` go first, so
    that none of them is ever seen beside the new one.
    """
    waiting: list[tuple[Path, Path]] = []
    token = _waiting.set(waiting)
    try:
        yield
        require_distinct(path for _, path in waiting)
        own.require_free(path for _, path in waiting)
        earlier = [path for path in obsolete if own.holds(path) and not is_input(path)]
        own.enter(waiting)
        for path in earlier:
            path.unlink(missing_ok=True)
        for scratch, path in waiting:
            os.replace(scratch, path)
    finally:
        _waiting.reset(token)
        for scratch, _ in waiting:
            with suppress(OSError):
                scratch.unlink()


def write_atomically(path: Path, content: str | bytes) -> None:
    with replacing(path) as scratch:
        scratch.write_bytes(content.encode() if isinstance(content, str) else content)


def save_arrays(path: Path, arrays: dict[str, Array]) -> None:
    with replacing(path) as scratch:
        np.savez(scratch, allow_pickle=False, **arrays)


def arrays_in(file: BinaryIO) -> dict[str, Array]:
    """Those of an npz file. Its checksums show any flipped bit."""
    try:
        with np.load(file, allow_pickle=False) as archive:
            if archive.zip.testzip() is not None:  # NumPy may stop reading short of a checksum
                raise ValueError("a checksum is wrong")
            arrays = dict(archive)
    except Exception as error:  # zipfile and NumPy raise a dozen kinds, by where the damage lies
        raise DamagedArchive(str(error)) from error
    if not all(isinstance(array, np.ndarray) for array in arrays.values()):
        raise DamagedArchive("it holds more than arrays")
    return arrays


def load_arrays(path: Path) -> dict[str, Array]:
    try:
        with path.open("rb") as file:
            return arrays_in(file)
    except OSError as error:
        raise DamagedArchive(error.strerror) from error


def _is_usable(folder: Path) -> bool:
    with suppress(OSError):
        folder.mkdir(parents=True, exist_ok=True)
        return os.access(folder, os.W_OK | os.X_OK)
    return False


@cache  # so that it is said once
def _temporary_cache(usual: Path) -> Path | None:
    """It must be the user's alone, because the cache holds code."""
    if not hasattr(os, "getuid"):
        return None
    with suppress(OSError):
        folder = Path(tempfile.gettempdir()) / f"anisobench-{os.getuid()}"
        folder.mkdir(0o700, exist_ok=True)
        status = folder.lstat()
        if status.st_uid == os.getuid() and not status.st_mode & 0o077:
            text = "%s cannot be written, so the cache is in %s. ANISOBENCH_CACHE names another."
            logging.getLogger("anisobench").warning(text, usual, folder)
            return folder
    return None


def cache_folder() -> Path:
    chosen = os.environ.get("ANISOBENCH_CACHE")
    caches = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    folder = Path(chosen) if chosen else Path(caches) / "anisobench"
    if _is_usable(folder):
        return folder
    if not chosen and (temporary := _temporary_cache(folder)):
        return temporary
    raise InputError(
        f"the cache {folder} cannot be written: set ANISOBENCH_CACHE to a folder that can"
    )


def cached_arrays(key: str, compute: Callable[[], dict[str, Array]]) -> dict[str, Array]:
    """The arrays stored under ``key``. One process computes them while the others wait."""
    from filelock import FileLock

    path = cache_folder() / f"{key}.npz"
    with FileLock(path.with_suffix(".lock")):
        with suppress(DamagedArchive):
            return load_arrays(path)
        arrays = compute()
        with suppress(OSError):  # a full disk costs the cache, not the result
            save_arrays(path, arrays)
        return arrays
