"""The file in which a long solve keeps its state."""

import hashlib
import logging
from contextlib import suppress
from functools import cache
from pathlib import Path

import numpy as np

from ..tensors import Array
from .storage import DamagedArchive, load_arrays, remove_scratch, save_arrays

_CONTENTS = "contents"
"""The array that holds a hash of the others' names. No checksum of the archive covers those."""


def _hash_of_names(arrays: dict[str, Array]) -> str:
    return hashlib.sha256(repr(sorted(arrays)).encode()).hexdigest()


def save_checkpoint(path: Path, arrays: dict[str, Array]) -> None:
    """A full disk costs the checkpoint, and does not end a solve that may yet be stored."""
    try:
        save_arrays(path, {_CONTENTS: np.array(_hash_of_names(arrays))} | arrays)
    except OSError as error:
        _note_failure(path, error.strerror)


@cache  # so that it is said once
def _note_failure(path: Path, cause: str | None) -> None:
    text = "The checkpoint %s cannot be written (%s), so an interruption would lose work."
    logging.getLogger("anisobench").warning(text, path, cause)


def load_checkpoint(path: Path) -> dict[str, Array] | None:
    """None if there is none. A damaged one is named in a note, and counts as none."""
    if not path.exists():
        return None
    with suppress(DamagedArchive):
        arrays = load_arrays(path)
        stated = arrays.pop(_CONTENTS, None)
        if stated is not None and str(stated) == _hash_of_names(arrays):
            return arrays
    text = "The checkpoint %s is damaged or from another release, so the solve starts anew."
    logging.getLogger("anisobench").warning(text, path)
    return None


def is_checkpoint(path: Path) -> bool:
    """Whether `save_checkpoint` wrote it, though it may be damaged."""
    return f"{_CONTENTS}.npy".encode() in path.read_bytes()


def remove_checkpoint(path: Path) -> None:
    path.unlink(missing_ok=True)
    remove_scratch(path)
