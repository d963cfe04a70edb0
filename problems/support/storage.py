"""Atomic writes, and the cache of things that can be computed again."""

import os
import uuid
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import numpy as np

from ..tensors import Array

UNREADABLE_ARCHIVE = (OSError, ValueError, EOFError, zipfile.BadZipFile)


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a scratch path that takes the place of ``path`` if the block succeeds."""
    scratch = path.with_name(f".{uuid.uuid4().hex[:12]}.partial{path.suffix}")
    try:
        yield scratch
        with scratch.open("rb+") as written:
            os.fsync(written.fileno())
        os.replace(scratch, path)
    finally:
        with suppress(OSError):
            scratch.unlink()


def write_atomically(path: Path, content: str | bytes) -> None:
    with replacing(path) as scratch:
        scratch.write_bytes(content.encode() if isinstance(content, str) else content)


def save_arrays(path: Path, arrays: dict[str, Array]) -> None:
    with replacing(path) as scratch:
        np.savez(scratch, allow_pickle=False, **arrays)


def load_arrays(path: Path) -> dict[str, Array]:
    with path.open("rb") as file, np.load(file, allow_pickle=False) as archive:
        return dict(archive)


def cache_folder() -> Path:
    default = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "anisobench"
    folder = Path(os.environ.get("ANISOBENCH_CACHE") or default)
    folder.mkdir(parents=True, exist_ok=True)
    return folder


def cached_arrays(key: str, compute: Callable[[], dict[str, Array]]) -> dict[str, Array]:
    """The arrays stored under ``key``. One process computes them while the others wait."""
    from filelock import FileLock

    path = cache_folder() / f"{key}.npz"
    with FileLock(path.with_suffix(".lock")):
        with suppress(*UNREADABLE_ARCHIVE):
            return load_arrays(path)
        arrays = compute()
        with suppress(OSError):  # a full disk costs the cache, not the result
            save_arrays(path, arrays)
        return arrays
